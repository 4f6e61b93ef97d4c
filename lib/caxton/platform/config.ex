defmodule Caxton.Platform.Config do
  @moduledoc false
  # A platform's settings and tables, which every process reads directly.

  defstruct [
    :name,
    :prefix,
    :names,
    :remote,
    :index,
    :asks,
    :records,
    :history,
    tools: %{},
    ontologies: %{}
  ]

  @type t :: %__MODULE__{
          name: atom(),
          prefix: String.t(),
          remote: :ets.table(),
          names: :ets.table(),
          index: :ets.table(),
          asks: :ets.table(),
          records: :ets.table(),
          history: Caxton.Platform.Recorder.sizes() | nil,
          tools: Caxton.Sandbox.Tools.t(),
          ontologies: %{optional(String.t()) => Caxton.Ontology.t()}
        }

  @spec put(t()) :: t()
  def put(platform) do
    :persistent_term.put({__MODULE__, platform.name}, platform)
    get(platform.name)
  end

  @doc "For those who belong to the platform, and carry on while it restarts."
  @spec get(atom()) :: t()
  def get(name), do: :persistent_term.get({__MODULE__, name})

  @spec running(atom()) :: {:ok, t()} | {:error, Caxton.DeliveryError.t()}
  def running(name) do
    case Process.whereis(name) && :persistent_term.get({__MODULE__, name}, nil) do
      nil ->
        {:error,
         %Caxton.DeliveryError{
           reason: :noproc,
           detail: "the platform #{inspect(name)} is not running"
         }}

      platform ->
        {:ok, platform}
    end
  end

  @spec running!(atom()) :: t()
  def running!(name) do
    case running(name) do
      {:ok, platform} ->
        platform

      {:error, error} ->
        raise ArgumentError, "#{error.detail}; add Caxton.Platform to your supervision tree"
    end
  end

  @doc "The platform of a function whose one option is `:platform`."
  @spec chosen!(keyword()) :: t()
  def chosen!(opts), do: running!(Caxton.Options.complete!(opts, platform: option()).platform)

  @spec option() :: keyword()
  def option, do: [type: :name, default: Caxton.Platform, doc: "The platform."]

  @doc """
  The child spec of one of the platform's own processes. It is found by `whereis/2` and has no registered name, which
  after a crash its predecessor might still hold.
  """
  @spec part(t(), atom(), {module(), atom(), list()}, :worker | :supervisor) ::
          Supervisor.child_spec()
  def part(platform, id, start, type),
    do: %{id: id, type: type, start: {__MODULE__, :start_part, [platform, id, start]}}

  @spec start_part(t(), atom(), {module(), atom(), list()}) :: GenServer.on_start()
  def start_part(platform, id, {module, function, arguments}) do
    with {:ok, pid} <- apply(module, function, arguments), do: {:ok, announce(platform, id, pid)}
  end

  @spec announce(t(), atom(), pid()) :: pid()
  def announce(platform, id, pid) do
    :ets.insert(platform.names, {:part, id, pid})
    pid
  end

  @spec whereis(t(), atom()) :: pid() | nil
  def whereis(platform, id) do
    case :ets.lookup(platform.names, id) do
      [{:part, _id, pid}] -> pid
      [] -> nil
    end
  end
end

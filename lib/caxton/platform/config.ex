defmodule Caxton.Platform.Config do
  @moduledoc false
  # A platform's settings and tables. It is a persistent term, which every process reads directly.

  alias Caxton.{DeliveryError, Options}

  # Spelled as an atom, because this module lies below the supervisor of that name.
  @default_name :"Elixir.Caxton.Platform"

  defstruct [:name, :prefix, :tables, :history, :waking] ++
              [audit?: false, tools: %{}, fetch: %{}, ontologies: %{}, callers: []]

  @typedoc """
  `prefix` begins the address of each process on this node that has no name. `callers` are the
  `$callers` of those of the platform's processes that use its store. `waking` is the module that
  wakes sleeping agents, which lies above the router that needs it.
  """
  @type t :: %__MODULE__{
          name: atom(),
          prefix: String.t(),
          tables: %{atom() => :ets.table()},
          history: Caxton.Platform.Recorder.sizes() | nil,
          waking: module() | nil,
          audit?: boolean(),
          tools: Caxton.Sandbox.Tools.t(),
          fetch: %{optional(String.t()) => Caxton.HTTP.Fetch.Policy.t()},
          ontologies: %{optional(String.t()) => Caxton.Ontology.t()},
          callers: [pid()]
        }

  @spec default_name() :: atom()
  def default_name, do: @default_name

  @doc "The schema of the option `:platform`."
  @spec option() :: keyword()
  def option, do: [type: :name, default: @default_name, doc: "The platform."]

  @spec put(t()) :: t()
  def put(platform) do
    :persistent_term.put({__MODULE__, platform.name}, platform)
    get(platform.name)
  end

  @spec erase(atom()) :: boolean()
  def erase(name), do: :persistent_term.erase({__MODULE__, name})

  @doc "Returns the config to a process that belongs to the platform, even while it restarts."
  @spec get(atom()) :: t()
  def get(name), do: :persistent_term.get({__MODULE__, name})

  @spec running(atom()) :: {:ok, t()} | {:error, DeliveryError.t()}
  def running(name) do
    case Process.whereis(name) && :persistent_term.get({__MODULE__, name}, nil) do
      nil -> not_running(name)
      platform -> {:ok, platform}
    end
  end

  @spec all_running() :: [t()]
  def all_running do
    for {{__MODULE__, name}, platform} <- :persistent_term.get(),
        Process.whereis(name),
        do: platform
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

  @doc "Returns the platform that is named by options whose only key is `:platform`."
  @spec from_options!(keyword()) :: t()
  def from_options!(opts), do: running!(Options.complete!(opts, platform: option()).platform)

  @doc """
  Runs a function that uses the platform's tables from outside its supervision tree.

  If the platform stops meanwhile and frees its tables, the result is a `:noproc` error.
  """
  @spec unless_stopped(t(), (() -> result)) :: result | {:error, DeliveryError.t()}
        when result: term()
  def unless_stopped(platform, fun) do
    fun.()
  rescue
    error in ArgumentError ->
      case :ets.info(platform.tables.names, :size) do
        :undefined -> not_running(platform.name)
        _size -> reraise error, __STACKTRACE__
      end
  end

  defp not_running(name) do
    detail = "the platform #{inspect(name)} is not running"
    {:error, %DeliveryError{reason: :noproc, detail: detail}}
  end
end

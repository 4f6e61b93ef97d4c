defmodule Caxton.Store.Opened do
  @moduledoc false
  # A running store: the supervisor of its adapter's processes, and the settings that callers read.

  use Supervisor

  alias Caxton.Options

  # The keys are behind a function, so that no crash report prints them.
  defstruct [:adapter, :handle, :namespace, :keys]

  @type t :: %__MODULE__{
          adapter: module(),
          handle: term(),
          namespace: String.t(),
          keys: (() -> [binary()])
        }
  @type settings :: (() -> {module(), keyword(), map()})

  @options [
    namespace: [
      type: :string,
      default: "",
      doc: "Goes before every key, so that stores can share a backend."
    ],
    encryption_key: [
      type: :any,
      doc:
        "32 bytes, with which values are encrypted. Or a list: the first encrypts, and any decrypts."
    ]
  ]

  @spec options() :: Options.schema()
  def options, do: @options

  @spec validate(term()) :: {:ok, settings()} | {:error, String.t()}
  def validate(settings) when is_function(settings, 0), do: {:ok, settings}
  def validate(adapter) when is_atom(adapter), do: validate({adapter, []})

  def validate({adapter, opts}) when is_atom(adapter) and is_list(opts) do
    if not (Code.ensure_loaded?(adapter) and function_exported?(adapter, :store_if, 5)),
      do:
        raise(
          ArgumentError,
          "the option :store names #{inspect(adapter)}, which is not a Caxton.Store adapter"
        )

    # Ours tell their options, so that a mistake raises in the caller and not inside a supervisor.
    if function_exported?(adapter, :__options__, 0),
      do: Options.validate!(opts, adapter.__options__() ++ @options)

    {common, own} = Keyword.split(opts, Keyword.keys(@options))
    common = Options.complete!(common, @options)

    if not Enum.all?(List.wrap(common.encryption_key), &match?(<<_::256>>, &1)) or
         common.encryption_key == [],
       do: raise(ArgumentError, "the option :encryption_key must be 32 bytes, or a list of such")

    {:ok, fn -> {adapter, own, common} end}
  end

  def validate(_other), do: {:error, "an adapter or {adapter, options}"}

  @spec start_link(atom(), settings()) :: Supervisor.on_start()
  def start_link(name, settings), do: Supervisor.start_link(__MODULE__, {name, settings})

  @spec get(atom()) :: t() | nil
  def get(name), do: :persistent_term.get({__MODULE__, name}, nil)

  @doc "A name for an adapter's process that is this start's alone."
  @spec process_name() :: GenServer.name()
  def process_name, do: {:via, Registry, {Caxton.Registry, make_ref()}}

  @impl true
  def init({name, settings}) do
    {adapter, opts, common} = settings.()
    {:ok, handle, children} = adapter.init(opts)
    keys = List.wrap(common.encryption_key)

    :persistent_term.put({__MODULE__, name}, %__MODULE__{
      adapter: adapter,
      handle: handle,
      namespace: common.namespace,
      keys: fn -> keys end
    })

    # The timer ends with this process.
    if function_exported?(adapter, :sweep, 1),
      do: :timer.apply_interval(60_000, Caxton.Store.Binaries, :sweep, [name])

    Supervisor.init(children, strategy: :one_for_one, max_restarts: 10)
  end
end

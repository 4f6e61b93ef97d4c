defmodule Caxton.Store.Opened do
  @moduledoc false
  # The settings of a running store, which callers read from a persistent term.

  alias Caxton.Options
  alias Caxton.Store.CrashLog

  defstruct [:adapter, :handle, :namespace, :keys, :crash_log, :publisher]

  @typedoc """
  The encryption `keys` are behind a function, so that no crash report prints them. `publisher` is
  the process that owns the persistent term.
  """
  @type t :: %__MODULE__{
          adapter: module(),
          handle: term(),
          namespace: String.t(),
          keys: (() -> [binary()]),
          crash_log: CrashLog.t(),
          publisher: pid() | nil
        }

  @typedoc "Returns the adapter, its own options and the common ones. It too hides credentials."
  @type settings :: (() -> {module(), keyword(), map()})

  @options [
    namespace: [
      type: :string,
      default: "",
      doc: "A prefix for every key, so that stores can share a backend."
    ],
    encryption_key: [
      type: :any,
      doc:
        "A key of 32 bytes, with which values are encrypted. " <>
          "In a list of keys, the first encrypts and any decrypts."
    ]
  ]

  @doc "Returns the options that every adapter takes."
  @spec options() :: Options.schema()
  def options, do: @options

  @spec validate(term()) :: {:ok, settings()} | {:error, String.t()}
  def validate(settings) when is_function(settings, 0), do: {:ok, settings}
  def validate(adapter) when is_atom(adapter), do: validate({adapter, []})

  def validate({adapter, opts}) when is_atom(adapter) and is_list(opts) do
    check_adapter!(adapter, opts)
    {common, own} = Keyword.split(opts, Keyword.keys(@options))
    common = Options.complete!(common, @options)

    if not valid_keys?(common.encryption_key) do
      raise ArgumentError, "the option :encryption_key must be 32 bytes, or a list of such keys"
    end

    {:ok, fn -> {adapter, own, common} end}
  end

  def validate(_other), do: {:error, "an adapter or {adapter, options}"}

  defp check_adapter!(adapter, opts) do
    if not (Code.ensure_loaded?(adapter) and function_exported?(adapter, :store_if, 5)) do
      raise ArgumentError,
            "the option :store names #{inspect(adapter)}, which is not a Caxton.Store adapter"
    end

    # Caxton's own adapters list their options, so that a mistake raises in the caller and not
    # inside a supervisor.
    if function_exported?(adapter, :__options__, 0) do
      Options.validate!(opts, adapter.__options__() ++ @options)
    end
  end

  defp valid_keys?([]), do: false
  defp valid_keys?(keys), do: Enum.all?(List.wrap(keys), &match?(<<_::256>>, &1))

  @doc "Returns a store's settings, or `nil` if it is not running."
  @spec get(atom()) :: t() | nil
  def get(name), do: :persistent_term.get({__MODULE__, name}, nil)

  @doc "Whether a store is running, and can keep durable agents."
  @spec durable?(atom()) :: boolean()
  def durable?(name) do
    case get(name) do
      nil -> false
      store -> store.adapter.durable?(store.handle)
    end
  end

  @doc "Whether a store can take part in its caller's transactions."
  @spec transactions?(atom()) :: boolean()
  def transactions?(name) do
    case get(name) do
      nil -> false
      store -> function_exported?(store.adapter, :in_transaction?, 1)
    end
  end

  @doc "Whether the calling process is inside a transaction that the store would take part in."
  @spec in_transaction?(atom()) :: boolean()
  def in_transaction?(name) do
    case get(name) do
      nil ->
        false

      %{adapter: adapter} = store ->
        function_exported?(adapter, :in_transaction?, 1) and adapter.in_transaction?(store.handle)
    end
  end

  @doc "Publishes a store's settings, with the calling process as their owner."
  @spec publish(atom(), t()) :: :ok
  def publish(name, store) do
    locked(name, fn -> :persistent_term.put({__MODULE__, name}, %{store | publisher: self()}) end)
  end

  @doc "Erases the settings that the calling process published, unless others have replaced them."
  @spec withdraw(atom()) :: boolean()
  def withdraw(name) do
    locked(name, fn ->
      case get(name) do
        %__MODULE__{publisher: pid} when pid == self() ->
          :persistent_term.erase({__MODULE__, name})

        _replaced ->
          false
      end
    end)
  end

  # After a store's supervisor is killed, the old publisher may end while the new one starts. This
  # lock on the local node keeps a `publish/2` from falling between the two steps of `withdraw/1`.
  defp locked(name, fun), do: :global.trans({{__MODULE__, name}, self()}, fun, [node()])

  @doc "Returns a name for an adapter's process, which no other start of any store has."
  @spec process_name() :: GenServer.name()
  def process_name, do: {:via, Registry, {Caxton.Registry, make_ref()}}
end

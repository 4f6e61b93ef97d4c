defmodule Caxton.Store do
  alias Caxton.{Codec, Options, StoreError, UntilError}
  alias Caxton.Store.{Binaries, Opened}

  @moduledoc """
  Keys and values that outlive a turn, and the behaviour of the adapters that keep them.
  [State](state.md) compares the adapters.

  A platform starts its own store, under the platform's name. Guests reach their part of it as
  `ctx.store`.

      iex> :ok = Caxton.Store.store(Caxton.Platform, "greeting", %{text: "hello"}, ttl: 60_000)
      iex> Caxton.Store.retrieve(Caxton.Platform, "greeting")
      {:ok, %{"text" => "hello"}}

  A key is any text of 1 to 1,024 bytes, and a value is JSON data. An absent key gives `{:ok,
  nil}`. A backend that fails gives an error, and so does a store that is not running. Keys that
  begin with `caxton/` belong to the platform.

  A store is written `adapter` or `{adapter, options}`. Beside the adapter's own options, each
  takes:

  #{Options.docs(Opened.options())}

  ## Writing an adapter

  An adapter sees binaries, and its callbacks run in their callers' processes. Check it with
  `Caxton.Store.Conformance`.

  If a callback raises, throws or exits, the caller gets a `Caxton.StoreError`. The crash is
  logged by its name and its stack, with no values, at most once in ten seconds for each store.
  """

  @type name :: atom()
  @type spec :: module() | {module(), keyword()}
  @type key :: String.t()
  @typedoc "A version changes whenever its key's value does."
  @type version :: String.t()
  @type result(value) :: {:ok, value} | {:error, StoreError.t()}

  @typedoc "The term that `c:init/1` returned, which every other callback is given."
  @type handle :: term()
  @typedoc "Unix milliseconds, from which the key counts as absent."
  @type expiry :: integer() | nil
  @type failure :: {:error, term()}

  @doc "Checks the options. Returns a handle, and the processes to supervise for the store."
  @callback init(keyword()) :: {:ok, handle(), [Supervisor.child_spec() | {module(), term()}]}

  @doc """
  Returns whether acknowledged writes outlive a crash of the node, and `c:store_if/5` holds
  between nodes.
  """
  @callback durable?(handle()) :: boolean()

  @doc "Returns the value and version of each key in order, or `nil` for one that is absent."
  @callback batch_retrieve(handle(), [key()]) :: {:ok, [{binary(), version()} | nil]} | failure()

  @doc "Sets each key to its value. The keys are distinct."
  @callback batch_store(handle(), [{key(), binary()}], expiry()) :: :ok | failure()

  @doc """
  Sets a key only if it has that version, or if it is absent and the version is `nil`.

  An adapter that cannot do so returns `{:error, :unsupported}`.
  """
  @callback store_if(handle(), key(), binary(), version() | nil, expiry()) ::
              {:ok, version()} | {:error, :conflict} | failure()

  @doc "Removes the keys. An absent key is no error."
  @callback delete(handle(), [key()]) :: :ok | failure()

  @doc "Returns a page of about `limit` keys, and the cursor of the next page or `nil`."
  @callback list(
              handle(),
              prefix :: String.t(),
              cursor :: String.t() | nil,
              limit :: pos_integer()
            ) ::
              {:ok, {[key()], String.t() | nil}} | failure()

  @doc """
  Returns whether the backend itself refuses a write whose condition is false.

  The key exists, and holds this value. Without this callback, a durable agent tests the backend by
  repeating a `c:store_if/5`. Define it if the adapter would refuse that repeat without asking.
  """
  @callback honours_conditions?(handle(), key(), binary()) :: {:ok, boolean()} | failure()

  @doc "Removes what has expired. It is called once a minute."
  @callback sweep(handle()) :: term()

  @doc """
  Returns whether the calling process is inside a transaction of the backend.

  An adapter that defines this promises that a call made inside such a transaction is part of it,
  and needs no second connection.
  """
  @callback in_transaction?(handle()) :: boolean()

  @doc """
  Returns whether `c:init/1` is to be given the store's `:namespace` among its options.

  The keys that an adapter is given begin with the namespace either way. Only an adapter that has
  keys of its own, such as an index, needs to know where the namespace ends.
  """
  @callback needs_namespace?() :: boolean()

  @optional_callbacks honours_conditions?: 3, sweep: 1, in_transaction?: 1, needs_namespace?: 0

  @max_page 1_000
  @write_options [ttl: [type: :count]]
  @list_options [cursor: [type: :string], limit: [type: :count, default: @max_page]]

  @doc """
  Returns the child specification of a store that belongs to no platform.

      {Caxton.Store, name: :cache, store: Caxton.Stores.Memory}
  """
  @spec child_spec(keyword()) :: Supervisor.child_spec()
  def child_spec(opts) do
    opts =
      Options.validate!(opts,
        name: [required: true, type: :name],
        store: [required: true, type: {:custom, Opened, :validate}]
      )

    %{
      id: {__MODULE__, opts.name},
      start: {Caxton.Store.Supervisor, :start_link, [opts.name, pass_namespace(opts.store)]},
      type: :supervisor
    }
  end

  defp pass_namespace(settings) do
    {adapter, opts, common} = settings.()

    if function_exported?(adapter, :needs_namespace?, 0) and adapter.needs_namespace?() do
      fn -> {adapter, [{:namespace, common.namespace} | opts], common} end
    else
      settings
    end
  end

  @doc "Sets a key. With `ttl:`, it is gone after that many milliseconds."
  @spec store(name(), key(), term(), keyword()) :: :ok | {:error, StoreError.t()}
  def store(store, key, value, opts \\ []), do: batch_store(store, [{key, value}], opts)

  @doc "Sets up to 1,000 keys, and takes `ttl:`."
  @spec batch_store(name(), Enumerable.t(), keyword()) :: :ok | {:error, StoreError.t()}
  def batch_store(store, items, opts \\ []) do
    with {:ok, items} <- UntilError.map(items, &encode_item/1) do
      Binaries.put(store, items, ttl!(opts))
    end
  end

  @doc """
  Sets a key only if it still has the version that `retrieve_versioned/2` gave.

  The version `nil` means that the key must be absent. If the condition does not hold, the error's
  reason is `:conflict`. Takes `ttl:`.
  """
  @spec store_if(name(), key(), term(), version() | nil, keyword()) :: result(version())
  def store_if(store, key, value, version, opts \\ []) do
    with :ok <- check_version(version),
         {:ok, json} <- encode(value) do
      Binaries.put_if(store, key, json, version, ttl!(opts))
    end
  end

  @doc "Returns a key's value, or `nil`."
  @spec retrieve(name(), key()) :: result(term())
  def retrieve(store, key) do
    with {:ok, [value]} <- batch_retrieve(store, [key]), do: {:ok, value}
  end

  @doc "Returns a key's value and version, or `{nil, nil}`."
  @spec retrieve_versioned(name(), key()) :: result({term(), version() | nil})
  def retrieve_versioned(store, key) do
    with {:ok, [found]} <- Binaries.get(store, [key]), do: decode(found)
  end

  @doc "Returns the values of up to 1,000 keys, in order."
  @spec batch_retrieve(name(), [key()]) :: result([term()])
  def batch_retrieve(store, keys) do
    with {:ok, found} <- Binaries.get(store, keys),
         {:ok, pairs} <- UntilError.map(found, &decode/1) do
      {:ok, for({value, _version} <- pairs, do: value)}
    end
  end

  @doc "Returns whether a key is set, even to `nil`."
  @spec exists(name(), key()) :: result(boolean())
  def exists(store, key) do
    with {:ok, [found]} <- Binaries.get(store, [key]), do: {:ok, found != nil}
  end

  @doc "Removes a key, if it is there."
  @spec delete(name(), key()) :: :ok | {:error, StoreError.t()}
  def delete(store, key), do: Binaries.delete(store, [key])

  @doc """
  Returns a page of the keys that begin with `prefix`, and the cursor of the next page or `nil`.

  Takes `cursor:` and `limit:` (1,000). Keys come in no promised order. A page that is not the last
  may be short or empty.
  """
  @spec list(name(), String.t(), keyword()) :: result({[key()], String.t() | nil})
  def list(store, prefix, opts \\ []) do
    opts = opts |> Enum.reject(&(&1 == {:cursor, nil})) |> Options.complete!(@list_options)
    Binaries.list(store, prefix, opts.cursor, min(opts.limit, @max_page))
  end

  defp ttl!(opts), do: Options.validate!(opts, @write_options)[:ttl]

  defp encode_item({key, value}) do
    with {:ok, json} <- encode(value), do: {:ok, {key, json}}
  end

  defp encode(value) do
    case Codec.to_json(value) do
      {:ok, json} -> {:ok, json}
      {:error, error} -> {:error, %StoreError{reason: :invalid, detail: error.message}}
    end
  end

  defp check_version(nil), do: :ok

  defp check_version(version) do
    if is_binary(version) and version =~ ~r/\A[ -~]{1,256}\z/ do
      :ok
    else
      {:error, %StoreError{reason: :invalid, detail: "#{Options.show(version)} is not a version"}}
    end
  end

  defp decode(nil), do: {:ok, {nil, nil}}

  defp decode({json, version}) do
    case Codec.from_json(json) do
      {:ok, value} -> {:ok, {value, version}}
      {:error, _} -> {:error, %StoreError{reason: :damaged, detail: "a stored value is not JSON"}}
    end
  end
end

defmodule Caxton.Store do
  alias Caxton.{Codec, Options, StoreError}
  alias Caxton.Store.{Binaries, Opened}

  @moduledoc """
  Keys and values that outlive a turn, and the behaviour of their adapters. [State](state.md) compares the adapters.

  A platform starts its own store, under the platform's name. Guests reach their part of it as `ctx.store`.

      iex> :ok = Caxton.Store.store(Caxton.Platform, "greeting", %{text: "hello"}, ttl: 60_000)
      iex> Caxton.Store.retrieve(Caxton.Platform, "greeting")
      {:ok, %{"text" => "hello"}}

  A key is any text of 1 to 1,024 bytes, and a value is JSON data. An absent key gives `{:ok, nil}`, and a backend that
  fails always gives an error. Keys that begin with `caxton/` are the platform's.

  A store is written `adapter` or `{adapter, options}`. Beside the adapter's own options, each takes:

  #{Options.docs(Opened.options())}

  ## Writing an adapter

  An adapter sees binaries, and its callbacks run in their callers' processes. Check it with `Caxton.Store.Conformance`.
  """

  @type name :: atom()
  @type spec :: module() | {module(), keyword()}
  @type key :: String.t()
  @typedoc "Changes whenever a key's value does."
  @type version :: String.t()
  @type result(value) :: {:ok, value} | {:error, StoreError.t()}

  @typedoc "What `c:init/1` gave."
  @type handle :: term()
  @typedoc "Unix milliseconds, from which the key counts as absent."
  @type expiry :: integer() | nil
  @type failure :: {:error, term()}

  @doc "Checks the options, and gives the processes that the store needs, which are then supervised."
  @callback init(keyword()) :: {:ok, handle(), [Supervisor.child_spec() | {module(), term()}]}
  @doc "Whether what it has acknowledged outlives a crash of the node, and `c:store_if/5` holds between nodes."
  @callback durable?(handle()) :: boolean()
  @doc "For each key in order, its value and version, or `nil`."
  @callback batch_retrieve(handle(), [key()]) :: {:ok, [{binary(), version()} | nil]} | failure()
  @doc "The keys are distinct."
  @callback batch_store(handle(), [{key(), binary()}], expiry()) :: :ok | failure()
  @doc "Writes only if the key has that version, or is absent when it is `nil`. May give `{:error, :unsupported}`."
  @callback store_if(handle(), key(), binary(), version() | nil, expiry()) ::
              {:ok, version()} | {:error, :conflict} | failure()
  @doc "An absent key is no error."
  @callback delete(handle(), [key()]) :: :ok | failure()
  @doc "A page of about `limit` keys, and the cursor of the next page or `nil`."
  @callback list(
              handle(),
              prefix :: String.t(),
              cursor :: String.t() | nil,
              limit :: pos_integer()
            ) ::
              {:ok, {[key()], String.t() | nil}} | failure()
  @doc "Removes what has expired. Called once a minute."
  @callback sweep(handle()) :: term()

  @optional_callbacks sweep: 1

  @ttl [ttl: [type: :count]]

  @doc "For a store apart from any platform: `{Caxton.Store, name: :cache, store: Caxton.Stores.Memory}`."
  @spec child_spec(keyword()) :: Supervisor.child_spec()
  def child_spec(opts) do
    opts =
      Options.validate!(opts,
        name: [required: true, type: :name],
        store: [required: true, type: {:custom, Opened, :validate}]
      )

    %{
      id: {__MODULE__, opts.name},
      start: {Opened, :start_link, [opts.name, opts.store]},
      type: :supervisor
    }
  end

  @doc "Sets a key. With `ttl:`, it is gone after that many milliseconds."
  @spec store(name(), key(), term(), keyword()) :: :ok | {:error, StoreError.t()}
  def store(store, key, value, opts \\ []), do: batch_store(store, [{key, value}], opts)

  @doc "Sets up to 1,000 keys, and takes `ttl:`."
  @spec batch_store(name(), Enumerable.t(), keyword()) :: :ok | {:error, StoreError.t()}
  def batch_store(store, items, opts \\ []) do
    with {:ok, items} <-
           Caxton.UntilError.map(items, fn {key, value} ->
             with {:ok, json} <- encode(value), do: {:ok, {key, json}}
           end),
         do: Binaries.put(store, items, Options.validate!(opts, @ttl)[:ttl])
  end

  @doc """
  Sets a key only if it still has the version that `retrieve_versioned/2` gave, or is absent if that is `nil`.
  Otherwise the error's reason is `:conflict`. Takes `ttl:`.
  """
  @spec store_if(name(), key(), term(), version() | nil, keyword()) :: result(version())
  def store_if(store, key, value, version, opts \\ []) do
    with :ok <- check_version(version),
         {:ok, json} <- encode(value),
         do: Binaries.put_if(store, key, json, version, Options.validate!(opts, @ttl)[:ttl])
  end

  @doc "A key's value, or `nil`."
  @spec retrieve(name(), key()) :: result(term())
  def retrieve(store, key),
    do: with({:ok, [value]} <- batch_retrieve(store, [key]), do: {:ok, value})

  @doc "A key's value and version, or `{nil, nil}`."
  @spec retrieve_versioned(name(), key()) :: result({term(), version() | nil})
  def retrieve_versioned(store, key),
    do: with({:ok, [found]} <- Binaries.get(store, [key]), do: decode(found))

  @doc "The values of up to 1,000 keys, in order."
  @spec batch_retrieve(name(), [key()]) :: result([term()])
  def batch_retrieve(store, keys) do
    with {:ok, found} <- Binaries.get(store, keys),
         {:ok, pairs} <- Caxton.UntilError.map(found, &decode/1),
         do: {:ok, Enum.map(pairs, &elem(&1, 0))}
  end

  @doc "Whether a key is set, even to `nil`."
  @spec exists(name(), key()) :: result(boolean())
  def exists(store, key),
    do: with({:ok, [found]} <- Binaries.get(store, [key]), do: {:ok, found != nil})

  @doc "Removes a key, if it is there."
  @spec delete(name(), key()) :: :ok | {:error, StoreError.t()}
  def delete(store, key), do: Binaries.delete(store, [key])

  @doc """
  A page of the keys that begin with `prefix`, and a cursor for the next, or `nil` after the last.

  Takes `cursor:` and `limit:` (1,000). Keys come in no promised order. With Redis a page may be longer, shorter or
  empty, and may repeat a key.
  """
  @spec list(name(), String.t(), keyword()) :: result({[key()], String.t() | nil})
  def list(store, prefix, opts \\ []) do
    opts =
      Options.complete!(Enum.reject(opts, &match?({:cursor, nil}, &1)),
        cursor: [type: :string],
        limit: [type: :count, default: 1_000]
      )

    Binaries.list(store, prefix, opts.cursor, min(opts.limit, 1_000))
  end

  defp encode(value) do
    with {:error, error} <- Codec.to_json(value),
         do: {:error, %StoreError{reason: :invalid, detail: error.message}}
  end

  defp check_version(version) do
    if version == nil or (is_binary(version) and version =~ ~r/\A[ -~]{1,256}\z/),
      do: :ok,
      else:
        {:error,
         %StoreError{reason: :invalid, detail: "#{Options.show(version)} is not a version"}}
  end

  defp decode(nil), do: {:ok, {nil, nil}}

  defp decode({json, version}) do
    case Codec.from_json(json) do
      {:ok, value} -> {:ok, {value, version}}
      {:error, _} -> {:error, %StoreError{reason: :damaged, detail: "a stored value is not JSON"}}
    end
  end
end

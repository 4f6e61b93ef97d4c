defmodule Caxton.Stores.Redis do
  alias Caxton.{Native, Options, Store, StoreError, UntilError}
  alias Caxton.Store.Opened
  alias Caxton.Stores.Redis.Index

  @options [
    connection: [type: :any, doc: "Your Redix connection."],
    command: [
      type: {:fun, 1},
      doc:
        "For another client, a function that takes a command as a list of its words, " <>
          "and returns `{:ok, reply}` or `{:error, reason}`."
    ]
  ]

  @moduledoc """
  A store in your app's Redis, which must be 6.2 or later and not in cluster mode.

  The data outlives a crash of your node. To outlive a crash of Redis too, it needs
  `appendonly yes`, `appendfsync always` and `maxmemory-policy noeviction`.

  Give a `:namespace` if the database holds anything else. No store's namespace should begin with
  another's. Give exactly one of these options:

  #{Options.docs(@options)}

  ## The index

  The store lists its keys from an index, so the cost of a listing does not depend on what else
  the database holds. Each write and delete updates the index in the same Lua script. An expired
  key is never listed, and leaves the index within a minute.

  The index is in four Redis keys that begin with the namespace, `caxton/` and the byte 255, which
  no key of yours can contain. Under an ACL, the store needs `EVAL`, `SCAN`, `TIME` and the
  commands for keys, strings, hashes, sets and sorted sets. It should also have `INFO`. Without
  that, callers cannot share or resume the scan that is described next.

  The first listing of a store that has no index builds one, by scanning the database once in
  steps of about 1,000 keys. It takes the keys in the namespace whose values have this store's
  layout. Listings wait for the build, and reads and writes do not. All nodes share the one scan,
  and it resumes where it was if a node is killed.

  An adapter of your own that wraps this one should define `c:Caxton.Store.needs_namespace?/0`,
  and pass the `:namespace` on to `init/1`.

  ## Upgrading from a release that has no index

  A node of such a release writes keys and does not index them.

    * If you stop the old nodes before you start new ones, there is nothing to do.
    * In a rolling upgrade of a cluster with durable agents, there is nothing to do either. New
      nodes recognise the lease that an old node keeps in the store. While there is one, each
      listing scans the database first. One more scan follows when the last old node has gone.
    * An old node that has no durable agents, or is not connected to the new nodes, can go
      unnoticed. If such a node writes after a new one has started, call `reindex/1` once it has
      stopped. Until then, the keys that it added can be read but may not be listed.
    * If you go back to the old release and then upgrade again, call `reindex/1` before the
      platform starts, because durable agents find their mail by listing it.
  """

  @behaviour Caxton.Store

  # A stored string is a version of 36 bytes, followed by the value.
  #
  # In these scripts, KEYS[1] and KEYS[2] are the index's sorted sets of keys and of expiries.
  # ARGV[1] of a write is the expiry, or is empty if there is none. The index is written first,
  # because Redis does not undo a script that fails, and a listing skips a key that is absent.
  @set_function """
  local function set(key, value)
    redis.call('ZADD', KEYS[1], 0, key)
    if ARGV[1] == '' then
      redis.call('ZREM', KEYS[2], key)
      redis.call('SET', key, value)
    else
      redis.call('ZADD', KEYS[2], ARGV[1], key)
      redis.call('SET', key, value, 'PXAT', ARGV[1])
    end
  end
  """

  # The other arguments are the strings for the other keys, in order.
  @store_script """
  #{@set_function}
  for index = 3, #KEYS do set(KEYS[index], ARGV[index - 1]) end
  return 'stored'
  """

  # ARGV[2] is the string. ARGV[3] is the expected version, or is empty if the key must be absent.
  @store_if_script """
  #{@set_function}
  if redis.call('GETRANGE', KEYS[3], 0, 35) ~= ARGV[3] then return 'conflict' end
  set(KEYS[3], ARGV[2])
  return 'stored'
  """

  @delete_script """
  redis.call('DEL', unpack(KEYS, 3))
  redis.call('ZREM', KEYS[1], unpack(KEYS, 3))
  redis.call('ZREM', KEYS[2], unpack(KEYS, 3))
  return 'deleted'
  """

  @doc """
  Scans the database, and adds to the index the keys that an older release wrote.

  `store` is the name of a running platform or store. It stays in use meanwhile, though its
  listings wait. To reindex before a platform starts, open its store under another name:

      children = [{Caxton.Store, name: :old, store: store}]
      {:ok, _pid} = Supervisor.start_link(children, strategy: :one_for_one)
      :ok = Caxton.Stores.Redis.reindex(:old)
  """
  @spec reindex(Store.name()) :: :ok | {:error, StoreError.t()}
  def reindex(store) do
    # A listing does not answer until the index is complete.
    with {:ok, index} <- fetch_index(store),
         :ok <- invalidate(index),
         {:ok, _page} <- Store.list(store, "", limit: 1) do
      :ok
    end
  end

  defp fetch_index(store) do
    case Opened.get(store) do
      %Opened{adapter: __MODULE__, handle: index} ->
        {:ok, index}

      _other ->
        detail = "#{inspect(store)} is not the name of a running Redis store"
        {:error, %StoreError{reason: :invalid, detail: detail}}
    end
  end

  defp invalidate(index) do
    case Index.invalidate(index) do
      :ok -> :ok
      {:error, reason} -> {:error, %StoreError{reason: :backend, detail: Options.show(reason)}}
    end
  end

  @doc false
  @spec __options__() :: Options.schema()
  def __options__, do: @options

  @impl true
  def needs_namespace?, do: true

  @impl true
  def init(opts) do
    {namespace, opts} = Keyword.pop(opts, :namespace, "")
    {:ok, Index.new(command!(opts), namespace), []}
  end

  defp command!(opts) do
    case Map.to_list(Options.validate!(opts, @options)) do
      [command: command] -> command
      # Redix is not a dependency, so a direct call would give a compiler warning.
      [connection: connection] -> &apply(Redix, :command, [connection, &1])
      _other -> raise ArgumentError, "give exactly one of the options :connection and :command"
    end
  end

  @impl true
  def durable?(_index), do: true

  @impl true
  def batch_retrieve(index, keys) do
    with {:ok, replies} <- index.command.(["MGET" | keys]) do
      UntilError.map(replies, &decode/1)
    end
  end

  @impl true
  def batch_store(index, items, expiry) do
    {keys, values} = Enum.unzip(items)
    strings = Enum.map(values, &(new_version() <> &1))

    with {:ok, "stored"} <- Index.eval(index, @store_script, keys, ["#{expiry}" | strings]) do
      :ok
    end
  end

  @impl true
  def store_if(index, key, value, expected, expiry) do
    version = new_version()
    args = ["#{expiry}", version <> value, expected || ""]

    case Index.eval(index, @store_if_script, [key], args) do
      {:ok, "stored"} -> {:ok, version}
      {:ok, "conflict"} -> {:error, :conflict}
      {:error, reason} -> {:error, reason}
    end
  end

  @impl true
  def delete(index, keys) do
    with {:ok, "deleted"} <- Index.eval(index, @delete_script, keys, []), do: :ok
  end

  @impl true
  defdelegate list(index, prefix, cursor, limit), to: Index

  @impl true
  defdelegate sweep(index), to: Index

  # Releases that have no index write UUIDs of version 4. The 8 tells our writes from theirs, even
  # when the values are encrypted.
  defp new_version do
    <<head::binary-14, "4", tail::binary>> = Native.uuid()
    head <> "8" <> tail
  end

  defp decode(<<version::binary-36, value::binary>>), do: {:ok, {value, version}}
  # For an absent key, Redix gives `nil` and eredis gives `:undefined`.
  defp decode(absent) when absent in [nil, :undefined], do: {:ok, nil}

  defp decode(_foreign) do
    detail = "a value in Redis was not written by this store"
    {:error, %StoreError{reason: :damaged, detail: detail}}
  end
end

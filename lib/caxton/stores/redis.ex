defmodule Caxton.Stores.Redis do
  alias Caxton.{Native, Options}

  @options [
    connection: [type: :any, doc: "Your Redix connection."],
    command: [
      type: {:fun, 1},
      doc:
        "In its place, a function from a command's words to `{:ok, reply}` or `{:error, reason}`."
    ]
  ]

  @moduledoc """
  Keys in your app's Redis, 6.2 or later, and not in cluster mode. It outlives a crash of your node. To outlive a
  crash of Redis too, that needs `appendonly yes`, `appendfsync always` and `maxmemory-policy noeviction`.

  Give a `:namespace` if the database holds anything else, and one of:

  #{Options.docs(@options)}
  """

  @behaviour Caxton.Store

  # A stored string is its version, and then its value. ARGV[1] is the expiry, or empty.
  @set "local function set(key, value) " <>
         "if ARGV[1] == '' then redis.call('SET', key, value) else redis.call('SET', key, value, 'PXAT', ARGV[1]) end end "
  @store @set <> "for index, key in ipairs(KEYS) do set(key, ARGV[index + 1]) end return 'stored'"
  @store_if @set <>
              "if redis.call('GETRANGE', KEYS[1], 0, 35) ~= ARGV[3] then return 'conflict' end set(KEYS[1], ARGV[2]) return 'stored'"

  @doc false
  @spec __options__() :: Options.schema()
  def __options__, do: @options

  @impl true
  def init(opts) do
    case Map.to_list(Options.validate!(opts, @options)) do
      [command: command] -> {:ok, command, []}
      [connection: connection] -> {:ok, &apply(Redix, :command, [connection, &1]), []}
      _other -> raise ArgumentError, "give exactly one of the options :connection and :command"
    end
  end

  @impl true
  def durable?(_command), do: true

  @impl true
  def batch_retrieve(command, keys) do
    with {:ok, replies} <- command.(["MGET" | keys]) do
      Caxton.UntilError.map(replies, fn
        <<version::binary-36, value::binary>> ->
          {:ok, {value, version}}

        absent when absent in [nil, :undefined] ->
          {:ok, nil}

        _foreign ->
          {:error,
           %Caxton.StoreError{reason: :damaged, detail: "a value in Redis is not one of ours"}}
      end)
    end
  end

  @impl true
  def batch_store(command, items, expiry) do
    {keys, values} = Enum.unzip(items)

    with {:ok, "stored"} <-
           command.(
             ["EVAL", @store, "#{length(keys)}"] ++
               keys ++ ["#{expiry}" | Enum.map(values, &(Native.uuid() <> &1))]
           ),
         do: :ok
  end

  @impl true
  def store_if(command, key, value, expected, expiry) do
    version = Native.uuid()

    with {:ok, reply} <-
           command.(["EVAL", @store_if, "1", key, "#{expiry}", version <> value, expected || ""]),
         do: if(reply == "stored", do: {:ok, version}, else: {:error, :conflict})
  end

  @impl true
  def delete(command, keys), do: with({:ok, _count} <- command.(["DEL" | keys]), do: :ok)

  @impl true
  def list(command, prefix, cursor, limit) do
    pattern = String.replace(prefix, ["\\", "*", "?", "[", "]"], &("\\" <> &1)) <> "*"

    with {:ok, [cursor, keys]} <-
           command.(["SCAN", cursor || "0", "MATCH", pattern, "COUNT", "#{limit}"]),
         do: {:ok, {keys, if(cursor != "0", do: cursor)}}
  end
end

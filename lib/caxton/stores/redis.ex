defmodule Caxton.Stores.Redis do
  alias Caxton.{Native, Options, StoreError, UntilError}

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

  Give a `:namespace` if the database holds anything else. Give exactly one of these options:

  #{Options.docs(@options)}
  """

  @behaviour Caxton.Store

  # A stored string is a version of 36 bytes, followed by the value.
  # In both Lua scripts, ARGV[1] is the expiry, or is empty if there is none.
  @set_function """
  local function set(key, value)
    if ARGV[1] == '' then
      redis.call('SET', key, value)
    else
      redis.call('SET', key, value, 'PXAT', ARGV[1])
    end
  end
  """

  # The other arguments are the strings for KEYS, in order.
  @store_script """
  #{@set_function}
  for index, key in ipairs(KEYS) do set(key, ARGV[index + 1]) end
  return 'stored'
  """

  # ARGV[2] is the string. ARGV[3] is the expected version, or is empty if the key must be absent.
  @store_if_script """
  #{@set_function}
  if redis.call('GETRANGE', KEYS[1], 0, 35) ~= ARGV[3] then return 'conflict' end
  set(KEYS[1], ARGV[2])
  return 'stored'
  """

  @doc false
  @spec __options__() :: Options.schema()
  def __options__, do: @options

  @impl true
  def init(opts) do
    case Map.to_list(Options.validate!(opts, @options)) do
      [command: command] -> {:ok, command, []}
      # Redix is not a dependency, so a direct call would give a compiler warning.
      [connection: connection] -> {:ok, &apply(Redix, :command, [connection, &1]), []}
      _other -> raise ArgumentError, "give exactly one of the options :connection and :command"
    end
  end

  @impl true
  def durable?(_command), do: true

  @impl true
  def batch_retrieve(command, keys) do
    with {:ok, replies} <- command.(["MGET" | keys]) do
      UntilError.map(replies, &decode/1)
    end
  end

  @impl true
  def batch_store(command, items, expiry) do
    {keys, values} = Enum.unzip(items)
    strings = Enum.map(values, &(Native.uuid() <> &1))

    with {:ok, "stored"} <- eval(command, @store_script, keys, expiry, strings), do: :ok
  end

  @impl true
  def store_if(command, key, value, expected, expiry) do
    version = Native.uuid()

    case eval(command, @store_if_script, [key], expiry, [version <> value, expected || ""]) do
      {:ok, "stored"} -> {:ok, version}
      {:ok, "conflict"} -> {:error, :conflict}
      {:error, reason} -> {:error, reason}
    end
  end

  @impl true
  def delete(command, keys) do
    with {:ok, _count} <- command.(["DEL" | keys]), do: :ok
  end

  @impl true
  def list(command, prefix, cursor, limit) do
    pattern = String.replace(prefix, ["\\", "*", "?", "[", "]"], &("\\" <> &1)) <> "*"

    # The cursor "0" both starts and ends a scan.
    case command.(["SCAN", cursor || "0", "MATCH", pattern, "COUNT", "#{limit}"]) do
      {:ok, ["0", keys]} -> {:ok, {keys, nil}}
      {:ok, [next_cursor, keys]} -> {:ok, {keys, next_cursor}}
      {:error, reason} -> {:error, reason}
    end
  end

  defp eval(command, script, keys, expiry, args) do
    command.(["EVAL", script, "#{length(keys)}"] ++ keys ++ ["#{expiry}" | args])
  end

  defp decode(<<version::binary-36, value::binary>>), do: {:ok, {value, version}}
  # For an absent key, Redix gives `nil` and eredis gives `:undefined`.
  defp decode(absent) when absent in [nil, :undefined], do: {:ok, nil}

  defp decode(_foreign) do
    detail = "a value in Redis was not written by this store"
    {:error, %StoreError{reason: :damaged, detail: detail}}
  end
end

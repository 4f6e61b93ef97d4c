defmodule Caxton.Stores.MCP do
  alias Caxton.{Codec, Options, StoreError, UntilError}
  alias Caxton.Store.Binaries
  alias Caxton.Tools.MCP

  @options [
    server: [required: true, type: :any, doc: "The name of a running `Caxton.Tools.MCP`."],
    tool_prefix: [type: :string, default: "", doc: "A prefix for each tool's name."]
  ]

  @moduledoc """
  A store on any MCP server that offers these four tools:

  | Tool | Arguments | Result |
  |---|---|---|
  | `store` | `key`, `value` | |
  | `retrieve` | `key` | `{"value": value}` or the value; `null` if it is absent |
  | `delete` | `key` | |
  | `list` | `prefix` | `{"keys": keys}` or the keys |

  A result may also be wrapped as `{"result": result}`. A stored value is `{"text": json}`, or `{"base64": bytes}` when it is encrypted. It also has
  `expires_at` if it has a TTL. The tools have no conditional write, so this store is not durable.

  #{Options.docs(@options)}
  """

  @behaviour Caxton.Store

  @doc false
  @spec __options__() :: Options.schema()
  def __options__, do: @options

  @impl true
  def init(opts), do: {:ok, Options.complete!(opts, @options), []}

  @impl true
  def durable?(_store), do: false

  @impl true
  def batch_retrieve(store, keys), do: UntilError.map(keys, &retrieve(store, &1))

  @impl true
  def batch_store(store, items, expiry) do
    put = fn {key, value} -> call(store, "store", %{key: key, value: wrap(value, expiry)}) end
    with {:ok, _results} <- UntilError.map(items, put), do: :ok
  end

  @impl true
  def store_if(_store, _key, _value, _expected, _expiry), do: {:error, :unsupported}

  @impl true
  def delete(store, keys) do
    with {:ok, _results} <- UntilError.map(keys, &call(store, "delete", %{key: &1})), do: :ok
  end

  # The server lists expired keys too, so each key of the page is retrieved to see if it is live.
  @impl true
  def list(store, prefix, cursor, limit) do
    with {:ok, result} <- call(store, "list", %{prefix: prefix}),
         {:ok, {keys, next_cursor}} <- page(listed_keys(result), prefix, cursor, limit),
         {:ok, entries} <- batch_retrieve(store, keys) do
      live = for {key, entry} <- Enum.zip(keys, entries), entry != nil, do: key
      {:ok, {live, next_cursor}}
    end
  end

  defp listed_keys(%{"keys" => keys}), do: keys
  defp listed_keys(keys), do: keys

  defp page(keys, prefix, cursor, limit) do
    {from, below} = Binaries.range(prefix, cursor)
    keys |> Enum.filter(&(&1 >= from and &1 < below)) |> Enum.sort() |> Binaries.page(limit)
  end

  defp retrieve(store, key) do
    with {:ok, result} <- call(store, "retrieve", %{key: key}), do: unwrap(result)
  end

  defp call(store, tool, args) do
    with {:ok, result} <- MCP.call_tool(store.server, store.tool_prefix <> tool, args) do
      {:ok, parse_result(result)}
    end
  end

  # A server without structured content answers with JSON as text, or with plain text.
  defp parse_result(text) when is_binary(text) do
    case Codec.from_json(text) do
      {:ok, data} -> data
      {:error, _not_json} -> text
    end
  end

  # The Python SDK wraps a result that is not an object.
  defp parse_result(%{"result" => result} = wrapper) when map_size(wrapper) == 1,
    do: parse_result(result)

  defp parse_result(structured), do: structured

  defp wrap(value, nil) do
    if String.valid?(value), do: %{text: value}, else: %{base64: Base.encode64(value)}
  end

  defp wrap(value, expiry), do: Map.put(wrap(value, nil), :expires_at, expiry)

  defp unwrap(nil), do: {:ok, nil}
  defp unwrap(%{"value" => stored}), do: unwrap(stored)

  defp unwrap(%{"expires_at" => expiry} = stored) do
    if expiry > Binaries.now(), do: unwrap(Map.delete(stored, "expires_at")), else: {:ok, nil}
  end

  defp unwrap(%{"text" => value}) when is_binary(value), do: {:ok, with_version(value)}
  defp unwrap(%{"base64" => encoded}), do: {:ok, with_version(Base.decode64!(encoded))}

  defp unwrap(_foreign) do
    detail = "a value on the MCP server was not written by this store"
    {:error, %StoreError{reason: :damaged, detail: detail}}
  end

  # The server keeps no versions, so a hash of the value serves as one.
  defp with_version(value), do: {value, Base.encode16(:erlang.md5(value))}
end

defmodule Caxton.Stores.MCP do
  alias Caxton.{Options, StoreError}
  alias Caxton.Store.Binaries
  alias Caxton.Tools.MCP

  @options [
    server: [required: true, type: :any, doc: "The name of a running `Caxton.Tools.MCP`."],
    tool_prefix: [type: :string, default: "", doc: "Goes before each tool's name."]
  ]

  @moduledoc """
  Any MCP server that offers the state tool, which is these four:

  | Tool | Arguments | Result |
  |---|---|---|
  | `store` | `key`, `value` | |
  | `retrieve` | `key` | `{"value": value}` or the value; `null` if it is absent |
  | `delete` | `key` | |
  | `list` | `prefix` | `{"keys": keys}` or the keys |

  A stored value is `{"text": json}`, or `{"base64": bytes}` when it is encrypted, with `expires_at` if it has a TTL.
  The state tool has no conditional write, so this store is not durable.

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
  def batch_retrieve(store, keys),
    do:
      Caxton.UntilError.map(
        keys,
        &with({:ok, result} <- call(store, "retrieve", %{key: &1}), do: unwrap(result))
      )

  @impl true
  def batch_store(store, items, expiry) do
    put = fn {key, value} ->
      wrapped = if String.valid?(value), do: %{text: value}, else: %{base64: Base.encode64(value)}

      call(store, "store", %{
        key: key,
        value: if(expiry, do: Map.put(wrapped, :expires_at, expiry), else: wrapped)
      })
    end

    with {:ok, _} <- Caxton.UntilError.map(items, put), do: :ok
  end

  @impl true
  def store_if(_store, _key, _value, _expected, _expiry), do: {:error, :unsupported}

  @impl true
  def delete(store, keys),
    do: with({:ok, _} <- Caxton.UntilError.map(keys, &call(store, "delete", %{key: &1})), do: :ok)

  @impl true
  def list(store, prefix, cursor, limit) do
    {from, below} = Binaries.range(prefix, cursor)

    with {:ok, result} <- call(store, "list", %{prefix: prefix}),
         all = with(%{"keys" => keys} <- result, do: keys),
         {:ok, {keys, cursor}} <-
           Binaries.page(Enum.sort(for key <- all, key >= from and key < below, do: key), limit),
         {:ok, found} <- batch_retrieve(store, keys),
         do: {:ok, {for({key, {_value, _version}} <- Enum.zip(keys, found), do: key), cursor}}
  end

  defp call(store, tool, args) do
    with {:ok, text} when is_binary(text) <-
           MCP.call_tool(store.server, store.tool_prefix <> tool, args),
         {:error, _not_json} <- Caxton.Codec.from_json(text),
         do: {:ok, text}
  end

  defp unwrap(nil), do: {:ok, nil}
  defp unwrap(%{"value" => value}), do: unwrap(value)

  defp unwrap(%{"expires_at" => expiry} = value),
    do: if(expiry > Binaries.now(), do: unwrap(Map.delete(value, "expires_at")), else: {:ok, nil})

  defp unwrap(%{"text" => value}) when is_binary(value),
    do: {:ok, {value, Base.encode16(:erlang.md5(value))}}

  defp unwrap(%{"base64" => value}), do: unwrap(%{"text" => Base.decode64!(value)})

  defp unwrap(_foreign),
    do:
      {:error, %StoreError{reason: :damaged, detail: "a value on the server is not one of ours"}}
end

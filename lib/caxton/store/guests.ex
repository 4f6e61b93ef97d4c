defmodule Caxton.Store.Guests do
  @moduledoc false
  # Serves `ctx.store`, which is an agent's own part of its platform's store.

  alias Caxton.{Codec, Options, Store, StoreError, UntilError}
  alias Caxton.Message.Fields
  alias Caxton.Store.Binaries

  @max_key 512
  @max_batch 1_000
  @max_listed 10_000
  # A thousand large values would not fit in the host's memory, so a batch is read in parts.
  @keys_read_at_once 8

  @write_options [ttl: [type: :count]]
  @page_options [cursor: [type: :string], limit: [type: :count, default: 1_000]]

  @doc "Escapes a name, so that it is one segment of a key."
  @spec step(String.t()) :: String.t()
  def step(name) do
    name |> :binary.replace("%", "%25", [:global]) |> :binary.replace("/", "%2F", [:global])
  end

  @doc "Returns what all of an agent's keys begin with."
  @spec prefix(String.t() | nil, String.t()) :: String.t()
  def prefix(nil, agent), do: "caxton/data//#{step(agent)}/"
  def prefix(tenant, agent), do: "#{prefix(tenant)}#{step(agent)}/"

  @doc "Returns what the keys of all a tenant's agents begin with."
  @spec prefix(String.t()) :: String.t()
  def prefix(tenant), do: "caxton/data/@#{step(tenant)}/"

  @doc "Returns the keys that a request changes, each with the bytes that it then takes."
  @spec changes(String.t(), list()) :: %{optional(Store.key()) => non_neg_integer()}
  def changes(prefix, ["store", key, value, _opts]), do: sizes(prefix, [[key, value]])
  def changes(prefix, ["storeIf", key, value, _version, _opts]), do: sizes(prefix, [[key, value]])

  def changes(prefix, ["batchStore", items, _opts]) when length(items) <= @max_batch do
    sizes(prefix, items)
  end

  def changes(prefix, ["delete", key]) do
    if Fields.label?(key, @max_key), do: %{(prefix <> key) => 0}, else: %{}
  end

  def changes(_prefix, _read), do: %{}

  # What is not valid is left out here, and refused when the request is served.
  defp sizes(prefix, items) do
    for [key, value] <- items,
        Fields.label?(key, @max_key),
        {:ok, json} <- [Codec.to_json(value)],
        into: %{} do
      {prefix <> key, byte_size(prefix) + byte_size(key) + byte_size(json)}
    end
  end

  @doc """
  Serves one request.

  `limit` is the guest's `max_input`, which bounds what a batch reads. `meter` is given the function
  that carries out the request, and may return an error in place of calling it.
  """
  @spec serve(Store.name(), String.t(), list(), pos_integer(), ((() -> term()) -> term())) ::
          {:ok, term()} | {:error, atom(), String.t()}
  def serve(store, prefix, request, limit, meter \\ & &1.()) do
    case meter.(fn -> checked_run(store, prefix, request, limit) end) do
      :ok -> {:ok, nil}
      {:ok, value} -> {:ok, value}
      {:error, error} -> {:error, code(error), Exception.message(error)}
    end
  end

  defp code(%StoreError{reason: reason}) when reason in [:conflict, :quota_exceeded], do: reason
  defp code(_error), do: :store_error

  defp checked_run(store, prefix, request, limit) do
    run(store, prefix, request, limit)
  rescue
    # The guest's arguments are wrong.
    error in ArgumentError -> {:error, error}
  end

  defp run(store, prefix, ["store", key, value, opts], _limit) do
    Store.store(store, key!(prefix, key), value, write_options!(opts))
  end

  defp run(store, prefix, ["storeIf", key, value, version, opts], _limit) do
    Store.store_if(store, key!(prefix, key), value, version, write_options!(opts))
  end

  defp run(store, prefix, ["retrieve", key], _limit), do: Store.retrieve(store, key!(prefix, key))
  defp run(store, prefix, ["exists", key], _limit), do: Store.exists(store, key!(prefix, key))
  defp run(store, prefix, ["delete", key], _limit), do: Store.delete(store, key!(prefix, key))

  defp run(store, prefix, ["retrieveVersioned", key], _limit) do
    with {:ok, {value, version}} <- Store.retrieve_versioned(store, key!(prefix, key)) do
      {:ok, %{value: value, version: version}}
    end
  end

  defp run(store, prefix, ["batchStore", items, opts], _limit) when is_list(items) do
    Store.batch_store(store, Enum.map(items, &item!(prefix, &1)), write_options!(opts))
  end

  defp run(store, prefix, ["batchRetrieve", keys], limit)
       when is_list(keys) and length(keys) <= @max_batch do
    keys
    |> Enum.chunk_every(@keys_read_at_once)
    |> UntilError.reduce([], fn part, values ->
      with {:ok, more} <- Store.batch_retrieve(store, Enum.map(part, &key!(prefix, &1))),
           :ok <- check_size(values, limit) do
        {:ok, values ++ more}
      end
    end)
  end

  defp run(store, prefix, ["list", start], _limit) do
    with {:ok, keys} <- Binaries.list_all(store, prefix <> text!(start), @max_listed) do
      {:ok, without_prefix(keys, prefix)}
    end
  end

  defp run(store, prefix, ["listPage", start, opts], _limit) do
    opts = opts |> Options.from_guest!(@page_options) |> Map.to_list()

    with {:ok, {keys, cursor}} <- Store.list(store, prefix <> text!(start), opts) do
      {:ok, %{keys: without_prefix(keys, prefix), cursor: cursor}}
    end
  end

  defp run(_store, _prefix, _request, _limit) do
    raise ArgumentError,
          "batchRetrieve takes an array of at most #{@max_batch} keys, " <>
            "and batchStore an array of [key, value] pairs"
  end

  # This only stops a read that is far too large. The exact size is checked when it is encoded.
  defp check_size(values, limit) do
    if :erlang.external_size(values) <= 4 * limit do
      :ok
    else
      {:error, %StoreError{reason: :invalid, detail: "the values are larger than max_input"}}
    end
  end

  defp without_prefix(keys, prefix) do
    for key <- keys, String.starts_with?(key, prefix), do: String.replace_prefix(key, prefix, "")
  end

  defp write_options!(opts) do
    case Options.from_guest!(opts, @write_options) do
      %{ttl: nil} -> []
      %{ttl: ttl} -> [ttl: ttl]
    end
  end

  defp item!(prefix, [key, value]), do: {key!(prefix, key), value}

  defp item!(_prefix, other) do
    raise ArgumentError, "expected [key, value], got: #{Options.show(other)}"
  end

  defp key!(_prefix, ""), do: raise(ArgumentError, "a key cannot be empty")
  defp key!(prefix, key), do: prefix <> text!(key)

  defp text!(key) do
    if Fields.label?(key, @max_key) do
      key
    else
      raise ArgumentError,
            "a key is a string of at most #{@max_key} bytes, got: #{Options.show(key)}"
    end
  end
end

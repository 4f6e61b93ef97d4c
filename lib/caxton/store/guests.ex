defmodule Caxton.Store.Guests do
  @moduledoc false
  # `ctx.store`: an agent's own part of its platform's store.

  alias Caxton.{Options, Store, StoreError}
  alias Caxton.Message.Fields
  alias Caxton.Store.Binaries

  @max_key 512
  @max_listed 10_000
  @ttl [ttl: [type: :count]]

  @doc "A name as one step of a key."
  @spec step(String.t()) :: String.t()
  def step(name),
    do: name |> :binary.replace("%", "%25", [:global]) |> :binary.replace("/", "%2F", [:global])

  @spec prefix(String.t() | nil, String.t()) :: String.t()
  def prefix(tenant, agent),
    do: "caxton/data/#{if tenant, do: "@" <> step(tenant)}/#{step(agent)}/"

  @doc "A read takes at most `limit` bytes from the store."
  @spec serve(Store.name(), String.t(), list(), pos_integer()) ::
          {:ok, term()} | {:error, atom(), String.t()}
  def serve(store, prefix, request, limit) do
    case run(store, prefix, request, limit) do
      :ok ->
        {:ok, nil}

      {:ok, value} ->
        {:ok, value}

      {:error, error} ->
        {:error, if(error.reason == :conflict, do: :conflict, else: :store_error),
         Exception.message(error)}
    end
  rescue
    error in ArgumentError -> {:error, :store_error, error.message}
  end

  defp run(store, prefix, ["store", key, value, opts], _limit),
    do: Store.store(store, key!(prefix, key), value, ttl!(opts))

  defp run(store, prefix, ["storeIf", key, value, version, opts], _limit),
    do: Store.store_if(store, key!(prefix, key), value, version, ttl!(opts))

  defp run(store, prefix, ["retrieve", key], _limit), do: Store.retrieve(store, key!(prefix, key))
  defp run(store, prefix, ["exists", key], _limit), do: Store.exists(store, key!(prefix, key))
  defp run(store, prefix, ["delete", key], _limit), do: Store.delete(store, key!(prefix, key))

  defp run(store, prefix, ["retrieveVersioned", key], _limit) do
    with {:ok, {value, version}} <- Store.retrieve_versioned(store, key!(prefix, key)),
         do: {:ok, %{value: value, version: version}}
  end

  defp run(store, prefix, ["batchStore", items, opts], _limit) when is_list(items) do
    pair = fn
      [key, value] -> {key!(prefix, key), value}
      other -> raise ArgumentError, "expected [key, value], got: #{Options.show(other)}"
    end

    Store.batch_store(store, Enum.map(items, pair), ttl!(opts))
  end

  # A few at a time, because a thousand large values would not fit in the guest's caps, nor in the host's memory.
  defp run(store, prefix, ["batchRetrieve", keys], limit)
       when is_list(keys) and length(keys) <= 1_000 do
    keys
    |> Enum.chunk_every(8)
    |> Caxton.UntilError.reduce([], fn chunk, values ->
      with {:ok, more} <- Store.batch_retrieve(store, Enum.map(chunk, &key!(prefix, &1))),
           true <-
             :erlang.external_size(values) <= 4 * limit ||
               {:error,
                %StoreError{reason: :invalid, detail: "the values are larger than max_input"}} do
        {:ok, values ++ more}
      end
    end)
  end

  defp run(store, prefix, ["list", start], _limit) do
    with {:ok, keys} <- Binaries.list_all(store, prefix <> text!(start), @max_listed),
         do: {:ok, own(keys, prefix)}
  end

  defp run(store, prefix, ["listPage", start, opts], _limit) do
    opts =
      Options.from_guest!(opts, cursor: [type: :string], limit: [type: :count, default: 1_000])

    with {:ok, {keys, cursor}} <- Store.list(store, prefix <> text!(start), Map.to_list(opts)),
         do: {:ok, %{keys: own(keys, prefix), cursor: cursor}}
  end

  defp run(_store, _prefix, _request, _limit),
    do:
      raise(
        ArgumentError,
        "a batch is an array of at most 1000 keys, or to store, of [key, value] pairs"
      )

  defp own(keys, prefix),
    do:
      for(
        key <- keys,
        String.starts_with?(key, prefix),
        do: String.replace_prefix(key, prefix, "")
      )

  defp ttl!(opts), do: for({:ttl, ttl} <- Options.from_guest!(opts, @ttl), ttl, do: {:ttl, ttl})

  defp key!(_prefix, ""), do: raise(ArgumentError, "a key cannot be empty")
  defp key!(prefix, key), do: prefix <> text!(key)

  defp text!(key) do
    if Fields.label?(key, @max_key) do
      key
    else
      raise(
        ArgumentError,
        "a key is a string of at most #{@max_key} bytes, got: #{Options.show(key)}"
      )
    end
  end
end

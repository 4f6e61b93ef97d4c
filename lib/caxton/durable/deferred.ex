defmodule Caxton.Durable.Deferred do
  @moduledoc false
  # Writes to other keys that commit with an agent's journal, and are carried out later.
  #
  # A store promises an atomic write of one key only. So a turn puts its other writes and deletes
  # into the journal record, and they are copied to their own keys afterwards. Copying twice does no
  # harm, and the next owner finishes whatever a crash has left.

  alias Caxton.{Store, StoreError, UntilError}
  alias Caxton.Codec.Bytes
  alias Caxton.Durable.Records
  alias Caxton.Store.Binaries

  @typedoc "A time to live starts when the write is carried out."
  @type write :: {:put, record :: binary(), ttl :: pos_integer() | nil} | :delete
  @type t :: %{optional(Store.key()) => write()}

  @batch 500

  @spec put(t(), Store.key(), term(), pos_integer() | nil) :: t()
  def put(deferred, key, value, ttl \\ nil),
    do: Map.put(deferred, key, {:put, Records.pack(value), ttl})

  @spec delete(t(), Store.key()) :: t()
  def delete(deferred, key), do: Map.put(deferred, key, :delete)

  @doc "Returns about how many bytes these writes add to the journal record."
  @spec size(t()) :: non_neg_integer()
  def size(deferred) do
    Enum.reduce(deferred, 0, fn
      {key, {:put, record, _ttl}}, size -> size + byte_size(key) + byte_size(record)
      {key, :delete}, size -> size + byte_size(key)
    end)
  end

  @doc "Returns the values that keys will have once these writes are carried out, or nil."
  @spec read(t(), Store.name(), [Store.key()]) :: Store.result([term()])
  def read(deferred, store, keys) do
    others = Enum.reject(keys, &is_map_key(deferred, &1))

    with {:ok, records} <- Records.read_all(store, others) do
      stored = Map.new(Enum.zip(others, records))
      UntilError.map(keys, &value(&1, deferred[&1], stored[&1]))
    end
  end

  @doc "Returns the keys under a prefix that there will be once these writes are carried out."
  @spec list(t(), Store.name(), String.t()) :: Store.result([Store.key()])
  def list(deferred, store, prefix) do
    with {:ok, stored} <- Binaries.list_all(store, prefix) do
      added = for {key, {:put, _, _}} <- deferred, String.starts_with?(key, prefix), do: key
      {:ok, Enum.sort(added ++ Enum.reject(stored, &is_map_key(deferred, &1)))}
    end
  end

  @spec carry_out(t(), Store.name()) :: :ok | {:error, StoreError.t()}
  def carry_out(deferred, store) do
    puts = for {key, {:put, record, ttl}} <- deferred, do: {ttl, {key, record}}

    batches =
      for {ttl, items} <- Enum.group_by(puts, fn {ttl, _} -> ttl end, fn {_, item} -> item end),
          batch <- Enum.chunk_every(items, @batch),
          do: {batch, ttl}

    with :ok <- UntilError.each(batches, fn {batch, ttl} -> Binaries.put(store, batch, ttl) end) do
      Binaries.delete(store, for({key, :delete} <- deferred, do: key))
    end
  end

  @spec to_data(t()) :: list()
  def to_data(deferred) do
    Enum.map(deferred, fn
      {key, {:put, record, ttl}} -> [key, %Bytes{data: record}, ttl]
      {key, :delete} -> [key]
    end)
  end

  @spec from_data(list()) :: t()
  def from_data(data) do
    Map.new(data, fn
      [key, %Bytes{data: record}, ttl] -> {key, {:put, record, ttl}}
      [key] -> {key, :delete}
    end)
  end

  defp value(key, {:put, bytes, _ttl}, _stored) do
    with {:ok, record} <- Records.unpack(key, bytes, nil), do: {:ok, record.value}
  end

  defp value(_key, :delete, _stored), do: {:ok, nil}
  defp value(_key, nil, stored), do: {:ok, stored && stored.value}
end

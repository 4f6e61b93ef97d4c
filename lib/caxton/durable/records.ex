defmodule Caxton.Durable.Records do
  @moduledoc false
  # The encoding of what durable agents keep in the store.
  #
  # A record is "CAXD", its format version, a CRC-32 and an encoded value. This release writes
  # format 2, and reads formats 1 and 2.

  alias Caxton.{Codec, Store, StoreError, UntilError}
  alias Caxton.Codec.Bytes
  alias Caxton.Store.Binaries

  @format 2
  @read_batch 200

  @typedoc "`version` is the store's, for a conditional write."
  @type t :: %{value: term(), format: 1..2, version: Store.version() | nil}

  @spec pack(term()) :: binary()
  def pack(value) do
    wire = Codec.encode!(value)
    <<"CAXD", @format, :erlang.crc32(wire)::32, wire::binary>>
  end

  @spec unpack(Store.key(), binary(), Store.version() | nil) :: Store.result(t())
  def unpack(key, <<"CAXD", format, checksum::32, wire::binary>>, version)
      when format in 1..@format do
    with ^checksum <- :erlang.crc32(wire),
         {:ok, value} <- Codec.decode(wire) do
      {:ok, %{value: value, format: format, version: version}}
    else
      _mismatch -> damaged(key, "fails its checksum")
    end
  end

  def unpack(key, <<"CAXD", format, _::binary>>, _version) when format > @format do
    damaged(key, "has format version #{format}; upgrade caxton_ex to read it")
  end

  def unpack(key, _other, _version), do: damaged(key, "is not a record")

  @doc "Returns nil if the key is absent."
  @spec read(Store.name(), Store.key()) :: Store.result(t() | nil)
  def read(store, key) do
    with {:ok, [found]} <- read_all(store, [key]), do: {:ok, found}
  end

  @doc "Reads a record that must be there."
  @spec fetch(Store.name(), Store.key()) :: Store.result(term())
  def fetch(store, key) do
    case read(store, key) do
      {:ok, %{value: value}} -> {:ok, value}
      {:ok, nil} -> damaged(key, "is missing")
      {:error, error} -> {:error, error}
    end
  end

  @spec read_all(Store.name(), [Store.key()]) :: Store.result([t() | nil])
  def read_all(store, keys) do
    batches = Enum.chunk_every(keys, @read_batch)

    with {:ok, found} <- UntilError.map(batches, &Binaries.get(store, &1)) do
      UntilError.map(Enum.zip(keys, Enum.concat(found)), fn
        {_key, nil} -> {:ok, nil}
        {key, {bytes, version}} -> unpack(key, bytes, version)
      end)
    end
  end

  @doc "Serializes an Erlang term as a value, for options and modules, which hold atoms."
  @spec from_term(term()) :: Bytes.t()
  def from_term(term), do: %Bytes{data: :erlang.term_to_binary(term)}

  @spec to_term(Bytes.t()) :: term()
  def to_term(%Bytes{data: data}), do: :erlang.binary_to_term(data)

  @spec damaged(Store.key(), String.t()) :: {:error, StoreError.t()}
  def damaged(key, how) do
    {:error, %StoreError{reason: :damaged, detail: "the record #{inspect(key)} #{how}"}}
  end
end

defmodule Caxton.Durable.Records do
  @moduledoc false
  # The keys and the encoding of what durable agents keep in the store.
  #
  # A record is "CAXD", its format version, a CRC-32 and an encoded value.
  #
  #     caxton/started/<agent>             its start options, if its platform is to bring it back
  #     caxton/agents/<agent>/owner        the epoch, tenant and node of the one process that may write
  #     caxton/agents/<agent>/journal      what it has committed, its outbox, and how far it has read
  #     caxton/agents/<agent>/code/<id>    the code that it was reloaded with
  #     caxton/agents/<agent>/inbox/<key>  one accepted message, under its sequence key
  #     caxton/nodes/<node>                that node's lease

  alias Caxton.{Codec, Store, StoreError, UntilError}
  alias Caxton.Codec.Bytes
  alias Caxton.Store.{Binaries, Guests}

  @format 1
  @started "caxton/started/"
  @read_batch 200

  @spec key(String.t(), String.t()) :: Store.key()
  def key(agent, part), do: "caxton/agents/#{Guests.step(agent)}/#{part}"

  @spec started_key(String.t()) :: Store.key()
  def started_key(agent), do: @started <> Guests.step(agent)

  @spec lease_key(String.t()) :: Store.key()
  def lease_key(node), do: "caxton/nodes/" <> Guests.step(node)

  @doc "Returns the names of the agents that the platform is to bring back."
  @spec started(Store.name()) :: Store.result([String.t()])
  def started(store) do
    with {:ok, keys} <- Binaries.list_all(store, @started) do
      {:ok, Enum.map(keys, &URI.decode(String.replace_prefix(&1, @started, "")))}
    end
  end

  @spec pack(term()) :: binary()
  def pack(value) do
    wire = Codec.encode!(value)
    <<"CAXD", @format, :erlang.crc32(wire)::32, wire::binary>>
  end

  @doc "Packs an Erlang term, for options and modules, which hold atoms."
  @spec pack_term(term()) :: binary()
  def pack_term(term), do: pack(%Bytes{data: :erlang.term_to_binary(term)})

  @doc "Returns a record's value and its version, or nil if the key is absent."
  @spec read(Store.name(), Store.key()) :: Store.result({term(), Store.version()} | nil)
  def read(store, key) do
    with {:ok, [found]} <- read_all(store, [key]), do: {:ok, found}
  end

  @spec read_all(Store.name(), [Store.key()]) :: Store.result([{term(), Store.version()} | nil])
  def read_all(store, keys) do
    batches = Enum.chunk_every(keys, @read_batch)

    with {:ok, found} <- UntilError.map(batches, &Binaries.get(store, &1)) do
      UntilError.map(Enum.zip(keys, Enum.concat(found)), &unpack/1)
    end
  end

  @spec to_term(Bytes.t()) :: term()
  def to_term(%Bytes{data: data}), do: :erlang.binary_to_term(data)

  @doc "Reads a record that `pack_term/1` made, and that must be there."
  @spec read_term(Store.name(), Store.key()) :: Store.result(term())
  def read_term(store, key) do
    case read(store, key) do
      {:ok, {%Bytes{} = record, _version}} -> {:ok, to_term(record)}
      {:ok, _other} -> damaged(key, "is missing")
      {:error, error} -> {:error, error}
    end
  end

  @spec damaged(Store.key(), String.t()) :: {:error, StoreError.t()}
  def damaged(key, how) do
    {:error, %StoreError{reason: :damaged, detail: "the record #{inspect(key)} #{how}"}}
  end

  defp unpack({_key, nil}), do: {:ok, nil}

  defp unpack({key, {<<"CAXD", @format, checksum::32, wire::binary>>, version}}) do
    with ^checksum <- :erlang.crc32(wire),
         {:ok, value} <- Codec.decode(wire) do
      {:ok, {value, version}}
    else
      _mismatch -> damaged(key, "fails its checksum")
    end
  end

  defp unpack({key, {<<"CAXD", format, _::binary>>, _version}}) when format != @format do
    damaged(key, "has format version #{format}; upgrade caxton_ex to read it")
  end

  defp unpack({key, _other}), do: damaged(key, "is not a record")
end

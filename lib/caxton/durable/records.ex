defmodule Caxton.Durable.Records do
  @moduledoc false
  # What a durable agent keeps in the store. A record is "CAXD", its format version, a CRC-32 and a wire value.
  #
  #     caxton/started/<agent>               its start options, if its platform is to bring it back
  #     caxton/agents/<agent>/owner          the epoch of the one process that may write, its tenant and its node
  #     caxton/agents/<agent>/journal        its core, its outbox, and how far it has read its inbox
  #     caxton/agents/<agent>/code           the code that it was reloaded with, under the code's id
  #     caxton/agents/<agent>/inbox/<place>  one accepted message
  #     caxton/nodes/<node>                  that node's lease

  alias Caxton.{Codec, Store, StoreError}
  alias Caxton.Sandbox.Bytes
  alias Caxton.Store.{Binaries, Guests}

  @format 1
  @started "caxton/started/"

  @spec key(String.t(), String.t()) :: Store.key()
  def key(agent, part), do: "caxton/agents/#{Guests.step(agent)}/#{part}"

  @spec started_key(String.t()) :: Store.key()
  def started_key(agent), do: @started <> Guests.step(agent)

  @spec lease_key(String.t()) :: Store.key()
  def lease_key(node), do: "caxton/nodes/" <> Guests.step(node)

  @spec started(Store.name()) :: Store.result([String.t()])
  def started(store) do
    with {:ok, keys} <- Binaries.list_all(store, @started),
         do: {:ok, Enum.map(keys, &URI.decode(String.replace_prefix(&1, @started, "")))}
  end

  @spec pack(term()) :: binary()
  def pack(value) do
    wire = Codec.encode!(value)
    <<"CAXD", @format, :erlang.crc32(wire)::32, wire::binary>>
  end

  @doc "The value and its version, or `nil`."
  @spec read(Store.name(), Store.key()) :: Store.result({term(), Store.version()} | nil)
  def read(store, key), do: with({:ok, [found]} <- read_all(store, [key]), do: {:ok, found})

  @spec read_all(Store.name(), [Store.key()]) :: Store.result([{term(), Store.version()} | nil])
  def read_all(store, keys) do
    with {:ok, chunks} <-
           Caxton.UntilError.map(Enum.chunk_every(keys, 200), &Binaries.get(store, &1)),
         do: Caxton.UntilError.map(Enum.zip(keys, Enum.concat(chunks)), &unpack/1)
  end

  @spec damaged(Store.key(), String.t()) :: {:error, StoreError.t()}
  def damaged(key, how),
    do: {:error, %StoreError{reason: :damaged, detail: "the record #{inspect(key)} #{how}"}}

  @doc "For options and modules, which hold atoms."
  @spec freeze(term()) :: Bytes.t()
  def freeze(term), do: %Bytes{data: :erlang.term_to_binary(term)}

  @spec thaw(Store.name(), Store.key()) :: Store.result(term())
  def thaw(store, key) do
    case read(store, key) do
      {:ok, {%Bytes{data: data}, _version}} -> {:ok, :erlang.binary_to_term(data)}
      {:ok, _other} -> damaged(key, "is missing")
      error -> error
    end
  end

  defp unpack({_key, nil}), do: {:ok, nil}

  defp unpack({key, {<<"CAXD", @format, checksum::32, wire::binary>>, version}}) do
    with ^checksum <- :erlang.crc32(wire),
         {:ok, value} <- Codec.decode(wire) do
      {:ok, {value, version}}
    else
      _ -> damaged(key, "fails its checksum")
    end
  end

  defp unpack({key, {<<"CAXD", format, _::binary>>, _version}}) when format != @format,
    do: damaged(key, "has format version #{format}; upgrade caxton_ex to read it")

  defp unpack({key, _other}), do: damaged(key, "is not a record")
end

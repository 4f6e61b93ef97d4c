defmodule Caxton.Codec do
  @moduledoc false
  # Converts between terms, JSON text and the wire, which is the encoding that guests read. Large
  # values are converted on a dirty scheduler.
  #
  # A user's value may nest 256 deep. Our own lists and maps around it are its envelope, and may
  # add up to 8 levels.

  alias Caxton.{Native, RuntimeError}
  alias Caxton.Codec.Structs

  @unlimited 2 ** 62
  @max_envelope 8

  @type result(value) :: {:ok, value} | {:error, RuntimeError.t()}

  @doc """
  Encodes a term for the wire.

  Errors call the term `root`. Its outer `envelope` levels do not count as nesting. `limit` is the
  most bytes that it may have as JSON.
  """
  @spec encode(term(), String.t(), non_neg_integer(), pos_integer()) :: result(binary())
  def encode(term, root, envelope \\ 0, limit \\ @unlimited) do
    with {:error, %{kind: :invalid_input}} <- encode_plain(term, root, envelope, limit),
         {:ok, data} <- Structs.replace(term, root, limit) do
      encode_plain(data, root, envelope, limit)
    end
  end

  defp encode_plain(term, root, envelope, limit) do
    case Native.encode(term, root, envelope, limit) do
      :slow -> result(Native.encode_slow(term, root, envelope, limit))
      encoded -> result(encoded)
    end
  end

  @doc "Encodes a term that is known to be data. It may have the deepest envelope."
  @spec encode!(term()) :: binary()
  def encode!(term), do: term |> encode("value", @max_envelope) |> unwrap!()

  @doc "Makes a list on the wire from values that are encoded already."
  @spec list([binary()]) :: binary()
  def list(wires), do: IO.iodata_to_binary([0x9F, wires, 0xFF])

  @doc "Makes a list on the wire in three parts, of which the second is `wire` itself, uncopied."
  @spec list_around(list(), binary(), list()) :: [binary()]
  def list_around(first, wire, last) do
    opening = IO.iodata_to_binary([0x9F | Enum.map(first, &encode!/1)])
    [opening, wire, IO.iodata_to_binary([Enum.map(last, &encode!/1), 0xFF])]
  end

  @doc "Makes a map on the wire from keys and values that are encoded already, in their order."
  @spec pairs(iodata()) :: binary()
  def pairs(wires), do: IO.iodata_to_binary([0xBF, wires, 0xFF])

  @spec empty_map() :: binary()
  def empty_map, do: <<0xBF, 0xFF>>

  @spec decode(binary()) :: result(term())
  def decode(wire) do
    case Native.decode(wire) do
      :slow -> result(Native.decode_slow(wire))
      decoded -> result(decoded)
    end
  end

  @spec decode!(binary()) :: term()
  def decode!(wire), do: wire |> decode() |> unwrap!()

  @doc "Returns the term as a guest would give it back, with strings for keys, atoms and dates."
  @spec normalize(term(), String.t()) :: result(term())
  def normalize(term, root) do
    with {:ok, wire} <- encode(term, root), do: decode(wire)
  end

  @doc "Writes a term as JSON. Its outer `envelope` levels do not count as nesting."
  @spec to_json(term(), non_neg_integer()) :: result(binary())
  def to_json(term, envelope \\ 0) do
    with {:ok, wire} <- encode(term, "value", envelope), do: {:ok, Native.to_json(wire)}
  end

  @doc """
  Parses JSON text.

  The text may have the deepest envelope, so whatever was written from the wire can be read back.
  A user's value in it is held to its own limit when it is encoded.
  """
  @spec from_json(binary()) :: result(term())
  def from_json(text), do: result(Native.decode_json(text))

  defp result({:ok, _value} = ok), do: ok

  defp result({:error, {kind, message, _stack}}),
    do: {:error, %RuntimeError{kind: kind, message: message}}

  defp unwrap!({:ok, value}), do: value
  defp unwrap!({:error, error}), do: raise(error)
end

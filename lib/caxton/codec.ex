defmodule Caxton.Sandbox.Bytes do
  @moduledoc false
  # Marks a binary that a guest sees as a `Uint8Array`.

  defstruct [:data]

  @type t :: %__MODULE__{data: binary()}
end

defmodule Caxton.Codec do
  @moduledoc false
  # Values in the form that guests read, converted on whichever scheduler suits their size.

  alias Caxton.{Native, RuntimeError}

  @unlimited 2 ** 62

  @doc "`root` is what errors call the term, and its outer `envelope` levels do not count as nesting."
  @spec encode(term(), String.t(), non_neg_integer(), pos_integer()) ::
          {:ok, binary()} | {:error, RuntimeError.t()}
  def encode(term, root, envelope \\ 0, limit \\ @unlimited) do
    result(
      with :slow <- Native.encode(term, root, envelope, limit),
           do: Native.encode_slow(term, root, envelope, limit)
    )
  end

  @doc "For terms that are known to be data."
  @spec encode!(term()) :: binary()
  def encode!(term), do: term |> encode("value", 4) |> unwrap!()

  @doc "The list of values that are encoded already."
  @spec list([binary()]) :: binary()
  def list(wires), do: IO.iodata_to_binary([0x9F, wires, 0xFF])

  @doc "The map of keys and values that are encoded already, in their order."
  @spec pairs(iodata()) :: binary()
  def pairs(wires), do: IO.iodata_to_binary([0xBF, wires, 0xFF])

  @spec empty_map() :: binary()
  def empty_map, do: <<0xBF, 0xFF>>

  @spec decode(binary()) :: {:ok, term()} | {:error, RuntimeError.t()}
  def decode(wire), do: result(with :slow <- Native.decode(wire), do: Native.decode_slow(wire))

  @spec decode!(binary()) :: term()
  def decode!(wire), do: wire |> decode() |> unwrap!()

  @doc "The term as a guest would give it back: string keys, and strings for atoms and dates."
  @spec normalize(term(), String.t()) :: {:ok, term()} | {:error, RuntimeError.t()}
  def normalize(term, root), do: with({:ok, wire} <- encode(term, root), do: decode(wire))

  @spec to_json(term()) :: {:ok, binary()} | {:error, RuntimeError.t()}
  def to_json(term),
    do: with({:ok, wire} <- encode(term, "value"), do: {:ok, Native.to_json(wire)})

  @spec from_json(binary()) :: {:ok, term()} | {:error, RuntimeError.t()}
  def from_json(text), do: result(Native.decode_json(text))

  defp result({:error, {kind, message, _stack}}),
    do: {:error, %RuntimeError{kind: kind, message: message}}

  defp result(ok), do: ok

  defp unwrap!({:ok, value}), do: value
  defp unwrap!({:error, error}), do: raise(error)
end

defmodule Caxton.FIPA.Syntax do
  @moduledoc false
  # The parsers and writers of native/caxton_fipa take and return their data as JSON. This module
  # converts that JSON, and their errors.

  alias Caxton.{Codec, DecodeError, Native}

  @doc "Decodes the result of a parser."
  @spec read(Native.read()) :: {:ok, term()} | {:error, DecodeError.t()}
  def read({:error, {position, detail}}),
    do: {:error, %DecodeError{position: position, detail: detail}}

  def read({:ok, json}) do
    case Codec.from_json(json) do
      {:ok, data} -> {:ok, data}
      {:error, error} -> {:error, %DecodeError{position: 0, detail: error.message}}
    end
  end

  @doc "Passes data to a writer. `root` is the data's name in an error."
  @spec write(term(), String.t(), (binary() -> Native.written())) ::
          {:ok, binary()} | {:error, String.t()}
  def write(data, root, writer) do
    case Codec.encode(data, root) do
      {:ok, wire} -> writer.(Native.to_json(wire))
      {:error, error} -> {:error, error.message}
    end
  end
end

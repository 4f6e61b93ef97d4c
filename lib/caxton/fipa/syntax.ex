defmodule Caxton.FIPA.Syntax do
  @moduledoc false
  # Calls native/caxton_fipa, whose data crosses as JSON.

  alias Caxton.{Codec, DecodeError}

  @spec read(Caxton.Native.read()) :: {:ok, term()} | {:error, DecodeError.t()}
  def read({:error, {position, detail}}),
    do: {:error, %DecodeError{position: position, detail: detail}}

  def read({:ok, json}) do
    with {:error, error} <- Codec.from_json(json),
         do: {:error, %DecodeError{position: 0, detail: error.message}}
  end

  @doc "`root` is what an error calls the data."
  @spec write(term(), String.t(), (binary() -> Caxton.Native.written())) ::
          {:ok, binary()} | {:error, String.t()}
  def write(data, root, writer) do
    case Codec.encode(data, root) do
      {:ok, wire} -> writer.(Caxton.Native.to_json(wire))
      {:error, error} -> {:error, error.message}
    end
  end
end

defmodule Caxton.Codec.Bytes do
  @moduledoc false
  # Marks a binary that a guest sees as a `Uint8Array`. The NIF knows this struct by its name.

  defstruct [:data]

  @type t :: %__MODULE__{data: binary()}
end

defmodule Caxton.DecodeError do
  @moduledoc """
  FIPA text could not be parsed. `position` is the offset of the error, in bytes from 0.
  """

  defexception [:position, :detail]

  @type t :: %__MODULE__{position: non_neg_integer(), detail: String.t()}

  @impl true
  def message(error), do: "at byte #{error.position}, #{error.detail}"
end

defmodule Caxton.CompileError do
  @moduledoc """
  The source could not be compiled.

  `line` and `column` count from 1. They are `nil` when the error has no single position.
  """

  defexception [:message, :line, :column]

  @type t :: %__MODULE__{
          message: String.t(),
          line: pos_integer() | nil,
          column: pos_integer() | nil
        }

  @impl true
  def message(%{line: nil, message: message}), do: message
  def message(error), do: "#{error.message} (line #{error.line})"
end

defmodule Caxton.Sandbox.Syntax do
  @moduledoc false
  # Makes a `CompileError` of the engine's syntax error.

  alias Caxton.CompileError

  @type fault :: %{:message => String.t(), :stack => String.t() | nil, optional(atom()) => term()}

  @spec locate(fault(), String.t()) :: CompileError.t()
  def locate(fault, source) do
    message = String.replace(fault.message, "caxton:caxton.js", "caxton") <> hint(source)

    case Regex.run(~r/main\.js:(\d+):(\d+)/, fault.stack || "") do
      [_frame, line, column] ->
        line = String.to_integer(line)
        column = in_characters(source, line, String.to_integer(column))
        %CompileError{message: message, line: line, column: column}

      nil ->
        %CompileError{message: message}
    end
  end

  defp hint(source) do
    if String.contains?(source, <<0>>) do
      "; the source has NUL bytes, and may not be text"
    else
      ""
    end
  end

  # QuickJS counts a syntax error's column in bytes.
  defp in_characters(source, line, column) do
    text = source |> String.splitter("\n") |> Enum.at(line - 1, "")
    before = binary_part(text, 0, min(max(column - 1, 0), byte_size(text)))
    for <<byte <- before>>, byte not in 0x80..0xBF, reduce: 1, do: (count -> count + 1)
  end
end

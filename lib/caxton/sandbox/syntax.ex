defmodule Caxton.Sandbox.Syntax do
  @moduledoc false
  # Finds where a syntax error is. QuickJS knows its line, but mostly gives the column as 1.

  alias Caxton.CompileError

  @type fault :: %{:message => String.t(), :stack => String.t() | nil, optional(atom()) => term()}

  # Finding the column parses the source a dozen times, so larger source keeps QuickJS's column.
  @largest_searched 64 * 1024

  @doc "`load` parses other source in the way that gave `fault`."
  @spec locate(fault(), String.t(), (String.t() -> term())) :: CompileError.t()
  def locate(fault, source, load) do
    message = String.replace(fault.message, "caxton:caxton.js", "caxton") <> hint(source)

    case Regex.run(~r/main\.js:(\d+):(\d+)/, fault.stack || "") do
      [_frame, line, column] ->
        line = String.to_integer(line)
        column = find_column(source, line, fault.message, load) || String.to_integer(column)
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

  defp find_column(source, _line, _message, _load) when byte_size(source) > @largest_searched do
    nil
  end

  # The column is the length of the shortest start of the line that fails in the same way.
  defp find_column(source, line, message, load) do
    {lines_before, rest} = source |> String.split("\n") |> Enum.split(line - 1)
    characters = rest |> List.first("") |> String.codepoints()

    fails? = fn length ->
      shortened = shorten(lines_before, Enum.take(characters, length))
      same_error?(load.(shortened), message, line)
    end

    if characters != [] and fails?.(length(characters)) do
      bisect(1, length(characters), fails?)
    end
  end

  # The stray character at the end makes sure that the shortened source cannot run.
  defp shorten(lines_before, characters) do
    IO.iodata_to_binary([Enum.map(lines_before, &[&1, ?\n]), characters, "\n\u0001"])
  end

  defp same_error?({:error, %{message: message, stack: stack}}, message, line) do
    is_binary(stack) and String.contains?(stack, "main.js:#{line}:")
  end

  defp same_error?(_other, _message, _line), do: false

  defp bisect(low, low, _fails?), do: low

  defp bisect(low, high, fails?) do
    middle = div(low + high, 2)
    if fails?.(middle), do: bisect(low, middle, fails?), else: bisect(middle + 1, high, fails?)
  end
end

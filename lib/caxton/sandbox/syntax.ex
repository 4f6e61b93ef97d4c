defmodule Caxton.Sandbox.Syntax do
  @moduledoc false
  # Places a syntax error. QuickJS knows its line, but mostly gives the column as 1.

  alias Caxton.CompileError

  # Finding the column parses the source a dozen times.
  @largest_searched 64 * 1024

  @spec locate(
          %{:message => String.t(), :stack => String.t() | nil, optional(atom()) => term()},
          String.t(),
          (String.t() -> term())
        ) :: CompileError.t()
  def locate(error, source, load) do
    hint =
      if :binary.match(source, <<0>>) == :nomatch,
        do: "",
        else: "; the source has NUL bytes, and may not be text"

    located = %CompileError{
      message: String.replace(error.message, "caxton:caxton.js", "caxton") <> hint
    }

    case Regex.run(~r/main\.js:(\d+):(\d+)/, error.stack || "", capture: :all_but_first) do
      nil ->
        located

      place ->
        [line, column] = Enum.map(place, &String.to_integer/1)

        %{
          located
          | line: line,
            column:
              (byte_size(source) <= @largest_searched && column(source, line, error, load)) ||
                column
        }
    end
  end

  # The shortest start of the line that fails in the same way. A stray character ends each, so that none can run.
  defp column(source, line, %{message: message}, load) do
    {before, rest} = source |> String.split("\n") |> Enum.split(line - 1)
    characters = String.codepoints(List.first(rest) || "")

    start = fn length ->
      IO.iodata_to_binary([
        Enum.map(before, &[&1, ?\n]),
        Enum.take(characters, length),
        "\n\u0001"
      ])
    end

    fails? = fn length ->
      with {:error, %{message: ^message, stack: stack}} <- load.(start.(length)) do
        "#{stack}" =~ "main.js:#{line}:"
      else
        _ -> false
      end
    end

    if characters != [] and fails?.(length(characters)), do: search(1, length(characters), fails?)
  end

  defp search(low, low, _fails?), do: low

  defp search(low, high, fails?) do
    middle = div(low + high, 2)
    if fails?.(middle), do: search(low, middle, fails?), else: search(middle + 1, high, fails?)
  end
end

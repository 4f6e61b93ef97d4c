defmodule Caxton.Sandbox.Fence do
  @moduledoc false
  # Finds the code in a Markdown fence. Empty lines stand for what came before it.

  @typed ~w(ts typescript)
  @languages ["", "js", "javascript", "mjs", "cjs", "node" | @typed]
  # No cap covers this search, so it gives up after this many fences of other languages.
  @max_skipped 20

  @doc "With `:whole`, the text begins with the fence. The boolean says that it names TypeScript."
  @spec find(String.t()) :: {:whole | :amid_text, String.t(), boolean()} | :none
  def find(text) do
    if String.contains?(text, ["```", "~~~"]),
      do: find(with_line_feeds(text), 0, @max_skipped),
      else: :none
  end

  # Some editors end a line with a carriage return alone.
  defp with_line_feeds(text) do
    if String.contains?(text, "\n"), do: text, else: String.replace(text, "\r", "\n")
  end

  defp find(text, offset, skips_left) do
    opening = ~r/^[ \t]*+(`{3,9}+|~{3,9}+)[ \t]*+([\w+#-]{0,20})[^`\n]*+\n/m

    case Regex.run(opening, text, return: :index, offset: offset) do
      [{start, length}, {fence_at, fence_length}, {name_at, name_length}] ->
        language = String.downcase(binary_part(text, name_at, name_length))

        {code_end, next} =
          closing(text, binary_part(text, fence_at, fence_length), start + length)

        cond do
          language in @languages -> found(text, start, {start + length, code_end}, language)
          skips_left > 0 -> find(text, next, skips_left - 1)
          true -> :none
        end

      nil ->
        :none
    end
  end

  # Returns where the closing line starts and ends. A model's answer may be cut off before it.
  defp closing(text, fence, offset) do
    case Regex.run(~r/^[ \t]*+#{fence}[ \t\r]*+$/m, text, return: :index, offset: offset) do
      [{start, length}] -> {start, start + length}
      nil -> {byte_size(text), byte_size(text)}
    end
  end

  defp found(text, fence_start, {code_start, code_end}, language) do
    before = binary_part(text, 0, fence_start)
    line_breaks = for <<byte <- before>>, byte == ?\n, into: "\n", do: "\n"
    place = if String.trim_leading(before) == "", do: :whole, else: :amid_text

    {place, line_breaks <> binary_part(text, code_start, code_end - code_start),
     language in @typed}
  end
end

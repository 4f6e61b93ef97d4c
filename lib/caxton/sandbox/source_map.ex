defmodule Caxton.Sandbox.SourceMap do
  @moduledoc false
  # Rewrites a stack by the inline source map at the end of a bundle. The map comes from the
  # guest, so one that is wrong in any way leaves the stack as it was.

  import Bitwise

  alias Caxton.Codec

  # A position in the mappings: a place in the bundle, and the place in a source that it came
  # from. All of them count from 0.
  defstruct line: 0, column: 0, source: 0, source_line: 0, source_column: 0

  @marker "\n//# sourceMappingURL=data:application/json;base64,"
  # Reading a map is the host's work, which no cap covers.
  @max_bytes 4 * 1024 * 1024
  @max_name_bytes 1024
  @digits ~c"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
          |> Enum.with_index()
          |> Map.new()

  @spec translate(String.t() | nil, binary()) :: String.t() | nil
  def translate(nil, _source), do: nil

  def translate(stack, source) do
    case read_map(source) do
      {:ok, %{"sources" => [_ | _] = names, "mappings" => mappings}} when is_binary(mappings) ->
        rewrite(stack, names, mappings)

      _absent_or_damaged ->
        stack
    end
  end

  defp read_map(source) do
    case :binary.split(source, @marker) do
      [_code, rest] -> rest |> :binary.split("\n") |> hd() |> decode_map()
      [_has_none] -> :error
    end
  end

  defp decode_map(encoded) when byte_size(encoded) > @max_bytes, do: :error

  defp decode_map(encoded) do
    with {:ok, json} <- Base.decode64(String.trim_trailing(encoded)), do: Codec.from_json(json)
  end

  defp rewrite(stack, names, mappings) do
    pattern = ~r/main\.js:(\d{1,9}):(\d{1,9})/

    wanted =
      pattern
      |> Regex.scan(stack)
      |> Enum.group_by(fn [_, line, _] -> index(line) end, fn [_, _, column] -> index(column) end)

    found = walk(mappings, %__MODULE__{}, wanted, %{})

    Regex.replace(pattern, stack, fn frame, line, column ->
      describe(found[{index(line), index(column)}], names) || frame
    end)
  end

  defp index(ordinal), do: String.to_integer(ordinal) - 1

  defp describe(nil, _names), do: nil

  defp describe(position, names) do
    name = Enum.at(names, position.source)

    if is_binary(name) and byte_size(name) <= @max_name_bytes do
      "#{name}:#{position.source_line + 1}:#{position.source_column + 1}"
    end
  end

  # `wanted` has the stack's columns by their line. For each, this finds the last segment of that
  # line which begins at or before it. A segment's numbers are relative to those of the one
  # before.
  defp walk(";" <> rest, position, wanted, found) do
    walk(rest, %{position | line: position.line + 1, column: 0}, wanted, found)
  end

  defp walk("," <> rest, position, wanted, found), do: walk(rest, position, wanted, found)

  defp walk(mappings, position, wanted, found) do
    case read_segment(mappings, 0, 0, []) do
      {[column, source, source_line, source_column | _name], rest} ->
        position = %{
          position
          | column: position.column + column,
            source: position.source + source,
            source_line: position.source_line + source_line,
            source_column: position.source_column + source_column
        }

        walk(rest, position, wanted, note_matches(found, position, wanted))

      {[column], rest} ->
        walk(rest, %{position | column: position.column + column}, wanted, found)

      _end_or_damaged ->
        found
    end
  end

  defp note_matches(found, position, wanted) do
    for column <- Map.get(wanted, position.line, []), column >= position.column, into: found do
      {{position.line, column}, position}
    end
  end

  # A segment is up to five numbers. Each Base64 digit has five bits of a number, and a sixth bit
  # that says that more digits follow.
  defp read_segment(<<char, rest::binary>>, value, shift, numbers)
       when is_map_key(@digits, char) and shift < 35 and length(numbers) < 5 do
    digit = @digits[char]
    value = value + ((digit &&& 31) <<< shift)

    if digit >= 32 do
      read_segment(rest, value, shift + 5, numbers)
    else
      read_segment(rest, 0, 0, [signed(value) | numbers])
    end
  end

  defp read_segment(rest, _value, _shift, numbers), do: {Enum.reverse(numbers), rest}

  # The lowest bit is the sign.
  defp signed(value) when (value &&& 1) == 1, do: -(value >>> 1)
  defp signed(value), do: value >>> 1
end

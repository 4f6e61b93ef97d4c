defmodule Caxton.Sandbox.SourceMap do
  @moduledoc false
  # Rewrites a stack by the inline source map that ends a bundle. The map is the guest's, so one that is wrong in any
  # way leaves the stack as it was.

  import Bitwise

  alias Caxton.Codec

  @marker "\n//# sourceMappingURL=data:application/json;base64,"
  # Reading a map is the host's work, which no cap covers.
  @max_bytes 4 * 1024 * 1024
  @digits Map.new(
            Enum.with_index(~c"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/")
          )

  @spec translate(String.t() | nil, binary()) :: String.t() | nil
  def translate(stack, source) do
    with true <- is_binary(stack),
         [_code, encoded] when byte_size(encoded) <= @max_bytes <- :binary.split(source, @marker),
         {:ok, json} <- Base.decode64(String.trim_trailing(encoded)),
         {:ok, %{"sources" => [_ | _] = names, "mappings" => mappings}} when is_binary(mappings) <-
           Codec.from_json(json) do
      wanted =
        for [_, line, column] <- Regex.scan(frame(), stack), do: {index(line), index(column)}

      found =
        walk(mappings, 0, {0, 0, 0, 0}, Enum.group_by(wanted, &elem(&1, 0), &elem(&1, 1)), %{})

      Regex.replace(frame(), stack, &(place(found[{index(&2), index(&3)}], names) || &1))
    else
      _ -> stack
    end
  end

  defp frame, do: ~r/main\.js:(\d{1,9}):(\d{1,9})/
  defp index(ordinal), do: String.to_integer(ordinal) - 1

  defp place({_generated, source, line, column}, names) do
    name = Enum.at(names, source)
    if is_binary(name) and byte_size(name) <= 1024, do: "#{name}:#{line + 1}:#{column + 1}"
  end

  defp place(nil, _names), do: nil

  # `at` is {generated column, source, line, column}, and each segment moves it.
  defp walk(";" <> rest, line, at, wanted, found),
    do: walk(rest, line + 1, put_elem(at, 0, 0), wanted, found)

  defp walk("," <> rest, line, at, wanted, found), do: walk(rest, line, at, wanted, found)

  defp walk(mappings, line, {generated, source, row, column} = at, wanted, found) do
    case numbers(mappings, 0, 0, []) do
      {[a, b, c, d | _name], rest} ->
        at = {generated + a, source + b, row + c, column + d}

        found =
          for target <- Map.get(wanted, line, []),
              target >= generated + a,
              into: found,
              do: {{line, target}, at}

        walk(rest, line, at, wanted, found)

      {[a], rest} ->
        walk(rest, line, put_elem(at, 0, generated + a), wanted, found)

      _end ->
        found
    end
  end

  # Base64 digits of five bits each, with a sixth that says more follow. The lowest bit of all is the sign.
  defp numbers(<<char, rest::binary>>, value, shift, read)
       when is_map_key(@digits, char) and shift < 35 and length(read) < 5 do
    digit = @digits[char]
    value = value + ((digit &&& 31) <<< shift)

    if digit >= 32,
      do: numbers(rest, value, shift + 5, read),
      else: numbers(rest, 0, 0, [(1 - 2 * (value &&& 1)) * (value >>> 1) | read])
  end

  defp numbers(rest, _value, _shift, read), do: {Enum.reverse(read), rest}
end

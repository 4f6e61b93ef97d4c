defmodule Caxton.Sandbox.Secrets.Masking do
  @moduledoc false
  # Finds and replaces secrets in text.
  #
  # Each secret is searched for alone. To search for a list of patterns, `:binary` first builds an
  # automaton of about 2 KiB for each byte of them, which costs far more than all the searches.

  @spec redact(binary(), [binary()]) :: binary()
  def redact(text, secrets), do: replace(text, secrets, fn _length -> "[secret]" end)

  @doc "Replaces each byte of a secret with a star."
  @spec overwrite(binary(), [binary()]) :: binary()
  def overwrite(bytes, secrets), do: replace(bytes, secrets, &:binary.copy("*", &1))

  @doc "Applies `redact/2` to every binary inside a term."
  @spec redact_term(term, [binary()]) :: term when term: term()
  def redact_term(term, []), do: term

  def redact_term(term, secrets) do
    # The external format has the bytes of every binary, so one search rules a secret out of all.
    bytes = :erlang.term_to_binary(term)

    case Enum.filter(secrets, &(matches(bytes, &1) != [])) do
      [] -> term
      present -> walk(term, present)
    end
  end

  defp walk(text, secrets) when is_binary(text), do: redact(text, secrets)
  defp walk([head | tail], secrets), do: [walk(head, secrets) | walk(tail, secrets)]

  defp walk(tuple, secrets) when is_tuple(tuple) do
    tuple |> Tuple.to_list() |> walk(secrets) |> List.to_tuple()
  end

  defp walk(map, secrets) when is_map(map), do: map |> Map.to_list() |> walk(secrets) |> Map.new()
  defp walk(other, _secrets), do: other

  defp replace(text, secrets, replacement) do
    case Enum.flat_map(secrets, &matches(text, &1)) do
      [] -> text
      found -> found |> Enum.sort() |> splice(text, 0, replacement) |> IO.iodata_to_binary()
    end
  end

  defp matches(text, secret) when byte_size(secret) > byte_size(text), do: []
  defp matches(text, secret), do: :binary.matches(text, secret)

  # Secrets that overlap are replaced as one, so that no part of either is left.
  defp splice([{start, length}, {next, next_length} | rest], text, from, replacement)
       when next < start + length do
    splice([{start, max(length, next + next_length - start)} | rest], text, from, replacement)
  end

  defp splice([{start, length} | rest], text, from, replacement) do
    before = binary_part(text, from, start - from)
    [before, replacement.(length) | splice(rest, text, start + length, replacement)]
  end

  defp splice([], text, from, _replacement), do: [binary_part(text, from, byte_size(text) - from)]
end

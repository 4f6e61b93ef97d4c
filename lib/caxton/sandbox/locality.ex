defmodule Caxton.Sandbox.Locality do
  @moduledoc false
  # Validates the options `locale:` and `time_zone:`, against the data in the NIF.

  alias Caxton.Native

  @max_bytes 256

  @spec locale(term()) :: {:ok, String.t() | nil} | {:error, String.t()}
  def locale(tag) do
    expected = ~s(a language tag for which there is data, such as "de-DE")
    check(tag, expected, &Native.known_locality?(&1, nil))
  end

  @spec time_zone(term()) :: {:ok, String.t() | nil} | {:error, String.t()}
  def time_zone(name) do
    check(name, ~s(an IANA time zone, such as "Europe/Paris"), &Native.known_locality?(nil, &1))
  end

  defp check(nil, _expected, _known?), do: {:ok, nil}

  defp check(text, expected, known?) do
    if is_binary(text) and byte_size(text) <= @max_bytes and String.valid?(text) and known?.(text) do
      {:ok, text}
    else
      {:error, expected}
    end
  end
end

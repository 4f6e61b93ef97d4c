defmodule Caxton.Sandbox.Fence do
  @moduledoc false
  # Finds the code in a Markdown fence. Empty lines stand for what came before it.

  @typed ~w(ts typescript)
  @languages ["", "js", "javascript", "mjs", "cjs", "node" | @typed]

  @doc "With `:whole`, the text begins with the fence. The boolean says that it names TypeScript."
  @spec find(String.t()) :: {:whole | :amid_text, String.t(), boolean()} | :none
  def find(text) do
    if String.contains?(text, ["```", "~~~"]) do
      text
      |> String.splitter("\n")
      |> Enum.reduce_while({:before, 0, :whole}, &step/2)
      |> result()
    else
      :none
    end
  end

  defp step(line, {:before, count, place}) do
    case opening(String.trim(line)) do
      {fence, language} when language in @languages ->
        {:cont, {:inside, fence, [String.duplicate("\n", count + 1)], place, language in @typed}}

      {fence, _other_language} ->
        {:cont, {:skipping, fence, count + 1}}

      :blank ->
        {:cont, {:before, count + 1, place}}

      :text ->
        {:cont, {:before, count + 1, :amid_text}}
    end
  end

  defp step(line, {:skipping, fence, count}) do
    if closes?(line, fence) do
      {:cont, {:before, count + 1, :amid_text}}
    else
      {:cont, {:skipping, fence, count + 1}}
    end
  end

  defp step(line, {:inside, fence, code, place, typed?} = state) do
    if closes?(line, fence) do
      {:halt, state}
    else
      {:cont, {:inside, fence, [code, line, ?\n], place, typed?}}
    end
  end

  defp opening(""), do: :blank

  defp opening(<<mark, mark, mark, _::binary>> = line) when mark in ~c"`~" do
    info = String.trim_leading(line, <<mark>>)
    language = info |> String.split() |> List.first("") |> String.downcase(:ascii)
    {binary_part(line, 0, byte_size(line) - byte_size(info)), language}
  end

  defp opening(_line), do: :text

  defp closes?(line, fence), do: match?({^fence, ""}, opening(String.trim(line)))

  # A model's answer may be cut off before its closing fence.
  defp result({:inside, _fence, code, place, typed?}),
    do: {place, IO.iodata_to_binary(code), typed?}

  defp result(_no_code), do: :none
end

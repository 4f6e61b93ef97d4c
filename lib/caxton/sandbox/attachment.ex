defmodule Caxton.Sandbox.Attachment do
  @moduledoc false
  # Adds a last line to source, which tells the engine its form and gives it the shared modules that
  # it imports. native/caxton_engine/src/attachment.rs reads that line.
  #
  # A compiled module so stays one text, which can be stored or moved and then runs on any runtime.

  alias Caxton.{Codec, Native, Options}

  @type form :: :module | :snippet
  @type modules :: %{optional(String.t()) => %{text: String.t(), commonjs: boolean()}}

  @expected "a map of package names, such as \"lodash\" or \"@acme/rules\", to JavaScript source"

  @spec validate_modules(term()) :: {:ok, modules()} | {:error, String.t()}
  def validate_modules(given) do
    case Options.cast({:named, {:custom, __MODULE__, :validate_source}}, given) do
      {:ok, modules} ->
        if Enum.all?(Map.keys(modules), &name?/1), do: {:ok, modules}, else: {:error, @expected}

      {:error, _expected} ->
        {:error, @expected}
    end
  end

  @spec validate_source(term()) :: {:ok, map()} | {:error, String.t()}
  def validate_source(source) when is_binary(source) do
    with {:ok, {text, _id}} <- Native.read_source_slow(source) do
      export =
        ~r/(?:^|[;}])\s*export(?:\s*[{*]|\s+(?:default|const|let|var|async|function|class)\b)/m

      {:ok, %{text: text, commonjs: not Regex.match?(export, text)}}
    end
  end

  def validate_source(_other), do: {:error, "source"}

  defp name?(name) do
    name not in ["caxton", "main.js", "require", "shared"] and name =~ ~r/\A@?\w[\w.\/-]*\z/
  end

  @spec add(String.t(), form(), modules()) :: String.t()
  def add(text, form, offered) do
    case imported([text], offered, %{}) do
      none when map_size(none) == 0 and form == :module -> text
      none when map_size(none) == 0 -> text <> ~s(\n//# caxton={"modules":{},"snippet":true})
      modules -> text <> "\n//# caxton=" <> json(%{modules: modules, snippet: form == :snippet})
    end
  end

  defp json(data), do: Native.to_json(Codec.encode!(data))

  defp imported([], _offered, found), do: found
  defp imported(_texts, offered, found) when map_size(offered) == 0, do: found

  # Any quoted name counts. A false match costs only the time and the memory to load that module.
  defp imported([text | rest], offered, found) do
    {new, others} = Map.split(offered, Enum.filter(Map.keys(offered), &imports?(text, &1)))
    imported(rest ++ Enum.map(Map.values(new), & &1.text), others, Map.merge(found, new))
  end

  defp imports?(text, name), do: String.contains?(text, [~s("#{name}"), "'#{name}'"])
end

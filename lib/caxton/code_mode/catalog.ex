defmodule Caxton.CodeMode.Catalog do
  @moduledoc false
  # The two tools by which a model's code finds its way among many others.

  alias Caxton.Options
  alias Caxton.Sandbox.Tools
  alias Caxton.Tool.Declarations

  @max_results 20
  @max_words 20
  @max_query 1_000

  @doc "Returns the text that introduces the two tools, and the tools."
  @spec new(Tools.t()) :: {String.t(), [{String.t(), term()}]}
  def new(tools) do
    {search, describe} = {free_name("search", tools), free_name("describe", tools)}

    index =
      for {name, {_fun, _schema, about}} <- Enum.sort(tools) do
        {String.downcase("#{name} #{about.description}"),
         %{name: name, description: about.description}}
      end

    listing = """
    There are #{map_size(tools)} tools. First find those that you need, and read their declarations:

    declare const tools: {
      /** Finds tools by the words in their names and descriptions, the best match first. */
      #{search}(query: string): Promise<Array<{ name: string; description: string | null }>>;
      /** Gives the TypeScript declarations of these tools. */
      #{describe}(names: string | string[]): Promise<string>;
    };
    """

    {listing, [{search, &search(index, &1)}, {describe, &describe(tools, &1)}]}
  end

  defp free_name(name, tools) when is_map_key(tools, name), do: free_name(name <> "_tools", tools)
  defp free_name(name, _tools), do: name

  defp search(index, %{"query" => query}), do: search(index, query)

  defp search(index, query) when is_binary(query) and byte_size(query) <= @max_query do
    words = query |> String.downcase() |> String.split() |> Enum.take(@max_words)

    scored =
      for {text, tool} <- index,
          score = Enum.count(words, &String.contains?(text, &1)),
          score > 0 or words == [],
          do: {-score, tool}

    for {_score, tool} <- Enum.take(List.keysort(scored, 0), @max_results), do: tool
  end

  defp search(_index, _query), do: {:error, "give a query of at most #{@max_query} bytes"}

  defp describe(tools, %{"name" => name}), do: describe(tools, name)

  defp describe(tools, names) do
    names = List.wrap(names)

    case Enum.reject(names, &is_map_key(tools, &1)) do
      [] -> Declarations.all(Map.take(tools, names))
      [unknown | _] -> {:error, "there is no tool #{Options.show(unknown)}; search for it first"}
    end
  end
end

defmodule Caxton.Tool.Declarations do
  @moduledoc false
  # Writes tools as TypeScript. What a JSON Schema says and a type cannot is left out.

  alias Caxton.Codec
  alias Caxton.Sandbox.Tools

  # A type is written out in place, so references stop here and do not multiply without end.
  @max_references 4

  @spec all(Tools.t()) :: String.t()
  def all(tools) do
    methods = for {name, {_fun, _schema, about}} <- Enum.sort(tools), do: method(name, about)
    "declare const tools: {\n#{methods}};\n"
  end

  defp method(name, about) do
    {args, result} = {normalize(about.schema), normalize(about.output_schema)}
    optional = if needs_argument?(args), do: "", else: "?"
    # Without its quotes, `new(…)` would declare a constructor.
    name = if name == "new", do: literal(name), else: key(name)
    signature = "(args#{optional}: #{root_type(args)}): Promise<#{root_type(result)}>"
    "#{comment(about.description, "  ")}  #{name}#{signature};\n"
  end

  defp normalize(schema), do: Codec.decode!(Codec.encode!(schema))

  defp needs_argument?(%{"type" => "object"} = schema), do: Map.get(schema, "required", []) != []
  defp needs_argument?(schema), do: is_map(schema)

  defp root_type(schema), do: type(schema, %{root: schema, indent: "  ", references: []})

  defp type(false, _at), do: "never"

  defp type(%{"$ref" => "#" <> pointer}, at) do
    if pointer in at.references or length(at.references) >= @max_references do
      "unknown"
    else
      type(follow(at.root, pointer), %{at | references: [pointer | at.references]})
    end
  end

  defp type(%{"const" => value}, _at), do: literal(value)
  defp type(%{"enum" => [_ | _] = values}, _at), do: Enum.map_join(values, " | ", &literal/1)

  defp type(%{"type" => [_ | _] = types} = schema, at) do
    Enum.map_join(types, " | ", &type(%{schema | "type" => &1}, at))
  end

  defp type(%{"type" => "integer"}, _at), do: "number"
  defp type(%{"type" => name}, _at) when name in ~w(string number boolean null), do: name
  defp type(%{"properties" => %{}, "type" => "object"} = schema, at), do: object(schema, at)
  defp type(%{"anyOf" => [_ | _] = all}, at), do: Enum.map_join(all, " | ", &type(&1, at))
  defp type(%{"oneOf" => [_ | _] = all}, at), do: Enum.map_join(all, " | ", &type(&1, at))
  defp type(%{"allOf" => [_ | _] = all}, at), do: Enum.map_join(all, " & ", &"(#{type(&1, at)})")
  defp type(%{"prefixItems" => items}, at), do: tuple(items, at)
  defp type(%{"items" => items}, at) when is_list(items), do: tuple(items, at)
  defp type(%{"type" => "array"} = schema, at), do: array(type(schema["items"], at))
  defp type(%{"properties" => %{}} = schema, at), do: object(schema, at)

  defp type(%{"type" => "object"} = schema, at) do
    "Record<string, #{type(schema["additionalProperties"], at)}>"
  end

  defp type(_anything, _at), do: "unknown"

  defp tuple(items, at), do: "[#{Enum.map_join(items, ", ", &type(&1, at))}]"
  defp array(item), do: if(item =~ ~r/\A\w+\z/, do: item <> "[]", else: "Array<#{item}>")

  defp object(schema, at) do
    inner = %{at | indent: at.indent <> "  "}

    fields =
      for {name, field} <- Enum.sort(schema["properties"]) do
        optional = if name in List.wrap(schema["required"]), do: "", else: "?"
        description = if is_map(field), do: field["description"]
        line = "#{inner.indent}#{key(name)}#{optional}: #{type(field, inner)};\n"
        comment(description, inner.indent) <> line
      end

    "{\n#{fields}#{at.indent}}"
  end

  defp follow(root, pointer) do
    for step <- String.split(pointer, "/", trim: true), reduce: root do
      %{} = schema -> schema[step |> String.replace("~1", "/") |> String.replace("~0", "~")]
      _no_object -> nil
    end
  end

  defp key(name), do: if(name =~ ~r/\A[a-zA-Z_$][a-zA-Z0-9_$]*\z/, do: name, else: literal(name))

  defp literal(value) do
    {:ok, json} = Codec.to_json(value)
    json
  end

  defp comment(text, indent) when is_binary(text) do
    "#{indent}/** #{text |> String.split() |> Enum.join(" ") |> String.replace("*/", "*\\/")} */\n"
  end

  defp comment(_none, _indent), do: ""
end

defmodule Caxton.FIPA.Frames do
  @moduledoc false
  # Between SL's plain data and the form that an ontology's schemas describe. JADE's names match in any letter case.

  alias Caxton.{Codec, Ontology}
  alias Caxton.Message.Fields

  @spec from_sl(term(), Ontology.t() | nil) :: term()
  def from_sl(data, nil), do: data
  def from_sl(data, ontology), do: read(data, %{}, schemas(ontology))

  @spec to_sl(term(), Ontology.t() | nil) :: term()
  def to_sl(data, nil), do: data

  def to_sl(data, ontology) do
    with {:ok, data} <- Codec.normalize(data, "content") do
      write(data, %{}, schemas(ontology))
    else
      _refused_later -> data
    end
  end

  @spec action?(term(), Ontology.t()) :: boolean()
  def action?(%{"@type" => name}, ontology),
    do: match?({_name, %{"x-sl" => "action"}}, schemas(ontology)[fold(name)])

  def action?(_data, _ontology), do: false

  defp schemas(ontology) do
    {:ok, schemas} = Codec.normalize(ontology.schemas, "schemas")
    for {name, %{} = schema} <- schemas, into: %{}, do: {fold(name), {name, schema}}
  end

  defp read(%{"@date" => iso}, _schema, _all), do: iso

  defp read(list, schema, all) when is_list(list),
    do: Enum.map(list, &read(&1, part(follow(schema, all)["items"]), all))

  defp read(%{"@type" => symbol} = frame, _schema, all) do
    {name, schema} = Map.get(all, fold(symbol), {nil, %{}})
    properties = part(schema["properties"])
    spelled = Map.new(Map.keys(properties), &{fold(&1), &1})

    slots =
      for {key, value} <- named(Map.delete(frame, "@type"), schema["x-sl"]),
          key = Map.get(spelled, fold(key), key),
          into: %{},
          do: {key, read(value, part(properties[key]), all)}

    if name && not own_type?(schema),
      do: Map.put(slots, "type", name),
      else: Map.put(slots, "@type", name || symbol)
  end

  defp read(value, schema, all) when is_number(value) or is_boolean(value),
    do: if(follow(schema, all)["type"] == "string", do: to_string(value), else: value)

  defp read(value, _schema, _all), do: value

  defp named(%{"@args" => values}, names) when length(values) <= length(names),
    do: Enum.zip(names, values)

  defp named(slots, _names), do: slots

  defp write(list, schema, all) when is_list(list) do
    schema = follow(schema, all)
    elements = Enum.map(list, &write(&1, part(schema["items"]), all))
    if schema["uniqueItems"] == true, do: %{"@type" => "set", "@args" => elements}, else: elements
  end

  defp write(%{} = object, expected, all) do
    referred = all[fold(expected["$ref"])]
    typed = if referred == nil or not own_type?(elem(referred, 1)), do: all[fold(object["type"])]

    case if(object["@type"], do: all[fold(object["@type"])], else: typed || referred) do
      nil ->
        Map.new(object, fn {key, value} -> {key, write(value, %{}, all)} end)

      {name, schema} ->
        slots = Map.drop(object, if(own_type?(schema), do: ["@type"], else: ["@type", "type"]))

        slots =
          Map.new(slots, fn {key, value} ->
            {key, write(value, part(part(schema["properties"])[key]), all)}
          end)

        Map.put(
          if(is_list(schema["x-sl"]),
            do: %{"@args" => Enum.map(schema["x-sl"], &slots[&1])},
            else: slots
          ),
          "@type",
          name
        )
    end
  end

  defp write(text, schema, all) when is_binary(text) do
    with "date-time" <- follow(schema, all)["format"],
         {:ok, moment} <- Fields.moment(text) do
      %{"@date" => moment}
    else
      _ -> text
    end
  end

  defp write(value, _schema, _all), do: value

  # Unless it only names the schema.
  defp own_type?(schema),
    do: match?(%{"type" => type} when not is_map_key(type, "const"), schema["properties"])

  defp follow(schema, all) do
    with {_name, referred} <- all[fold(schema["$ref"])] do
      referred
    else
      nil -> schema
    end
  end

  defp part(schema), do: if(is_map(schema), do: schema, else: %{})
  defp fold(name), do: is_binary(name) && String.downcase(name, :ascii)
end

defmodule Caxton.FIPA.Frames do
  @moduledoc false
  # Converts between SL's plain data and the form that an ontology's schemas describe. Names match
  # in any letter case, as they do in JADE.
  #
  # Throughout, `schema` is the JSON Schema expected for the value at hand, and `schemas` maps the
  # lower-case name of each of the ontology's schemas to `{name, schema}`.

  alias Caxton.{Codec, Ontology}
  alias Caxton.Message.Fields

  @spec from_sl(term(), Ontology.t() | nil) :: term()
  def from_sl(data, nil), do: data
  def from_sl(data, ontology), do: read(data, %{}, schemas(ontology))

  @doc "A term that is not data is returned as it is. Writing it as SL then reports the error."
  @spec to_sl(term(), Ontology.t() | nil) :: term()
  def to_sl(data, nil), do: data

  def to_sl(data, ontology) do
    case Codec.normalize(data, "content") do
      {:ok, normalized} -> write(normalized, %{}, schemas(ontology))
      {:error, _not_data} -> data
    end
  end

  @doc "Whether the ontology marks this frame as an action."
  @spec action?(term(), Ontology.t()) :: boolean()
  def action?(%{"@type" => name}, ontology),
    do: match?({_name, %{"x-sl" => "action"}}, find(schemas(ontology), name))

  def action?(_data, _ontology), do: false

  ## From SL

  defp read(%{"@date" => iso}, _schema, _schemas), do: iso

  defp read(list, schema, schemas) when is_list(list) do
    items = subschema(resolve(schema, schemas), "items")
    Enum.map(list, &read(&1, items, schemas))
  end

  defp read(%{"@type" => symbol} = frame, _schema, schemas) do
    case find(schemas, symbol) do
      {name, schema} -> frame |> read_slots(schema, schemas) |> Map.put(type_key(schema), name)
      nil -> frame |> read_slots(%{}, schemas) |> Map.put("@type", symbol)
    end
  end

  # SL does not quote a word that looks like a number, so only the schema says that it is text.
  defp read(value, schema, schemas) when is_number(value) or is_boolean(value) do
    if resolve(schema, schemas)["type"] == "string", do: to_string(value), else: value
  end

  defp read(value, _schema, _schemas), do: value

  defp read_slots(frame, schema, schemas) do
    properties = subschema(schema, "properties")
    spellings = Map.new(Map.keys(properties), &{fold(&1), &1})

    frame
    |> Map.delete("@type")
    |> name_arguments(schema["x-sl"])
    |> Map.new(fn {slot, value} ->
      key = Map.get(spellings, fold(slot), slot)
      {key, read(value, subschema(properties, key), schemas)}
    end)
  end

  defp name_arguments(%{"@args" => values}, names) when length(values) <= length(names),
    do: Enum.zip(names, values)

  defp name_arguments(slots, _names), do: slots

  ## To SL

  defp write(list, schema, schemas) when is_list(list) do
    schema = resolve(schema, schemas)
    elements = Enum.map(list, &write(&1, subschema(schema, "items"), schemas))
    if schema["uniqueItems"] == true, do: %{"@type" => "set", "@args" => elements}, else: elements
  end

  defp write(%{} = object, expected, schemas) do
    case schema_of(object, expected, schemas) do
      {name, schema} ->
        object
        |> Map.drop(["@type", type_key(schema)])
        |> write_slots(schema, schemas)
        |> order_arguments(schema["x-sl"])
        |> Map.put("@type", name)

      nil ->
        write_slots(object, %{}, schemas)
    end
  end

  defp write(text, schema, schemas) when is_binary(text) do
    if resolve(schema, schemas)["format"] == "date-time", do: write_date(text), else: text
  end

  defp write(value, _schema, _schemas), do: value

  defp write_slots(object, schema, schemas) do
    properties = subschema(schema, "properties")

    Map.new(object, fn {key, value} ->
      {key, write(value, subschema(properties, key), schemas)}
    end)
  end

  defp order_arguments(slots, names) when is_list(names),
    do: %{"@args" => Enum.map(names, &slots[&1])}

  defp order_arguments(slots, _none), do: slots

  defp write_date(text) do
    case Fields.moment(text) do
      {:ok, moment} -> %{"@date" => moment}
      :error -> text
    end
  end

  # An object names its schema by "@type" or "type". Failing that, it has the expected one.
  defp schema_of(%{"@type" => name}, _expected, schemas) when name not in [nil, false],
    do: find(schemas, name)

  defp schema_of(object, expected, schemas) do
    named = find(schemas, object["type"])

    case find(schemas, expected["$ref"]) do
      nil ->
        named

      {_name, schema} = referred ->
        if named != nil and type_key(schema) == "type", do: named, else: referred
    end
  end

  ## Schemas

  defp schemas(ontology) do
    {:ok, schemas} = Codec.normalize(ontology.schemas, "schemas")
    for {name, %{} = schema} <- schemas, into: %{}, do: {fold(name), {name, schema}}
  end

  defp find(schemas, name) when is_binary(name), do: schemas[fold(name)]
  defp find(_schemas, _not_a_name), do: nil

  # Returns the key that holds a frame's name. That is "type", unless the schema has a property of
  # its own by that name. A constant "type" only repeats the frame's name.
  defp type_key(%{"properties" => %{"type" => type}}) when not is_map_key(type, "const"),
    do: "@type"

  defp type_key(_schema), do: "type"

  defp resolve(schema, schemas) do
    case find(schemas, schema["$ref"]) do
      {_name, referred} -> referred
      nil -> schema
    end
  end

  # A JSON Schema may also be a boolean, which says nothing about a value's form.
  defp subschema(schema, key) do
    case schema do
      %{^key => %{} = subschema} -> subschema
      _none -> %{}
    end
  end

  defp fold(name) when is_binary(name), do: String.downcase(name, :ascii)
  defp fold(other), do: other
end

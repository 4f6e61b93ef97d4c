defmodule Caxton.Schema.Guest do
  @moduledoc false
  # A JSON Schema that a guest wrote, simplified so that checking a value takes bounded work.
  #
  # A small schema can take exponential time, through references or backtracking. So references are
  # written out, within a bound. What cannot be bounded is dropped, and is not enforced: a recursive or
  # outside reference, a pattern that looks around or back, and the keywords `unevaluated…`.

  alias Caxton.{Codec, Schema}

  @enforce_keys [:schema, :weight]
  defstruct @enforce_keys

  @typedoc "`weight` is about the most steps that the schema takes for one byte of a value."
  @type t :: %__MODULE__{schema: map() | boolean(), weight: non_neg_integer()}

  @max_weight 20_000
  @pattern_weight 500
  @max_work 500_000_000

  @maps_of_schemas ~w(properties dependentSchemas dependencies)
  @data ~w(const enum default examples required dependentRequired)
  @dropped ~w($defs definitions $id id $schema $anchor $dynamicAnchor $dynamicRef $recursiveAnchor $recursiveRef
              unevaluatedItems unevaluatedProperties contentSchema x-mcp-header)

  @spec new(map() | boolean() | nil) :: {:ok, t()} | :too_large
  def new(nil), do: new(true)

  def new(root) do
    {schema, weight} = simplify(root, 0, %{root: root, open: ["#"]})
    dialect = if is_map(root), do: Map.take(root, ["$schema"]), else: %{}

    {:ok,
     %__MODULE__{
       schema: if(is_map(schema), do: Map.merge(schema, dialect), else: schema),
       weight: weight
     }}
  catch
    :too_large -> :too_large
  end

  @doc "Checks a value. An error calls the value `name`."
  @spec check(t(), term(), String.t()) :: :ok | {:error, String.t()}
  def check(%__MODULE__{schema: true}, _value, _name), do: :ok

  def check(guest, value, name) do
    limit = div(@max_work, max(guest.weight, 1))

    with {:ok, _wire} <- Codec.encode(value, name, 0, limit),
         {:ok, schema} <- Schema.compile_simple(guest.schema),
         :ok <- Schema.check(schema, value) do
      :ok
    else
      {:error, {path, why}} ->
        {:error, "#{name}#{path} does not fit: #{why}"}

      {:error, %{kind: :input_too_large}} ->
        {:error, "#{name} may have #{limit} bytes under this schema"}

      {:error, %{message: why}} ->
        {:error, why}

      {:error, why} ->
        {:error, "the schema of #{name} is not valid: #{why}"}
    end
  end

  # `scope` has the whole schema, and the references that are being written out.
  defp simplify(_schema, weight, _scope) when weight > @max_weight, do: throw(:too_large)

  defp simplify(%{} = schema, weight, scope) do
    {reference, schema} = Map.pop(Map.drop(schema, @dropped), "$ref")
    {pairs, weight} = Enum.flat_map_reduce(schema, weight + 1, &keyword(&1, &2, scope))

    case target(reference, scope) do
      nil ->
        {Map.new(pairs), weight}

      target ->
        {inner, weight} = simplify(target, weight, %{scope | open: [reference | scope.open]})
        {combine(Map.new(pairs), inner), weight}
    end
  end

  defp simplify(list, weight, scope) when is_list(list),
    do: Enum.map_reduce(list, weight, &simplify(&1, &2, scope))

  defp simplify(text, weight, _scope) when is_binary(text),
    do: {text, weight + 1 + div(byte_size(text), 64)}

  defp simplify(other, weight, _scope), do: {other, weight + 1}

  defp keyword({name, data} = pair, weight, _scope) when name in @data do
    {[pair], weight + div(:erlang.external_size(data), 16)}
  end

  defp keyword({"pattern", pattern} = pair, weight, _scope) do
    if linear?(pattern), do: {[pair], weight + @pattern_weight}, else: {[], weight}
  end

  defp keyword({"patternProperties", %{} = schemas}, weight, scope) do
    schemas = Map.filter(schemas, fn {pattern, _schema} -> linear?(pattern) end)
    each_schema("patternProperties", schemas, weight + @pattern_weight * map_size(schemas), scope)
  end

  defp keyword({name, %{} = schemas}, weight, scope) when name in @maps_of_schemas do
    each_schema(name, schemas, weight, scope)
  end

  defp keyword({name, value}, weight, scope) do
    {value, weight} = simplify(value, weight, scope)
    {[{name, value}], weight}
  end

  defp each_schema(name, schemas, weight, scope) do
    {simple, weight} = simplify(Map.values(schemas), weight, scope)
    if weight > @max_weight, do: throw(:too_large)
    {[{name, Map.new(Enum.zip(Map.keys(schemas), simple))}], weight}
  end

  defp linear?(pattern), do: is_binary(pattern) and not (pattern =~ ~r/\(\?<?[=!>]|\\[1-9k]/)

  defp target("#/" <> pointer = reference, scope) do
    if reference not in scope.open do
      pointer |> String.split("/") |> Enum.reduce(scope.root, &step/2)
    end
  end

  defp target(_none_or_outside, _scope), do: nil

  defp step(name, %{} = schema),
    do: schema[name |> String.replace("~1", "/") |> String.replace("~0", "~")]

  defp step(_name, _other), do: nil

  defp combine(own, inner) when own == %{}, do: inner
  defp combine(own, inner), do: Map.update(own, "allOf", [inner], &[inner | List.wrap(&1)])
end

defmodule Caxton.Ontology do
  @moduledoc """
  A named set of JSON Schemas that says what content means.

      iex> shop = Caxton.Ontology.new("shop", %{
      ...>   "item" => %{type: "object", required: ["sku"], properties: %{sku: %{type: "string"}}},
      ...>   "order" => %{type: "object", required: ["items"], properties: %{items: %{items: %{"$ref" => "item"}}}}
      ...> })
      iex> Caxton.Ontology.check(shop, %{type: "order", items: [%{sku: 7}]})
      {:error, %{path: "/items/0/sku", schema: "order", message: ~s(it is not of type "string")}}

  Content whose `"type"` names a schema must fit that schema. Other content must fit at least one
  of the schemas. A `$ref` may name another schema of the set. Nothing is ever fetched.

  Give ontologies to `Caxton.Platform`. A message whose `ontology` field names one is then checked
  before it is delivered. If it does not fit, the receiver never sees it, and the sender gets
  `not-understood` with the path of the fault.

  An agent with the option `:ontologies` accepts only those ontologies. Messages to it that name
  no ontology are checked against them too.

  The content of `agree`, `refuse`, `failure`, `not-understood`, `reject-proposal`, `cancel` and
  `inform-done` is not checked, because it only gives reasons.
  """

  alias Caxton.{Message, Options, Schema}

  @derive {Inspect, only: [:name]}
  defstruct [:name, schemas: %{}, compiled: %{}]

  @type t :: %__MODULE__{
          name: String.t(),
          schemas: %{String.t() => term()},
          compiled: %{String.t() => reference()}
        }
  @type fault :: %{path: String.t(), schema: String.t() | nil, message: String.t()}

  @unchecked [:agree, :refuse, :failure, :not_understood, :reject_proposal, :cancel, :inform_done]

  @doc "Compiles the schemas. Raises `ArgumentError` if one is not valid."
  @spec new(String.t(), map() | keyword()) :: t()
  def new(name, schemas) do
    schemas = Options.cast!(:schemas, schemas, {:named, :any})

    compiled =
      Map.new(schemas, fn {key, schema} ->
        case Schema.compile(schema, schemas) do
          {:ok, compiled} -> {key, compiled}
          {:error, why} -> raise ArgumentError, "the schema #{inspect(key)} is not valid: #{why}"
        end
      end)

    %__MODULE__{name: Options.cast!(:name, name, :label), schemas: schemas, compiled: compiled}
  end

  @doc """
  Builds an ontology from the schemas of all the parts. A part is an ontology, or more schemas.

  Raises `ArgumentError` if two parts have different schemas under one name.
  """
  @spec join(String.t(), [t() | map() | keyword()]) :: t()
  def join(name, parts) do
    schemas =
      Enum.reduce(parts, %{}, fn part, schemas ->
        Map.merge(schemas, schemas_of(part), &same_schema!/3)
      end)

    new(name, schemas)
  end

  defp schemas_of(%__MODULE__{schemas: schemas}), do: schemas
  defp schemas_of(schemas), do: Options.cast!(:parts, schemas, {:named, :any})

  defp same_schema!(_key, one, other) when one == other, do: one

  defp same_schema!(key, _one, _other) do
    raise ArgumentError, "the parts disagree about the schema #{inspect(key)}"
  end

  @doc """
  Checks content against the ontology.

  If the content fits none of several schemas, the fault with the deepest path is returned.
  """
  @spec check(t(), term()) :: :ok | {:error, fault()}
  def check(%__MODULE__{compiled: compiled}, content) do
    no_schemas = %{path: "", schema: nil, message: "the ontology has no schemas"}

    compiled
    |> candidate_schemas(content)
    |> check_any(no_schemas, fn {name, schema} ->
      case Schema.check(schema, content) do
        :ok -> :ok
        {:error, {path, message}} -> {:error, %{path: path, schema: name, message: message}}
      end
    end)
  end

  defp candidate_schemas(compiled, content) when is_map(content) and not is_struct(content) do
    type = type_name(content["type"] || content[:type])
    if is_map_key(compiled, type), do: Map.take(compiled, [type]), else: compiled
  end

  defp candidate_schemas(compiled, _content), do: compiled

  defp type_name(type) when is_atom(type), do: Atom.to_string(type)
  defp type_name(type), do: type

  # `known` has the platform's ontologies, and `accepted` the names in the receiver's
  # `:ontologies`. An error is the content of the `not-understood` for the sender.
  @doc false
  @spec check_message(%{String.t() => t()}, [String.t()], Message.t()) :: :ok | {:error, map()}
  def check_message(_known, _accepted, %{performative: act}) when act in @unchecked, do: :ok
  def check_message(_known, _accepted, %{sender: "df"}), do: :ok
  def check_message(_known, _accepted, %{sender: "ams", protocol: "caxton-task"}), do: :ok
  def check_message(known, [], %{ontology: name}) when not is_map_key(known, name), do: :ok

  def check_message(known, accepted, message) do
    ontologies = known |> Map.take(candidate_names(message.ontology, accepted)) |> Map.values()
    explanation = "the receiver understands only #{Enum.join(accepted, ", ")}"
    not_accepted = %{path: "", schema: nil, message: explanation}

    case check_any(ontologies, not_accepted, &check(&1, message.content)) do
      :ok -> :ok
      {:error, fault} -> {:error, not_understood(fault)}
    end
  end

  defp candidate_names(nil, accepted), do: accepted
  defp candidate_names(name, []), do: [name]
  defp candidate_names(name, accepted), do: if(name in accepted, do: [name], else: [])

  defp not_understood(fault) do
    where = if fault.path == "", do: "the content", else: "the content at #{fault.path}"

    %{
      "error" => "invalid_content",
      "path" => fault.path,
      "schema" => fault.schema,
      "message" => "#{where} does not fit: #{fault.message}"
    }
  end

  # Succeeds at the first candidate that passes. With no candidates, the fault is `default_fault`.
  defp check_any(candidates, default_fault, check) do
    Enum.reduce_while(candidates, {:error, default_fault}, fn candidate, {:error, deepest} ->
      case check.(candidate) do
        :ok -> {:halt, :ok}
        {:error, fault} -> {:cont, {:error, Enum.max_by([deepest, fault], &depth/1)}}
      end
    end)
  end

  # A fault that names a schema ranks above one that does not.
  defp depth(fault), do: {fault.schema != nil, length(String.split(fault.path, "/"))}
end

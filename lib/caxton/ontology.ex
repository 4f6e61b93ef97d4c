defmodule Caxton.Ontology do
  @moduledoc """
  A named set of JSON Schemas that says what content means.

      iex> shop = Caxton.Ontology.new("shop", %{
      ...>   "item" => %{type: "object", required: ["sku"], properties: %{sku: %{type: "string"}}},
      ...>   "order" => %{type: "object", required: ["items"], properties: %{items: %{items: %{"$ref" => "item"}}}}
      ...> })
      iex> Caxton.Ontology.check(shop, %{type: "order", items: [%{sku: 7}]})
      {:error, %{path: "/items/0/sku", schema: "order", message: ~s(it is not of type "string")}}

  Content whose `"type"` names a schema must fit that one, and other content must fit any one. A `$ref` may name
  another schema of the set. Nothing is ever fetched.

  Give ontologies to `Caxton.Platform`. A message whose `ontology` field names one is then checked before it is
  delivered. If it does not fit, the receiver never sees it, and the sender gets `not-understood` with the path. An
  agent with the option `:ontologies` has unlabelled messages checked too, and understands no other ontology.

  Only the substance of a conversation is checked, and not the reasons given in `agree`, `refuse`, `failure`,
  `not-understood`, `reject-proposal`, `cancel` or `inform-done`.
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
  A new ontology with the schemas of all the parts, which are ontologies or more schemas. Raises `ArgumentError` if
  two give one name different schemas.
  """
  @spec join(String.t(), [t() | map() | keyword()]) :: t()
  def join(name, parts) do
    conflict = fn key, one, other ->
      if one == other,
        do: one,
        else: raise(ArgumentError, "the parts disagree about the schema #{inspect(key)}")
    end

    schemas =
      for part <- parts,
          do:
            if(is_struct(part, __MODULE__),
              do: part.schemas,
              else: Options.cast!(:parts, part, {:named, :any})
            )

    new(name, Enum.reduce(schemas, %{}, &Map.merge(&2, &1, conflict)))
  end

  @doc "Checks content. When it fits none of several schemas, the fault is the one that lies deepest."
  @spec check(t(), term()) :: :ok | {:error, fault()}
  def check(%__MODULE__{compiled: compiled}, content) do
    named =
      if is_map(content) and not is_struct(content),
        do: Map.take(compiled, [label(content["type"] || content[:type])]),
        else: %{}

    nothing = {:error, %{path: "", schema: nil, message: "the ontology has no schemas"}}

    first_fit(if(named == %{}, do: compiled, else: named), nothing, fn {name, schema} ->
      with {:error, {path, message}} <- Schema.check(schema, content),
           do: {:error, %{path: path, schema: name, message: message}}
    end)
  end

  @doc false
  @spec check_message(%{String.t() => t()}, [String.t()], Message.t()) :: :ok | {:error, map()}
  def check_message(_known, _spoken, %{performative: performative})
      when performative in @unchecked,
      do: :ok

  def check_message(_known, _spoken, %{sender: "df"}), do: :ok
  def check_message(known, [], %{ontology: name}) when not is_map_key(known, name), do: :ok

  def check_message(known, spoken, %{ontology: name} = message) do
    candidates = if name, do: Enum.filter([name], &(spoken == [] or &1 in spoken)), else: spoken

    foreign =
      {:error,
       %{
         path: "",
         schema: nil,
         message: "the receiver understands only #{Enum.join(spoken, ", ")}"
       }}

    with {:error, fault} <-
           first_fit(Map.take(known, candidates), foreign, &check(elem(&1, 1), message.content)) do
      where = if fault.path == "", do: "the content", else: "the content at #{fault.path}"

      {:error,
       %{
         "error" => "invalid_content",
         "path" => fault.path,
         "schema" => fault.schema,
         "message" => "#{where} does not fit: #{fault.message}"
       }}
    end
  end

  defp label(name) when is_atom(name), do: Atom.to_string(name)
  defp label(name), do: name

  defp first_fit(candidates, nothing, check) do
    depth = fn {:error, fault} -> {fault.schema != nil, length(String.split(fault.path, "/"))} end

    Enum.reduce_while(candidates, nothing, fn candidate, worst ->
      with {:error, _} = fault <- check.(candidate) do
        {:cont, Enum.max_by([worst, fault], depth)}
      else
        :ok -> {:halt, :ok}
      end
    end)
  end
end

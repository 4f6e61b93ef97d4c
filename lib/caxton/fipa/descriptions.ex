defmodule Caxton.FIPA.Descriptions do
  @moduledoc false
  # FIPA's agent descriptions, as SL's plain data. This module matches them against templates, and
  # converts between their services and our directory's capabilities.

  alias Caxton.FIPA.Link

  @set_slots ~w(services properties protocols ontologies languages)

  defguardp is_scalar(value) when is_binary(value) or is_number(value) or is_boolean(value)

  @spec ontology() :: String.t()
  def ontology, do: "FIPA-Agent-Management"

  @doc """
  Whether a description has all that the template has. Text matches in any letter case, and an
  agent identifier matches by its name alone.
  """
  @spec matches?(term(), term()) :: boolean()
  def matches?(%{"@type" => "agent-identifier", "name" => name}, %{"name" => other}),
    do: matches?(name, other)

  def matches?(%{} = template, %{} = frame),
    do: Enum.all?(template, fn {slot, value} -> matches?(value, frame[slot]) end)

  def matches?(templates, values) when is_list(templates) do
    values = List.wrap(values)
    Enum.all?(templates, fn template -> Enum.any?(values, &matches?(template, &1)) end)
  end

  def matches?(one, other) when is_scalar(one) and is_scalar(other),
    do: one == other or String.downcase("#{one}") == String.downcase("#{other}")

  def matches?(_template, _other), do: false

  @doc """
  Puts the names of frames and slots in lower case, as FIPA spells them. The value of a property
  is the agent's own data, and is left as it is.
  """
  @spec fold_names(term()) :: term()
  def fold_names(%{"@type" => type} = frame) when is_binary(type) do
    Map.new(frame, fn {slot, value} ->
      case Link.fold(slot) do
        "@type" -> {"@type", Link.fold(type)}
        "value" -> {"value", value}
        slot -> {slot, fold_names(value)}
      end
    end)
  end

  def fold_names(list) when is_list(list), do: Enum.map(list, &fold_names/1)
  def fold_names(value), do: value

  @doc "Turns lists into sets, in the slots where FIPA requires a set."
  @spec with_sets(term()) :: term()
  def with_sets(%{} = frame) do
    Map.new(frame, fn
      {slot, list} when slot in @set_slots and is_list(list) ->
        {slot, %{"@type" => "set", "@args" => with_sets(list)}}

      {slot, value} ->
        {slot, with_sets(value)}
    end)
  end

  def with_sets(list) when is_list(list), do: Enum.map(list, &with_sets/1)
  def with_sets(value), do: value

  @doc """
  Describes a capability as a service, whose name and type are the capability's name. Properties
  that are not scalars are left out.
  """
  @spec service(map()) :: map()
  def service(capability) do
    all = Map.put_new(capability["properties"], "cost", capability["cost"])

    properties =
      for {name, value} when is_scalar(value) <- Enum.sort(all) do
        %{"@type" => "property", "name" => name, "value" => value}
      end

    %{
      "@type" => "service-description",
      "name" => capability["name"],
      "type" => capability["name"],
      "properties" => properties
    }
  end

  @doc "Returns a capability for each of the description's services that has a type."
  @spec capabilities(map()) :: [map()]
  def capabilities(description) do
    services = List.wrap(description["services"])

    for %{"type" => type} = service when is_binary(type) or is_number(type) <- services do
      properties = properties(List.wrap(service["properties"]))

      %{
        "name" => "#{type}",
        "input" => nil,
        "output" => nil,
        "cost" => if(is_number(properties["cost"]), do: properties["cost"]),
        "properties" => properties
      }
    end
  end

  defp properties(frames) do
    for %{"name" => name, "value" => value} when is_binary(name) <- frames, into: %{} do
      {name, value}
    end
  end
end

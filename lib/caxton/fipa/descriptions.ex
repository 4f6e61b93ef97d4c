defmodule Caxton.FIPA.Descriptions do
  @moduledoc false
  # FIPA's agent descriptions, in SL's plain data: how they match, and what they are in our directory.

  alias Caxton.FIPA.Link

  @sets ~w(services properties protocols ontologies languages)

  @spec ontology() :: String.t()
  def ontology, do: "FIPA-Agent-Management"

  @doc "Whether a description has all that the template has. Text matches in any case, and an identifier by its name."
  @spec matches?(term(), term()) :: boolean()
  def matches?(%{"@type" => "agent-identifier", "name" => name}, %{"name" => other}),
    do: matches?(name, other)

  def matches?(%{} = template, %{} = frame),
    do: Enum.all?(template, fn {slot, value} -> matches?(value, frame[slot]) end)

  def matches?(template, list) when is_list(template),
    do: Enum.all?(template, fn one -> Enum.any?(List.wrap(list), &matches?(one, &1)) end)

  def matches?(one, other)
      when (is_binary(one) or is_number(one) or is_boolean(one)) and
             (is_binary(other) or is_number(other) or is_boolean(other)),
      do: one == other or String.downcase("#{one}") == String.downcase("#{other}")

  def matches?(_template, _other), do: false

  @doc "With the names of frames and slots in lower case, as FIPA spells them. A property's value is its owner's."
  @spec folded(term()) :: term()
  def folded(%{"@type" => type} = frame) when is_binary(type) do
    for {slot, value} <- frame, into: %{} do
      case Link.fold(slot) do
        "@type" -> {"@type", Link.fold(type)}
        "value" -> {"value", value}
        slot -> {slot, folded(value)}
      end
    end
  end

  def folded(list) when is_list(list), do: Enum.map(list, &folded/1)
  def folded(value), do: value

  @doc "With the sets that FIPA asks for, where there were lists."
  @spec with_sets(term()) :: term()
  def with_sets(%{} = frame) do
    Map.new(frame, fn
      {slot, list} when slot in @sets and is_list(list) ->
        {slot, %{"@type" => "set", "@args" => with_sets(list)}}

      {slot, value} ->
        {slot, with_sets(value)}
    end)
  end

  def with_sets(list) when is_list(list), do: Enum.map(list, &with_sets/1)
  def with_sets(value), do: value

  @doc "A capability is a service of its name and type. Only its scalar properties can be said."
  @spec service(map()) :: map()
  def service(capability) do
    properties =
      for {name, value} <-
            Enum.sort(Map.put_new(capability["properties"], "cost", capability["cost"])),
          is_binary(value) or is_number(value) or is_boolean(value),
          do: %{"@type" => "property", "name" => name, "value" => value}

    %{
      "@type" => "service-description",
      "name" => capability["name"],
      "type" => capability["name"],
      "properties" => properties
    }
  end

  @doc "The other way, for each service that has a type."
  @spec capabilities(map()) :: [map()]
  def capabilities(description) do
    for %{"type" => type} = service <- List.wrap(description["services"]),
        is_binary(type) or is_number(type) do
      properties =
        for %{"name" => name, "value" => value} when is_binary(name) <-
              List.wrap(service["properties"]),
            into: %{},
            do: {name, value}

      cost = if is_number(properties["cost"]), do: properties["cost"]

      %{
        "name" => "#{type}",
        "input" => nil,
        "output" => nil,
        "cost" => cost,
        "properties" => properties
      }
    end
  end
end

defmodule Caxton.Platform.Registry.Capabilities do
  @moduledoc false
  # Checks capabilities, and searches the directory of those that agents offer.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Codec, DeliveryError, Options, Template}
  alias Caxton.Message.Fields
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Mailbox
  alias Caxton.Platform.Registry.{Entry, Groups, Names}

  @typedoc "It has the string keys name, input, output, cost and properties, as guests see them."
  @type t :: %{String.t() => term()}

  @blank %{"name" => nil, "input" => nil, "output" => nil, "cost" => nil, "properties" => %{}}
  @query_fields ~w(name agent max_cost properties at)
  @max_bytes 16 * 1024

  @spec validate(term()) :: {:ok, t()} | {:error, String.t()}
  def validate(name) when is_binary(name) or is_atom(name), do: validate(%{name: name})
  def validate([{key, _} | _] = fields) when is_atom(key), do: fields |> Map.new() |> validate()

  def validate(fields) do
    with {:ok, wire} <- Codec.encode(fields, "capability", 0, @max_bytes),
         %{} = fields <- Codec.decode!(wire),
         capability = Map.merge(@blank, fields),
         true <- valid?(capability) do
      {:ok, capability}
    else
      _invalid ->
        {:error,
         "a name, or a map of at most #{@max_bytes} bytes with name " <>
           "and any of input, output, cost and properties"}
    end
  end

  @doc """
  Returns the providers of a capability, the best first.

  Running agents come before others, local before remote, and the least loaded first. The asker
  itself comes last.
  """
  @spec providers(Config.t(), Entry.t(), String.t()) :: [Entry.t()]
  def providers(platform, entry(name: asker, tenant: tenant), name) do
    platform
    |> Groups.visible_members(tenant, {:capability, name})
    |> Enum.map(fn {provider, _data} -> provider end)
    |> Enum.uniq()
    |> Enum.sort_by(fn entry(name: agent, pid: pid, node: node) = provider ->
      # A hash breaks ties anew each time, and leaves the caller's own random state alone.
      tie_breaker = :erlang.phash2({pid, System.unique_integer()})
      idle? = Mailbox.status(provider) != :running
      {agent == asker, idle?, node != nil, Mailbox.load(provider), tie_breaker}
    end)
  end

  @doc "Returns the capabilities that fit a query, each with its `agent`, the cheapest first."
  @spec search(Config.t(), Entry.t(), term()) ::
          {:ok, [t()]} | {:error, String.t() | DeliveryError.t()}
  def search(platform, from, query) do
    with {:ok, query} <- parse_query(query),
         {:ok, offered} <- offered(platform, from, query["at"], query["name"]) do
      found = Enum.filter(offered, &fits?(&1, query))
      {:ok, Enum.sort_by(found, &{&1["cost"] || 0, &1["name"], &1["agent"]})}
    end
  end

  defp valid?(capability) do
    %{"name" => name, "input" => input, "output" => output, "cost" => cost} = capability

    map_size(capability) == map_size(@blank) and Fields.label?(name, 255) and name != "" and
      is_map(capability["properties"]) and (cost == nil or is_number(cost)) and
      schema?(input) and schema?(output)
  end

  defp schema?(value), do: is_map(value) or value in [nil, true, false]

  defp fits?(capability, query) do
    query["agent"] in [nil, capability["agent"]] and
      (query["max_cost"] == nil or (capability["cost"] || 0) <= query["max_cost"]) and
      Template.contains?(query["properties"] || %{}, capability["properties"])
  end

  defp offered(platform, entry(tenant: tenant), nil, name) do
    members = Groups.visible_members(platform, tenant, {:capability, name || :_})

    capabilities =
      for {entry(name: agent), {_tenant, capability}} <- members do
        Map.put(capability, "agent", agent)
      end

    {:ok, capabilities}
  end

  defp offered(platform, from, peer, name) do
    case Names.lookup(platform, "df@" <> peer) do
      entry(kind: :gateway, directory: directory) -> directory.search(platform, from, peer, name)
      _none -> {:error, %DeliveryError{reason: :unknown_receiver, receiver: "df@" <> peer}}
    end
  end

  defp parse_query(name) when is_binary(name), do: {:ok, %{"name" => name}}

  defp parse_query(query) do
    with {:ok, query} <- Options.cast({:named, :any}, query),
         {:ok, query} <- Codec.normalize(query, "query"),
         [] <- Map.keys(query) -- @query_fields,
         true <- valid_query?(query) do
      {:ok, query}
    else
      [unknown | _] ->
        advice = Options.suggest(unknown, @query_fields)
        {:error, "a search has no field #{Options.show(unknown)}#{advice}"}

      _invalid ->
        {:error,
         "a search is a name, or a map with any of name, agent, max_cost, properties and at"}
    end
  end

  defp valid_query?(query) do
    Enum.all?([query["name"], query["at"]], &(&1 == nil or is_binary(&1))) and
      (query["max_cost"] == nil or is_number(query["max_cost"]))
  end
end

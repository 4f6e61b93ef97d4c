defmodule Caxton.Platform.Registry.Capabilities do
  @moduledoc false
  # The directory: what agents can do, and who wants to hear when that changes.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Codec, DeliveryError, Message, Options, Template}
  alias Caxton.Message.Fields
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Delivery.{Address, Mailbox, Router}
  alias Caxton.Platform.Registry.{Entry, Groups, Names}

  @typedoc "String keys, so that Elixir and guests see the same: name, input, output, cost and properties."
  @type t :: %{String.t() => term()}

  @blank %{"name" => nil, "input" => nil, "output" => nil, "cost" => nil, "properties" => %{}}
  @query ~w(name agent max_cost properties at)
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
      _ ->
        {:error,
         "a name, or a map of at most #{@max_bytes} bytes with name and any of input, output, cost and properties"}
    end
  end

  @spec advertise(Config.t(), Entry.t(), t()) :: :ok
  def advertise(platform, entry(name: agent, pid: pid, tenant: tenant), capability) do
    Groups.join(platform, {:capability, capability["name"]}, pid, agent, {tenant, capability})
    notify(platform, "registered", agent, tenant, capability)
  end

  @spec withdraw(Config.t(), pid(), String.t()) :: :ok
  def withdraw(platform, pid, name) do
    case Groups.leave(platform, {:capability, name}, pid) do
      {agent, {tenant, capability}} -> notify(platform, "deregistered", agent, tenant, capability)
      nil -> :ok
    end
  end

  @doc "The least loaded of this node first, and then those of other nodes. Then those that are not running, and the asker itself."
  @spec providers(Config.t(), Entry.t(), String.t()) :: [Entry.t()]
  def providers(platform, from, name) do
    for({provider, _data} <- Address.members(platform, from, {:capability, name}), do: provider)
    |> Enum.sort_by(fn entry(name: agent, pid: pid) = provider ->
      # Ties are broken differently each time, without touching the caller's own random state.
      {agent == entry(from, :name), Mailbox.status(provider) != :running,
       entry(provider, :node) != nil, Mailbox.load(provider),
       :erlang.phash2({pid, System.unique_integer()})}
    end)
  end

  @doc "The cheapest first."
  @spec search(Config.t(), Entry.t(), term()) ::
          {:ok, [t()]} | {:error, String.t() | DeliveryError.t()}
  def search(platform, from, query) do
    with {:ok, query} <- query(query),
         {:ok, offered} <- offered(platform, from, query["at"], query["name"]) do
      found =
        for capability <- offered,
            query["agent"] in [nil, capability["agent"]],
            query["max_cost"] == nil or (capability["cost"] || 0) <= query["max_cost"],
            Template.contains?(query["properties"] || %{}, capability["properties"]),
            do: capability

      {:ok, Enum.sort_by(found, &{&1["cost"] || 0, &1["name"], &1["agent"]})}
    end
  end

  @doc "Tells this node's watchers of rows that came or went with another node."
  @spec announce(Config.t(), String.t(), [tuple()]) :: :ok
  def announce(platform, event, rows) do
    for {{:capability, _name, _pid}, agent, {tenant, capability}} <- rows,
        do: notify(platform, event, agent, tenant, capability, true)

    :ok
  end

  defp offered(platform, from, nil, name) do
    members = Address.members(platform, from, {:capability, name || :_})

    {:ok,
     for(
       {entry(name: agent), {_tenant, capability}} <- members,
       do: Map.put(capability, "agent", agent)
     )}
  end

  defp offered(platform, from, peer, name) do
    case Names.lookup(platform, "df@" <> peer) do
      entry(door: {:peer, directory}) -> directory.search(platform, from, peer, name)
      _none -> {:error, %DeliveryError{reason: :unknown_receiver, receiver: "df@" <> peer}}
    end
  end

  defp valid?(
         %{
           "name" => name,
           "input" => input,
           "output" => output,
           "cost" => cost,
           "properties" => properties
         } = all
       ) do
    map_size(all) == map_size(@blank) and Fields.label?(name, 255) and name != "" and
      is_map(properties) and
      (cost == nil or is_number(cost)) and
      Enum.all?([input, output], &(is_map(&1) or &1 in [nil, true, false]))
  end

  defp query(name) when is_binary(name), do: {:ok, %{"name" => name}}

  defp query(query) do
    with {:ok, query} <- Options.cast({:named, :any}, query),
         {:ok, query} <- Codec.normalize(query, "query"),
         [] <- Map.keys(query) -- @query,
         true <-
           Enum.all?([query["name"], query["at"]], &(&1 == nil or is_binary(&1))) and
             (query["max_cost"] == nil or is_number(query["max_cost"])) do
      {:ok, query}
    else
      [unknown | _] ->
        {:error,
         "a search has no field #{Options.show(unknown)}#{Options.suggest(unknown, @query)}"}

      _ ->
        {:error,
         "a search is a name, or a map with any of name, agent, max_cost, properties and at"}
    end
  end

  defp notify(platform, event, agent, tenant, capability, only_here? \\ false) do
    provider = entry(name: agent, tenant: tenant)

    watchers =
      Enum.flat_map(
        [capability["name"], :all],
        &Address.members(platform, provider, {:watch, &1})
      )

    content = %{"event" => event, "agent" => agent, "capability" => capability}

    # So that a watcher on another node finds what it is told of.
    if watchers != [] and not only_here?, do: Peers.sync(platform)

    for {entry(name: name, node: node), _data} <- Enum.uniq(watchers),
        node == nil or not only_here? do
      Router.send(platform, Entry.system("df"), [name], %Message{
        performative: :inform,
        content: content
      })
    end

    :ok
  end
end

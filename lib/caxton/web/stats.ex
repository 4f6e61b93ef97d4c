defmodule Caxton.Web.Stats do
  @moduledoc false
  # This node's figures, read from tables and counters, so that no agent is woken.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Native, Platform}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Mailbox
  alias Caxton.Platform.Registry.{Groups, Names}
  alias Caxton.Web.Prometheus

  # Each has several series.
  @max_labelled 1_000

  @doc "The first `limit` by name, after `from`."
  @spec agents(atom(), String.t() | :host | nil, String.t(), pos_integer()) :: [map()]
  def agents(platform, tenant, from, limit) do
    for entry(name: name, tenant: tenant, mailbox: mailbox) = entry <-
          platform
          |> visible(tenant)
          |> Enum.drop_while(&(entry(&1, :name) <= from))
          |> Enum.take(limit) do
      kind = if mailbox, do: :guest, else: :process

      Map.merge(Mailbox.totals(entry), %{
        name: name,
        kind: kind,
        node: node(),
        tenant: with(:host <- tenant, do: nil),
        status: Mailbox.status(entry),
        mailbox: Mailbox.waiting(entry)
      })
    end
  end

  @doc "With a name, that agent's alone."
  @spec samples(atom(), String.t() | :host | nil, String.t() | nil) :: [Prometheus.sample()]
  def samples(name, tenant, only) do
    platform = Config.get(name)

    guests =
      for entry(name: agent, mailbox: mailbox) = entry <- visible(name, tenant),
          mailbox && only in [nil, agent],
          do: entry

    own =
      Map.new(Groups.members(platform, {:metrics, :all}), fn {pid, _name, metrics} ->
        {pid, metrics}
      end)

    totals = [
      {"caxton_agents", :gauge, [], length(guests)},
      {"caxton_mailbox_messages", :gauge, [], Enum.sum(Enum.map(guests, &Mailbox.waiting/1))}
    ]

    if(only, do: [], else: totals ++ if(tenant == :host, do: of_node(platform), else: [])) ++
      Enum.flat_map(Enum.take(guests, @max_labelled), &of_agent(&1, own))
  end

  defp visible(platform, tenant) do
    Enum.sort(
      for(
        entry(tenant: own) = entry <- Names.here(Config.get(platform)),
        tenant in [:host, own],
        do: entry
      )
    )
  end

  defp of_node(platform) do
    {{instances, programs, bytes}, health} = {Native.usage(), Platform.health(platform.name)}

    [
      {"caxton_instances", :gauge, [], instances},
      {"caxton_programs", :gauge, [], programs},
      {"caxton_program_bytes", :gauge, [], bytes},
      {"caxton_cluster_nodes", :gauge, [], length(health.nodes)},
      {"caxton_cluster_lost_nodes", :gauge, [], length(health.lost)}
      | for(
          [reason, count] <- :ets.match(platform.records, {{:dead_letters, :"$1"}, :"$2"}),
          do: {"caxton_dead_letters_total", :counter, [reason: "#{reason}"], count}
        )
    ]
  end

  # A guest's name for a metric is a label, so it cannot pose as one of ours.
  defp of_agent(entry(name: name, tenant: tenant, pid: pid) = entry, own) do
    labels = [agent: name] ++ if(tenant, do: [tenant: tenant], else: [])

    [{"caxton_agent_mailbox_messages", :gauge, labels, Mailbox.waiting(entry)}] ++
      for(
        {total, value} <- Mailbox.totals(entry),
        do: {"caxton_agent_#{total}_total", :counter, labels, value}
      ) ++
      for {metric, {kind, value}} <- Map.get(own, pid, %{}),
          do:
            {"caxton_guest_" <>
               %{counter: "count_total", gauge: "value", histogram: "observed"}[kind], kind,
             labels ++ [name: metric], value}
  end
end

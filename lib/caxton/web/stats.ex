defmodule Caxton.Web.Stats do
  @moduledoc false
  # This node's figures. They are read from tables and counters, so that no agent is woken.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Native, Platform}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{DeadLetter, Mailbox}
  alias Caxton.Platform.Registry.{Entry, Groups, Names}
  alias Caxton.Web.{Prometheus, Tenants}

  @type tenant :: String.t() | :host | nil

  # Each agent adds several series, so only this many agents get series of their own.
  @max_labelled_agents 1_000

  @tenant_series [
    calls: {"calls_total", :counter},
    failures: {"failures_total", :counter},
    compiles: {"compiles_total", :counter},
    failed_compiles: {"failed_compiles_total", :counter},
    refusals: {"refusals_total", :counter},
    fetches: {"fetches_total", :counter},
    fetch_bytes: {"fetch_bytes_total", :counter},
    fuel: {"fuel_total", :counter},
    cpu_time: {"cpu_seconds_total", :counter},
    running: {"running_calls", :gauge},
    waiting: {"waiting_calls", :gauge},
    memory: {"memory_bytes", :gauge},
    agents: {"agents", :gauge},
    store_bytes: {"store_bytes", :gauge}
  ]

  @guest_metrics %{
    counter: "caxton_guest_count_total",
    gauge: "caxton_guest_value",
    histogram: "caxton_guest_observed"
  }

  @doc "Describes the first `limit` agents whose names sort after `cursor`. Other nodes call it."
  @spec agents(atom(), tenant(), String.t(), pos_integer()) :: [map()]
  def agents(platform_name, tenant, cursor, limit) do
    platform_name
    |> Config.get()
    |> visible(tenant)
    |> Enum.drop_while(fn entry(name: name) -> name <= cursor end)
    |> Enum.take(limit)
    |> Enum.map(&describe/1)
  end

  @doc "Returns the samples that a tenant may see. Given a name, it returns only that agent's."
  @spec samples(Config.t(), tenant(), String.t() | nil) :: [Prometheus.sample()]
  def samples(platform, tenant, nil) do
    guests = guests(platform, tenant)
    node_samples = if tenant == :host, do: node_samples(platform), else: []

    totals(guests) ++
      node_samples ++ tenant_samples(platform, tenant) ++ agent_samples(platform, guests)
  end

  def samples(platform, tenant, name) do
    guests = platform |> guests(tenant) |> Enum.filter(&(entry(&1, :name) == name))
    agent_samples(platform, guests)
  end

  @doc "Says whether an agent is a guest or one of the app's own processes."
  @spec kind(Entry.t()) :: :guest | :process
  def kind(entry(kind: kind)), do: kind

  defp visible(platform, tenant) do
    platform
    |> Names.local_agents()
    |> Enum.filter(fn entry(tenant: own) -> tenant in [:host, own] end)
    |> Enum.sort_by(fn entry(name: name) -> name end)
  end

  defp guests(platform, tenant),
    do: platform |> visible(tenant) |> Enum.filter(&(kind(&1) == :guest))

  defp describe(entry(name: name, tenant: tenant) = entry) do
    Map.merge(Mailbox.totals(entry), %{
      name: name,
      kind: kind(entry),
      node: node(),
      tenant: if(tenant != :host, do: tenant),
      status: Mailbox.status(entry),
      mailbox: Mailbox.waiting(entry)
    })
  end

  defp totals(guests) do
    waiting = guests |> Enum.map(&Mailbox.waiting/1) |> Enum.sum()

    [
      {"caxton_agents", :gauge, [], length(guests)},
      {"caxton_mailbox_messages", :gauge, [], waiting}
    ]
  end

  defp node_samples(platform) do
    {instances, programs, program_bytes} = Native.usage()
    {memory, max_memory} = Native.total_memory()
    health = Platform.health(platform.name)

    [
      {"caxton_instances", :gauge, [], instances},
      {"caxton_memory_bytes", :gauge, [], memory},
      {"caxton_max_memory_bytes", :gauge, [], max_memory},
      {"caxton_programs", :gauge, [], programs},
      {"caxton_program_bytes", :gauge, [], program_bytes},
      {"caxton_cluster_nodes", :gauge, [], length(health.nodes)},
      {"caxton_cluster_lost_nodes", :gauge, [], length(health.lost)},
      {"caxton_store_up", :gauge, [], if(health.store == :up, do: 1, else: 0)},
      {"caxton_stranded_agents", :gauge, [], map_size(health.stranded)}
      | dead_letter_samples(platform)
    ]
  end

  defp tenant_samples(platform, viewer) do
    for {tenant, usage} <- Tenants.usages(platform, Tenants.visible(viewer)),
        {field, {name, kind}} <- @tenant_series do
      value = if field == :cpu_time, do: usage.cpu_time / 1.0e6, else: usage[field]
      {"caxton_tenant_" <> name, kind, [tenant: tenant], value}
    end
  end

  defp dead_letter_samples(platform) do
    for {reason, count} <- DeadLetter.counts(platform) do
      {"caxton_dead_letters_total", :counter, [reason: "#{reason}"], count}
    end
  end

  defp agent_samples(platform, guests) do
    members = Groups.members(platform, {:metrics, :all})
    metrics_by_pid = Map.new(members, fn {pid, _name, metrics} -> {pid, metrics} end)

    guests
    |> Enum.take(@max_labelled_agents)
    |> Enum.flat_map(fn entry(pid: pid) = guest ->
      labels = labels(guest)
      mailbox_samples(guest, labels) ++ guest_samples(Map.get(metrics_by_pid, pid, %{}), labels)
    end)
  end

  defp labels(entry(name: name, tenant: nil)), do: [agent: name]
  defp labels(entry(name: name, tenant: tenant)), do: [agent: name, tenant: tenant]

  defp mailbox_samples(guest, labels) do
    counters =
      for {counter, value} <- Mailbox.totals(guest) do
        {"caxton_agent_#{counter}_total", :counter, labels, value}
      end

    [{"caxton_agent_mailbox_messages", :gauge, labels, Mailbox.waiting(guest)} | counters]
  end

  # The name that a guest gives a metric is only a label, so it cannot pose as one of ours.
  defp guest_samples(metrics, labels) do
    for {name, {kind, value}} <- metrics do
      {Map.fetch!(@guest_metrics, kind), kind, labels ++ [name: name], value}
    end
  end
end

defmodule Caxton.Cluster.Mirror do
  @moduledoc false
  # Keeps a copy of the other nodes' names and groups in this node's tables, so that no message waits for a lookup.
  #
  # Mirrors find each other through `:pg`. Each sends its own node's rows straight to the others, first all and then
  # each change, and never passes on another's. A peer's rows go when its mirror does.

  use GenServer

  import Caxton.Platform.Registry.Entry

  alias Caxton.Telemetry
  alias Caxton.Cluster.{Conflict, Declarations, Health, Recovery}
  alias Caxton.Platform.{Config, Janitor, Peers}
  alias Caxton.Platform.Registry.{Groups, Names}

  @scope Caxton.Cluster
  # Of what mirrors and routers send each other. Nodes that differ in it do not form a platform.
  @protocol 1
  # A node that crashed may never come back under its name.
  @forget_after 15 * 60_000

  # `peers` maps a node to its mirror and our monitor, `lost` a node to its timer, and `syncs` a caller to the nodes
  # that have yet to answer.
  defstruct [:platform, peers: %{}, lost: %{}, draining: [], syncs: %{}]

  @spec scope() :: Supervisor.child_spec()
  def scope, do: %{id: @scope, start: {:pg, :start_link, [@scope]}}

  @doc "Returns once it has the rows of the nodes that are connected."
  @spec start_link(Config.t()) :: GenServer.on_start()
  def start_link(platform) do
    with {:ok, mirror} <- GenServer.start_link(__MODULE__, platform) do
      # `:pg` itself may not have heard from them yet.
      for {:ok, pids} <-
            :erpc.multicall(
              Node.list(),
              :pg,
              :get_local_members,
              [@scope, group(platform)],
              2_000
            ),
          do: GenServer.call(mirror, {:meet, pids}, :infinity)

      Peers.sync(platform)
      {:ok, mirror}
    end
  end

  @doc "From now on, no node gives this one an agent."
  @spec drain(Config.t()) :: :ok
  def drain(platform) do
    GenServer.call(Config.whereis(platform, :mirror), :drain, :infinity)
    Peers.sync(platform)
  end

  @impl true
  def init(platform) do
    :ets.delete_all_objects(platform.remote)
    Groups.drop_remote(platform, :all)
    Config.announce(platform, :mirror, self())
    :ok = :pg.join(@scope, group(platform), self())
    {_monitor, members} = :pg.monitor(@scope, group(platform))
    {:ok, Enum.reduce(members, show(%__MODULE__{platform: platform}), &meet(&2, &1))}
  end

  @impl true
  def handle_call({:meet, pids}, _from, mirror),
    do: {:reply, :ok, Enum.reduce(pids, mirror, &meet(&2, &1))}

  def handle_call(:sync, from, mirror) do
    broadcast(mirror, {:ping, from})
    {:noreply, await(mirror, from, Map.keys(mirror.peers))}
  end

  def handle_call(:drain, _from, mirror) do
    broadcast(mirror, :draining)
    {:reply, :ok, apply_update(mirror, node(), :draining)}
  end

  @impl true
  def handle_cast(change, %{platform: platform} = mirror) do
    # The row as it is now, so that the order of two writers' notices does not matter.
    broadcast(
      mirror,
      case change do
        {:name, name} -> {:name, name, abroad(Names.local(platform, name))}
        {:row, key} -> {:row, key, :ets.lookup(platform.index, key)}
        {:stopped, _name, _stopped?} -> change
      end
    )

    {:noreply, mirror}
  end

  @impl true
  def handle_info({_monitor, :join, _group, pids}, mirror),
    do: {:noreply, Enum.reduce(pids, mirror, &meet(&2, &1))}

  def handle_info({:hello, pid, updates}, mirror),
    do: {:noreply, Enum.reduce(updates, meet(mirror, pid), &apply_update(&2, node(pid), &1))}

  def handle_info({:update, pid, update}, mirror),
    do:
      {:noreply,
       if(known?(mirror, pid), do: apply_update(mirror, node(pid), update), else: mirror)}

  def handle_info({:DOWN, _monitor, :process, pid, reason}, mirror),
    do:
      {:noreply,
       if(known?(mirror, pid), do: part(mirror, node(pid), reason == :noconnection), else: mirror)}

  def handle_info({:timeout, timer, {:forget, node}}, mirror) do
    {:noreply,
     if(mirror.lost[node] == timer,
       do: report(%{mirror | lost: Map.delete(mirror.lost, node)}, :forgotten, node),
       else: mirror
     )}
  end

  def handle_info(_other, mirror), do: {:noreply, mirror}

  defp group(platform), do: {platform.name, @protocol}
  defp known?(mirror, pid), do: match?({^pid, _monitor}, mirror.peers[node(pid)])

  defp broadcast(mirror, update),
    do: for({_node, {pid, _monitor}} <- mirror.peers, do: send(pid, {:update, self(), update}))

  defp meet(mirror, pid) do
    cond do
      node(pid) == node() or known?(mirror, pid) -> mirror
      is_map_key(mirror.peers, node(pid)) -> mirror |> part(node(pid), false) |> meet(pid)
      true -> greet(mirror, pid)
    end
  end

  # The view changes first, so that whatever the scan misses is published.
  defp greet(%{platform: platform} = mirror, pid) do
    peers = Map.put(mirror.peers, node(pid), {pid, Process.monitor(pid)})

    mirror =
      report(
        %{mirror | peers: peers, lost: Map.delete(mirror.lost, node(pid))},
        :joined,
        node(pid)
      )

    entries = [entry(name: platform.prefix, pid: self()) | Names.shared(platform)]
    names = for entry(name: name) = entry <- entries, do: {:name, name, abroad(entry)}
    draining = if node() in mirror.draining, do: [:draining], else: []
    send(pid, {:hello, self(), draining ++ names ++ [{:rows, Groups.shared(platform)}]})
    mirror
  end

  defp part(%{platform: platform} = mirror, node, lost?) do
    {{_pid, monitor}, peers} = Map.pop(mirror.peers, node)
    Process.demonitor(monitor, [:flush])
    :ets.match_delete(platform.remote, entry(node: node, _: :_))
    Janitor.announce(platform, "deregistered", Groups.drop_remote(platform, node))

    lost =
      if lost?,
        do:
          Map.put(mirror.lost, node, :erlang.start_timer(@forget_after, self(), {:forget, node})),
        else: mirror.lost

    mirror =
      report(
        %{mirror | peers: peers, lost: lost, draining: mirror.draining -- [node]},
        if(lost?, do: :lost, else: :left),
        node
      )

    Recovery.sweep(platform)

    Enum.reduce(mirror.syncs, mirror, fn {from, nodes}, mirror ->
      await(mirror, from, nodes -- [node])
    end)
  end

  defp apply_update(%{platform: platform} = mirror, node, {:name, name, entry}) do
    old = :ets.match_object(platform.remote, entry(name: name, node: node, _: :_))
    if entry, do: :ets.insert(platform.remote, entry)
    for stale <- old, stale != entry, do: :ets.delete_object(platform.remote, stale)
    if entry, do: Conflict.check(platform, entry)
    mirror
  end

  defp apply_update(%{platform: platform} = mirror, _node, {:row, key, rows}) do
    if rows == [], do: :ets.delete(platform.index, key), else: :ets.insert(platform.index, rows)
    mirror
  end

  defp apply_update(%{platform: platform} = mirror, _node, {:rows, rows}) do
    :ets.insert(platform.index, rows)
    Janitor.announce(platform, "registered", rows)
    mirror
  end

  defp apply_update(mirror, _node, {:stopped, name, stopped?}),
    do: tap(mirror, &Declarations.put_stopped(&1.platform, name, stopped?))

  defp apply_update(mirror, node, :draining),
    do: show(%{mirror | draining: Enum.uniq([node | mirror.draining])})

  defp apply_update(mirror, node, {:ping, from}),
    do: tap(mirror, &send(elem(&1.peers[node], 0), {:update, self(), {:pong, from}}))

  defp apply_update(mirror, node, {:pong, from}),
    do: if(nodes = mirror.syncs[from], do: await(mirror, from, nodes -- [node]), else: mirror)

  defp await(mirror, from, []) do
    GenServer.reply(from, :ok)
    %{mirror | syncs: Map.delete(mirror.syncs, from)}
  end

  defp await(mirror, from, nodes), do: put_in(mirror.syncs[from], nodes)

  # Counters mean nothing on another node.
  defp abroad(nil), do: nil

  defp abroad(entry(mailbox: mailbox) = entry),
    do: entry(entry, node: node(), mailbox: mailbox && :remote)

  defp report(mirror, event, node) do
    show(mirror)

    Telemetry.cluster(event, mirror.platform.name, %{
      node: node,
      status: Health.of(Peers.view(mirror.platform)).status
    })

    mirror
  end

  defp show(mirror) do
    Peers.put_view(mirror.platform, %{
      nodes: Map.keys(mirror.peers),
      lost: Map.keys(mirror.lost),
      draining: mirror.draining
    })

    mirror
  end
end

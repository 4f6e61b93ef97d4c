defmodule Caxton.Cluster.Mirror do
  @moduledoc false
  # Keeps a copy of the other nodes' names and groups in this node's tables, so that no message waits
  # for a lookup on another node.
  #
  # Mirrors find each other through `:pg`. Each sends its own node's rows straight to the others:
  # first all of them, and then each change. It never passes on another node's rows. A peer's rows
  # are dropped when its mirror exits.

  use GenServer

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Processes, Telemetry}
  alias Caxton.Cluster.{Conflict, Health, Recovery}
  alias Caxton.Platform.{Children, Config, Janitor, Peers}
  alias Caxton.Platform.Delivery.Mailbox
  alias Caxton.Platform.Registry.{Declared, Groups, Names, Subscribers}

  @scope Caxton.Cluster
  # The version of what mirrors and routers send each other. Nodes that differ in it stay apart.
  @protocol 2
  # A node that crashed may never come back under its name.
  @forget_after 15 * 60_000

  defstruct [:platform, peers: %{}, lost: %{}, draining: [], syncs: %{}]

  # `lost` has the timer that forgets each lost node. `syncs` has, for each caller of
  # `Peers.sync/1`, the nodes that have yet to answer.
  @typep t :: %__MODULE__{
           platform: Config.t(),
           peers: %{node() => %{mirror: pid(), monitor: reference()}},
           lost: %{node() => reference()},
           draining: [node()],
           syncs: %{GenServer.from() => [node()]}
         }

  @doc "Returns the child spec of the `:pg` scope in which mirrors meet."
  @spec scope() :: Supervisor.child_spec()
  def scope, do: %{id: @scope, start: {:pg, :start_link, [@scope]}}

  @doc "Starts the mirror, and returns once it has the rows of the nodes that are connected."
  @spec start_link(Config.t()) :: GenServer.on_start()
  def start_link(platform) do
    with {:ok, mirror} <- GenServer.start_link(__MODULE__, platform) do
      # `:pg` itself may not have heard from them yet.
      answers =
        :erpc.multicall(Node.list(), :pg, :get_local_members, [@scope, group(platform)], 2_000)

      for {:ok, pids} <- answers, do: GenServer.call(mirror, {:meet, pids}, :infinity)
      Peers.sync(platform)
      {:ok, mirror}
    end
  end

  @doc "Tells every node to give this one no more agents."
  @spec drain(Config.t()) :: :ok
  def drain(platform) do
    GenServer.call(Children.whereis(platform, :mirror), :drain, :infinity)
    Peers.sync(platform)
  end

  @impl true
  def init(platform) do
    Processes.label({:caxton_mirror, platform.name})
    Names.delete_remote(platform, :all)
    Groups.take_remote(platform, :all)
    Children.register(platform, :mirror, self())
    :ok = :pg.join(@scope, group(platform), self())
    {_monitor, members} = :pg.monitor(@scope, group(platform))
    {:ok, %__MODULE__{platform: platform} |> put_view() |> meet_all(members)}
  end

  @impl true
  def handle_call({:meet, pids}, _from, mirror), do: {:reply, :ok, meet_all(mirror, pids)}

  def handle_call(:sync, from, mirror) do
    broadcast(mirror, {:ping, from})
    {:noreply, await_pongs(mirror, from, Map.keys(mirror.peers))}
  end

  def handle_call(:drain, _from, mirror) do
    broadcast(mirror, :draining)
    {:reply, :ok, apply_update(mirror, node(), :draining)}
  end

  @impl true
  def handle_cast(change, mirror) do
    broadcast(mirror, to_update(mirror.platform, change))
    {:noreply, mirror}
  end

  @impl true
  def handle_info({_monitor, :join, _group, pids}, mirror), do: {:noreply, meet_all(mirror, pids)}

  def handle_info({:hello, pid, updates}, mirror) do
    {:noreply, Enum.reduce(updates, meet(mirror, pid), &apply_update(&2, node(pid), &1))}
  end

  def handle_info({:update, pid, update}, mirror) do
    {:noreply, if(peer?(mirror, pid), do: apply_update(mirror, node(pid), update), else: mirror)}
  end

  def handle_info({:DOWN, _monitor, :process, pid, reason}, mirror) do
    event = if reason == :noconnection, do: :lost, else: :left
    {:noreply, if(peer?(mirror, pid), do: drop_peer(mirror, node(pid), event), else: mirror)}
  end

  def handle_info({:timeout, timer, {:forget, node}}, mirror) do
    case Map.pop(mirror.lost, node) do
      {^timer, lost} -> {:noreply, announce(%{mirror | lost: lost}, :forgotten, node)}
      _came_back -> {:noreply, mirror}
    end
  end

  def handle_info(_other, mirror), do: {:noreply, mirror}

  defp group(platform), do: {platform.name, @protocol}

  defp peer?(mirror, pid), do: match?(%{mirror: ^pid}, mirror.peers[node(pid)])

  defp broadcast(mirror, update), do: Enum.each(Map.keys(mirror.peers), &tell(mirror, &1, update))

  defp tell(mirror, node, update), do: send(mirror.peers[node].mirror, {:update, self(), update})

  # A row is read as it is now, so that the order of two writers' notices does not matter.
  defp to_update(platform, {:name, name}),
    do: {:name, name, for_peers(Names.local(platform, name))}

  defp to_update(platform, {:group, key}), do: {:group, key, Groups.lookup(platform, key)}
  defp to_update(_platform, {:subscription, _subscription} = change), do: change
  defp to_update(_platform, {:hearsay, _subscription} = change), do: change
  defp to_update(_platform, {:stopped, name, stopped?}), do: {:stopped, name, stopped?}

  # A mailbox's counters mean nothing on another node.
  defp for_peers(nil), do: nil
  defp for_peers(entry), do: entry(entry, node: node(), mailbox: nil)

  defp meet_all(mirror, pids), do: Enum.reduce(pids, mirror, &meet(&2, &1))

  @spec meet(t(), pid()) :: t()
  defp meet(mirror, pid) do
    cond do
      node(pid) == node() or peer?(mirror, pid) ->
        mirror

      is_map_key(mirror.peers, node(pid)) ->
        mirror |> drop_peer(node(pid), :left) |> add_peer(pid)

      true ->
        add_peer(mirror, pid)
    end
  end

  # The view changes before the tables are read, so that whatever the reading misses is published.
  defp add_peer(%__MODULE__{platform: platform} = mirror, pid) do
    peers = Map.put(mirror.peers, node(pid), %{mirror: pid, monitor: Process.monitor(pid)})

    mirror =
      announce(
        %{mirror | peers: peers, lost: Map.delete(mirror.lost, node(pid))},
        :joined,
        node(pid)
      )

    entries = [entry(name: platform.prefix, kind: :node, pid: self()) | Names.shared(platform)]
    names = for entry(name: name) = entry <- entries, do: {:name, name, for_peers(entry)}
    draining = if node() in mirror.draining, do: [:draining], else: []
    subscriptions = Enum.map(Subscribers.all(platform), &subscription_update(platform, &1))
    groups = [{:groups, Groups.shared(platform)}]
    send(pid, {:hello, self(), draining ++ names ++ subscriptions ++ groups})
    mirror
  end

  # Only an agent's own node knows for sure which topics it has left.
  defp subscription_update(platform, {name, _tenant, _topics} = subscription) do
    if Names.local(platform, name),
      do: {:subscription, subscription},
      else: {:hearsay, subscription}
  end

  defp drop_peer(%__MODULE__{platform: platform} = mirror, node, event) do
    {%{monitor: monitor}, peers} = Map.pop!(mirror.peers, node)
    Process.demonitor(monitor, [:flush])
    Names.delete_remote(platform, node)
    Janitor.announce(platform, :deregistered, Groups.take_remote(platform, node))

    mirror = %{mirror | peers: peers, draining: mirror.draining -- [node]}
    mirror = mirror |> note_lost(node, event) |> announce(event, node)
    Recovery.sweep(platform)

    Enum.reduce(mirror.syncs, mirror, fn {from, nodes}, mirror ->
      await_pongs(mirror, from, nodes -- [node])
    end)
  end

  defp note_lost(mirror, _node, :left), do: mirror

  defp note_lost(mirror, node, :lost) do
    put_in(mirror.lost[node], :erlang.start_timer(@forget_after, self(), {:forget, node}))
  end

  defp apply_update(mirror, _node, {:groups, rows}) do
    Groups.put_remote(mirror.platform, rows)
    Janitor.announce(mirror.platform, :registered, rows)
    mirror
  end

  defp apply_update(mirror, _node, {:group, key, []}) do
    Groups.delete_remote(mirror.platform, key)
    mirror
  end

  defp apply_update(mirror, _node, {:group, _key, rows}) do
    Groups.put_remote(mirror.platform, rows)
    mirror
  end

  defp apply_update(mirror, node, {:name, name, entry}) do
    Names.put_remote(mirror.platform, node, name, entry)
    if entry, do: Conflict.check(mirror.platform, entry)
    mirror
  end

  defp apply_update(mirror, _node, {:stopped, name, stopped?}) do
    Declared.put_stopped(mirror.platform, name, stopped?)
    mirror
  end

  defp apply_update(mirror, _node, {:subscription, subscription}) do
    Subscribers.put_here(mirror.platform, subscription)
    mirror
  end

  defp apply_update(mirror, node, {:hearsay, {name, _tenant, _topics} = subscription}) do
    case Names.lookup(mirror.platform, name) do
      nil -> Subscribers.merge_here(mirror.platform, subscription)
      entry(node: nil) = own -> correct_hearsay(mirror, node, own, subscription)
      _on_another_node -> :ok
    end

    mirror
  end

  defp apply_update(mirror, node, :draining) do
    put_view(%{mirror | draining: Enum.uniq([node | mirror.draining])})
  end

  defp apply_update(mirror, node, {:ping, from}) do
    tell(mirror, node, {:pong, from})
    mirror
  end

  defp apply_update(mirror, node, {:pong, from}) do
    case mirror.syncs do
      %{^from => nodes} -> await_pongs(mirror, from, nodes -- [node])
      %{} -> mirror
    end
  end

  # An agent that is still starting may not have read its journal. It publishes its topics then.
  defp correct_hearsay(mirror, node, own, {name, tenant, _topics} = subscription) do
    if Mailbox.status(own) == :starting do
      Subscribers.merge_here(mirror.platform, subscription)
    else
      tell(
        mirror,
        node,
        {:subscription, {name, tenant, Subscribers.topics(mirror.platform, name)}}
      )
    end
  end

  defp await_pongs(mirror, from, []) do
    GenServer.reply(from, :ok)
    %{mirror | syncs: Map.delete(mirror.syncs, from)}
  end

  defp await_pongs(mirror, from, nodes), do: put_in(mirror.syncs[from], nodes)

  defp announce(mirror, event, node) do
    put_view(mirror)
    %{status: status} = Health.of(Peers.view(mirror.platform))
    Telemetry.cluster(event, mirror.platform.name, %{node: node, status: status})
    mirror
  end

  defp put_view(mirror) do
    view = %{
      nodes: Map.keys(mirror.peers),
      lost: Map.keys(mirror.lost),
      draining: mirror.draining
    }

    Peers.put_view(mirror.platform, view)
    mirror
  end
end

defmodule Caxton.Cluster.Conflict do
  @moduledoc false
  # Settles which of two agents keeps a name that both have after a partition.
  #
  # Both nodes compare the same two ranks, and the node of the loser acts.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Message, Telemetry}
  alias Caxton.Cluster.Recovery
  alias Caxton.Platform.{Config, Janitor}
  alias Caxton.Platform.Delivery.Router
  alias Caxton.Platform.Registry.{Entry, Names}

  @doc "Compares another node's entry with this node's entry of the same name, if there is one."
  @spec check(Config.t(), Entry.t()) :: :ok
  def check(platform, entry(name: name, started_at: started_at, node: other_node) = other) do
    case Names.local(platform, name) do
      # The same start time means the same agent, in the middle of a move.
      entry(started_at: own_start) = own when own_start != started_at ->
        if {Entry.rank(own), node()} > {Entry.rank(other), other_node} do
          give_up_name(platform, own, other_node)
        end

        :ok

      _no_conflict ->
        :ok
    end
  end

  defp give_up_name(platform, entry(kind: :process, name: name, pid: pid), winner) do
    Telemetry.cluster(:conflict, platform.name, %{agent: name, node: winner, state: nil})
    content = %{"event" => "name_lost", "agent" => name}
    notice = %Message{performative: :inform, receiver: name, content: content}

    # This runs apart from the mirror, because telling a watcher waits for the mirror.
    Task.start(fn ->
      Config.unless_stopped(platform, fn -> Janitor.forget_name(platform, name, pid) end)
      send(pid, {:caxton, Router.stamp(notice, Entry.system("ams"))})
    end)
  end

  defp give_up_name(platform, entry(pid: pid) = entry, winner) do
    send(pid, {:name_conflict, winner})
    # If clocks are far apart, the winner may be a durable agent that the loser has fenced off.
    if Entry.durable?(entry), do: Recovery.sweep(platform, 2_000)
  end
end

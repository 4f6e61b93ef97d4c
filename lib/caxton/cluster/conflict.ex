defmodule Caxton.Cluster.Conflict do
  @moduledoc false
  # Two agents with one name, after a partition. Both nodes compare the same two ranks, and the loser's acts.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Message, Telemetry}
  alias Caxton.Cluster.Recovery
  alias Caxton.Platform.{Config, Janitor}
  alias Caxton.Platform.Delivery.Router
  alias Caxton.Platform.Registry.{Entry, Names}

  @spec check(Config.t(), Entry.t()) :: term()
  def check(platform, entry(name: name, born: born, node: winner) = other) do
    with entry(born: own) = here when own != born <- Names.local(platform, name),
         true <- {Entry.rank(here), node()} > {Entry.rank(other), winner} do
      lose(platform, here, winner)
      # With clocks far apart, the winner could be a durable agent that the loser has fenced.
      if entry(here, :inbox), do: Recovery.sweep(platform, 2_000)
    end
  end

  defp lose(platform, entry(mailbox: nil, name: name, pid: pid), winner) do
    Telemetry.cluster(:conflict, platform.name, %{agent: name, node: winner, state: nil})

    notice = %Message{
      performative: :inform,
      receiver: name,
      content: %{"event" => "name_lost", "agent" => name}
    }

    # Apart, since it may wait for a watcher or for the mirror.
    spawn(fn ->
      Janitor.forget(platform, pid)
      send(pid, {:caxton, Router.stamp(notice, Entry.system("ams"))})
    end)
  end

  defp lose(_platform, entry(pid: pid), winner), do: send(pid, {:duplicate, winner})
end

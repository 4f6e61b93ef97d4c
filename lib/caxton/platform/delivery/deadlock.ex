defmodule Caxton.Platform.Delivery.Deadlock do
  @moduledoc false
  # Finds cycles of asks. Each node knows whom its own agents wait for.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Delivery.{Asks, Mailbox}
  alias Caxton.Platform.Registry.Names

  # Another node ends a wait only once the reply has got there.
  @reply_on_its_way 25

  @doc "Whether `target` waits for `asker`, through any number of others."
  @spec cycle?(Config.t(), String.t(), Caxton.Platform.Registry.Entry.t()) :: boolean()
  def cycle?(platform, asker, entry(name: target, node: node) = entry) do
    # Nobody on another node is likely to wait for a process with no name, and to find out takes a round trip.
    Mailbox.may_wait?(entry) and (node == nil or not Names.anonymous?(asker)) and
      reaches?(platform, [target], asker, %{}) and
      (Peers.view(platform).nodes == [] or still?(platform, asker, target))
  end

  @spec awaited(atom(), String.t()) :: [String.t()]
  def awaited(platform, name), do: Asks.awaited(Config.get(platform), name)

  defp still?(platform, asker, target) do
    Process.sleep(@reply_on_its_way)
    reaches?(platform, [target], asker, %{})
  end

  defp reaches?(_platform, [], _goal, _seen), do: false
  defp reaches?(_platform, [goal | _rest], goal, _seen), do: true

  defp reaches?(platform, [name | rest], goal, seen) when is_map_key(seen, name),
    do: reaches?(platform, rest, goal, seen)

  defp reaches?(platform, [name | rest], goal, seen),
    do: reaches?(platform, anywhere(platform, name) ++ rest, goal, Map.put(seen, name, true))

  defp anywhere(platform, name) do
    with false <- :ets.member(platform.names, name),
         entry(node: node) <- Names.lookup(platform, name),
         {:ok, names} <-
           Peers.call(node || node(), __MODULE__, :awaited, [platform.name, name], 1_000) do
      names
    else
      _here_or_unknown -> Asks.awaited(platform, name)
    end
  end
end

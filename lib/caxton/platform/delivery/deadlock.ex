defmodule Caxton.Platform.Delivery.Deadlock do
  @moduledoc false
  # Finds cycles of asks. Each node knows whom its own agents wait for.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Delivery.{Asks, Mailbox}
  alias Caxton.Platform.Registry.{Entry, Names}

  # Another node ends a wait only when the reply arrives there, which may take this long.
  @reply_in_flight 25

  @doc "Whether `receiver` waits for `asker`, directly or through any number of others."
  @spec cycle?(Config.t(), String.t(), Entry.t()) :: boolean()
  def cycle?(platform, asker, entry(name: name) = receiver) do
    worth_checking?(asker, receiver) and waits_for?(platform, [name], asker, MapSet.new()) and
      confirmed?(platform, asker, name)
  end

  @doc "Tells another node whom an agent of this node waits for."
  @spec awaited(atom(), String.t()) :: [String.t()]
  def awaited(platform, name), do: Asks.awaited(Config.get(platform), name)

  # An agent on another node seldom waits for an anonymous process, and to find out is a round trip.
  defp worth_checking?(asker, entry(node: node) = receiver) do
    Mailbox.may_wait?(receiver) and (node == nil or not Names.anonymous?(asker))
  end

  defp confirmed?(platform, asker, name) do
    if Peers.view(platform).nodes == [] do
      true
    else
      Process.sleep(@reply_in_flight)
      waits_for?(platform, [name], asker, MapSet.new())
    end
  end

  defp waits_for?(_platform, [], _asker, _seen), do: false
  defp waits_for?(_platform, [asker | _rest], asker, _seen), do: true

  defp waits_for?(platform, [name | rest], asker, seen) do
    if MapSet.member?(seen, name) do
      waits_for?(platform, rest, asker, seen)
    else
      waits_for?(
        platform,
        awaited_anywhere(platform, name) ++ rest,
        asker,
        MapSet.put(seen, name)
      )
    end
  end

  defp awaited_anywhere(platform, name) do
    with entry(node: node) when node != nil <- Names.lookup(platform, name),
         {:ok, names} <- Peers.call(node, __MODULE__, :awaited, [platform.name, name], 1_000) do
      names
    else
      _local_or_unreachable -> Asks.awaited(platform, name)
    end
  end
end

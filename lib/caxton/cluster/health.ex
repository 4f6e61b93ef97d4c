defmodule Caxton.Cluster.Health do
  @moduledoc false
  # Says which side of a partition this node is on.

  @spec of(Caxton.Platform.Peers.view()) :: map()
  def of(%{nodes: peers, lost: lost, draining: draining}) do
    status =
      cond do
        lost == [] -> :healthy
        peers == [] -> :isolated
        length(peers) + 1 > length(lost) -> :majority
        true -> :minority
      end

    %{
      status: status,
      nodes: Enum.sort([node() | peers]),
      lost: Enum.sort(lost),
      draining: Enum.sort(draining)
    }
  end
end

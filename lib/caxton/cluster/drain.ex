defmodule Caxton.Cluster.Drain do
  @moduledoc false
  # Moves every guest of this node to the others, so that they end up with about as many each.

  import Caxton.Platform.Registry.Entry

  alias Caxton.MigrationError
  alias Caxton.Agent.Client
  alias Caxton.Cluster.Mirror
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Registry.Names

  @moves_at_once 16

  @spec run(Config.t(), map()) :: :ok | {:error, %{String.t() => Exception.t()}}
  def run(platform, opts) do
    Mirror.drain(platform)
    move_all(platform, opts, %{})
  end

  # It looks again after each round, for the agents that started meanwhile.
  defp move_all(platform, opts, failed) do
    names =
      for entry(kind: :guest, name: name) <- Names.local_agents(platform),
          not is_map_key(failed, name),
          do: name

    cond do
      names != [] -> move_all(platform, opts, Map.merge(failed, move_each(platform, names, opts)))
      failed == %{} -> :ok
      true -> {:error, failed}
    end
  end

  # Returns the errors of the agents that are still here.
  defp move_each(platform, names, opts) do
    move = fn {name, nodes} -> {name, move(platform, name, nodes, opts)} end
    stream_options = [max_concurrency: @moves_at_once, timeout: :infinity]

    for {:ok, {name, {:error, error}}} <-
          Task.async_stream(plan(platform, names), move, stream_options),
        Names.local(platform, name) != nil,
        into: %{},
        do: {name, error}
  end

  # Gives each agent the nodes to try, the one with the fewest agents first.
  defp plan(platform, names) do
    counts = Enum.frequencies_by(Names.all_agents(platform), &entry(&1, :node))
    loads = for node <- Peers.hosts(platform), do: {Map.get(counts, node, 0), node}

    {plan, _loads} =
      Enum.map_reduce(names, loads, fn name, loads ->
        loads = add_to_lightest(Enum.sort(loads))
        {{name, Enum.map(loads, fn {_count, node} -> node end)}, loads}
      end)

    plan
  end

  defp add_to_lightest([]), do: []
  defp add_to_lightest([{count, node} | rest]), do: [{count + 1, node} | rest]

  defp move(_platform, _name, [], _opts) do
    {:error, %MigrationError{reason: :unreachable, detail: "no other node takes agents"}}
  end

  defp move(platform, name, [node | others], opts) do
    case Client.migrate({platform.name, name}, node, opts) do
      {:error, %MigrationError{reason: reason}}
      when reason in [:unreachable, :incompatible] and others != [] ->
        move(platform, name, others, opts)

      result ->
        result
    end
  end
end

defmodule Caxton.Cluster.Drain do
  @moduledoc false
  # Moves every guest of this node to the others, so that they end up with about as many each.

  import Caxton.Platform.Registry.Entry

  alias Caxton.MigrationError
  alias Caxton.Agent.Client
  alias Caxton.Cluster.Mirror
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Registry.Names

  @at_once 16

  @spec run(Config.t(), map()) :: :ok | {:error, %{String.t() => Exception.t()}}
  def run(platform, opts) do
    Mirror.drain(platform)
    pass(platform, opts, %{})
  end

  # Again, for those that started meanwhile.
  defp pass(platform, opts, failed) do
    case for(
           entry(name: name, mailbox: mailbox) <- Names.here(platform),
           mailbox,
           !failed[name],
           do: name
         ) do
      [] ->
        if failed == %{}, do: :ok, else: {:error, failed}

      names ->
        moves =
          Task.async_stream(plan(platform, names), &move(platform, &1, opts),
            max_concurrency: @at_once,
            timeout: :infinity
          )

        results = Enum.zip(names, moves)

        pass(
          platform,
          opts,
          for(
            {name, {:ok, {:error, error}}} <- results,
            Names.local(platform, name),
            into: failed,
            do: {name, error}
          )
        )
    end
  end

  defp plan(platform, names) do
    counts = Enum.frequencies(for entry(node: node) <- Names.all(platform), do: node)
    loads = for node <- Peers.hosts(platform), do: {Map.get(counts, node, 0), node}

    {plan, _loads} =
      Enum.map_reduce(names, loads, fn name, loads ->
        loads = with [{load, node} | rest] <- Enum.sort(loads), do: [{load + 1, node} | rest]
        {{name, Enum.map(loads, &elem(&1, 1))}, loads}
      end)

    plan
  end

  defp move(_platform, {_name, []}, _opts),
    do: {:error, %MigrationError{reason: :unreachable, detail: "no other node takes agents"}}

  defp move(platform, {name, [node | others]}, opts) do
    with {:error, %MigrationError{reason: reason}}
         when reason in [:unreachable, :incompatible] and others != [] <-
           Client.migrate({platform.name, name}, node, opts),
         do: move(platform, {name, others}, opts)
  end
end

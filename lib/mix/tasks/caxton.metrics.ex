defmodule Mix.Tasks.Caxton.Metrics do
  @shortdoc "Prints a server's metrics"

  @moduledoc """
  Prints a server's metrics as Prometheus reads them, or with `--agent NAME` that agent's.

      mix caxton.metrics --agent echo

  #{Mix.Caxton.Client.docs()}
  """

  use Mix.Task

  alias Mix.Caxton.{CLI, Client}

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args) do
    CLI.run(__MODULE__, args, [agent: :string], {0..0, "[--agent NAME]"}, fn opts, [] ->
      metrics =
        Client.request!(:get, ["metrics"],
          query: [agent: opts[:agent], format: opts[:json] && "json"]
        )

      if metrics in ["", %{"metrics" => []}],
        do: CLI.fail!(:failed, "the node has no guest called #{opts[:agent]}", :unknown_agent)

      CLI.print(
        opts,
        metrics,
        if(is_binary(metrics), do: String.split(metrics, "\n", trim: true), else: [])
      )
    end)
  end
end

defmodule Mix.Tasks.Caxton.Metrics do
  @shortdoc "Prints a server's metrics"

  @moduledoc """
  Prints a server's metrics in Prometheus's format. `--agent NAME` prints only that agent's.

      mix caxton.metrics --agent echo

  #{Mix.Caxton.Client.docs()}
  """

  use Mix.Task

  alias Mix.Caxton.{CLI, Client}

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args),
    do: CLI.run(__MODULE__, args, [agent: :string], {0..0, "[--agent NAME]"}, &show/2)

  defp show(opts, []) do
    format = if opts[:json], do: "json"

    case Client.request!(:get, ["metrics"], query: [agent: opts[:agent], format: format]) do
      empty when empty in ["", %{"metrics" => []}] ->
        CLI.fail!(:failed, "the node has no guest called #{opts[:agent]}", :unknown_agent)

      text when is_binary(text) ->
        CLI.print(opts, text, String.split(text, "\n", trim: true))

      data ->
        CLI.print(opts, data, [])
    end
  end
end

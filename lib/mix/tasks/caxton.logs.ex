defmodule Mix.Tasks.Caxton.Logs do
  @shortdoc "Prints agents' logs from a server"

  @moduledoc """
  Prints what an agent logged, and why its turns failed. With no name, it prints the logs of the
  first 100 agents.

      mix caxton.logs echo --follow

  `--agent NAME` is the same as the name. `--follow` goes on until it is interrupted. With
  `--json`, each line is an object.

  #{Mix.Caxton.Client.docs()}
  """

  use Mix.Task

  alias Mix.Caxton.{CLI, Client}

  @switches [agent: :string, follow: :boolean]
  @poll_every 500

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args) do
    CLI.run(__MODULE__, args, @switches, {0..1, "[NAME] [--follow]"}, fn opts, names ->
      print_logs(opts, List.first(names) || opts[:agent], %{})
    end)
  end

  # `latest` has the time of the last line that was printed for each agent.
  defp print_logs(opts, name, latest) do
    lines = fetch_lines(name, latest)

    for line <- Enum.sort_by(lines, & &1["time"]) do
      CLI.print(opts, line, Enum.map_join(~w(time agent level text), " ", &line[&1]))
    end

    if opts[:follow] do
      Process.sleep(@poll_every)
      print_logs(opts, name, Enum.into(lines, latest, &{&1["agent"], &1["time"]}))
    end
  end

  defp fetch_lines(nil, latest) do
    %{"agents" => agents} = Client.request!(:get, ["agents"], query: [limit: 100])
    # An agent may stop between the two requests.
    Enum.flat_map(agents, &fetch_agent_lines(&1["name"], latest, absent: %{"logs" => []}))
  end

  defp fetch_lines(name, latest), do: fetch_agent_lines(name, latest, [])

  defp fetch_agent_lines(name, latest, request_opts) do
    request_opts = [query: [since: latest[name]]] ++ request_opts
    %{"logs" => lines} = Client.request!(:get, ["agents", name, "logs"], request_opts)
    Enum.map(lines, &Map.put(&1, "agent", name))
  end
end

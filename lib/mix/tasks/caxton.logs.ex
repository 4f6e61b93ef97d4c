defmodule Mix.Tasks.Caxton.Logs do
  @shortdoc "Prints agents' logs from a server"

  @moduledoc """
  Prints what an agent logged, and why its turns failed. With no name, those of the first 100 agents.

      mix caxton.logs echo --follow

  `--agent NAME` is the same as the name. `--follow` goes on until it is interrupted. With `--json`, each line is an object.

  #{Mix.Caxton.Client.docs()}
  """

  use Mix.Task

  alias Mix.Caxton.{CLI, Client}

  @poll_every 500

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args) do
    CLI.run(
      __MODULE__,
      args,
      [agent: :string, follow: :boolean],
      {0..1, "[NAME] [--follow]"},
      &print(&1, List.first(&2) || &1[:agent], %{})
    )
  end

  # `latest` has the time of each agent's last line.
  defp print(opts, name, latest) do
    names =
      if name,
        do: [name],
        else:
          Enum.map(Client.request!(:get, ["agents"], query: [limit: 100])["agents"], & &1["name"])

    lines =
      for agent <- names,
          line <-
            Client.request!(:get, ["agents", agent, "logs"],
              query: [since: latest[agent]],
              absent: if(!name, do: %{"logs" => []})
            )["logs"],
          do: Map.put(line, "agent", agent)

    for line <- Enum.sort_by(lines, & &1["time"]),
        do: CLI.print(opts, line, Enum.map_join(~w(time agent level text), " ", &line[&1]))

    if opts[:follow] do
      Process.sleep(@poll_every)
      print(opts, name, Enum.into(lines, latest, &{&1["agent"], &1["time"]}))
    end
  end
end

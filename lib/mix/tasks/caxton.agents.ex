defmodule Mix.Tasks.Caxton.Agents do
  @shortdoc "Lists, shows or stops a server's agents"

  @moduledoc """
  Lists a server's agents. Given a name, it shows that agent, the size of its outbox, how many
  dead letters it keeps, and its state.

      mix caxton.agents
      mix caxton.agents echo
      mix caxton.agents echo --stop

    * `--stop` stops the agent. With `--erase`, it also removes what the agent has stored.
    * `--failures` prints the agent's failed turns, one per line, for `Caxton.Testing.replay/2`.

  #{Mix.Caxton.Client.docs()}
  """

  use Mix.Task

  alias Mix.Caxton.{CLI, Client}

  @switches [stop: :boolean, erase: :boolean, failures: :boolean]
  @usage {0..1, "[NAME [--stop | --failures]]"}
  @columns ~w(name status tenant mailbox turns failures fuel node)
  @detail_columns @columns ++ ~w(outbox dead_letters)

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args), do: CLI.run(__MODULE__, args, @switches, @usage, &perform/2)

  defp perform(opts, []) do
    if opts[:stop] || opts[:erase] || opts[:failures] do
      CLI.fail!(:usage, "--stop, --erase and --failures need an agent's name")
    end

    agents = fetch_agents(nil)
    lines = if agents == [], do: "There are no agents.", else: table(agents, @columns)
    CLI.print(opts, %{agents: agents}, lines)
  end

  defp perform(opts, [name]) do
    cond do
      opts[:stop] -> stop(opts, name)
      opts[:erase] -> CLI.fail!(:usage, "--erase goes with --stop")
      opts[:failures] -> show_failures(opts, name)
      true -> show(opts, name)
    end
  end

  defp stop(opts, name) do
    result = Client.request!(:delete, ["agents", name], query: [erase: opts[:erase]])
    CLI.print(opts, result, "Stopped #{name}")
  end

  defp show_failures(opts, name) do
    result = Client.request!(:get, ["agents", name, "failures"])
    CLI.print(opts, result, Enum.map(result["failures"], &CLI.json/1))
  end

  defp show(opts, name) do
    agent = Client.request!(:get, ["agents", name])
    CLI.print(opts, agent, table([agent], @detail_columns) ++ ["", CLI.json(agent["state"])])
  end

  defp fetch_agents(cursor) do
    %{"agents" => agents, "next" => next} =
      Client.request!(:get, ["agents"], query: [after: cursor, limit: 10_000])

    if next, do: agents ++ fetch_agents(next), else: agents
  end

  defp table(agents, columns) do
    headings = Enum.map(columns, &String.upcase/1)
    rows = for agent <- agents, do: Enum.map(columns, &(agent[&1] || "-"))
    CLI.table([headings | rows])
  end
end

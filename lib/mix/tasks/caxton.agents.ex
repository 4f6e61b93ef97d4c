defmodule Mix.Tasks.Caxton.Agents do
  @shortdoc "Lists, shows or stops a server's agents"

  @moduledoc """
  Lists a server's agents, or with a name shows one and its state.

      mix caxton.agents
      mix caxton.agents echo
      mix caxton.agents echo --stop

  `--stop` stops it, and with `--erase` also removes what it has stored. `--failures` prints its failed turns, a line each,
  for `Caxton.Testing.replay/2`.

  #{Mix.Caxton.Client.docs()}
  """

  use Mix.Task

  alias Mix.Caxton.{CLI, Client}

  @columns ~w(name status tenant mailbox turns failures fuel node)

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args) do
    CLI.run(
      __MODULE__,
      args,
      [stop: :boolean, erase: :boolean, failures: :boolean],
      {0..1, "[NAME [--stop | --failures]]"},
      &show/2
    )
  end

  defp show(opts, []) do
    if opts[:stop] || opts[:erase] || opts[:failures],
      do: CLI.fail!(:usage, "that option needs an agent's name")

    agents = pages(nil)

    CLI.print(
      opts,
      %{agents: agents},
      if(agents == [], do: "There are no agents.", else: table(agents))
    )
  end

  defp show(opts, [name]) do
    cond do
      opts[:stop] ->
        CLI.print(
          opts,
          Client.request!(:delete, ["agents", name], query: [erase: opts[:erase]]),
          "Stopped #{name}"
        )

      opts[:erase] ->
        CLI.fail!(:usage, "--erase goes with --stop")

      opts[:failures] ->
        with found <- Client.request!(:get, ["agents", name, "failures"]),
             do: CLI.print(opts, found, Enum.map(found["failures"], &CLI.json/1))

      true ->
        with agent <- Client.request!(:get, ["agents", name]),
             do: CLI.print(opts, agent, table([agent]) ++ ["", CLI.json(agent["state"])])
    end
  end

  defp pages(from) do
    %{"agents" => agents, "next" => next} =
      Client.request!(:get, ["agents"], query: [after: from, limit: 10_000])

    if next, do: agents ++ pages(next), else: agents
  end

  defp table(agents) do
    CLI.table([
      Enum.map(@columns, &String.upcase/1)
      | for(agent <- agents, do: Enum.map(@columns, &(agent[&1] || "-")))
    ])
  end
end

defmodule Mix.Tasks.Caxton.Kinds do
  @shortdoc "Lists a server's kinds, or lists or erases one's agents"

  @moduledoc """
  Lists a server's [kinds](kinds.md). Given a name, it lists that kind's agents, awake or asleep.

      mix caxton.kinds
      mix caxton.kinds cart
      mix caxton.kinds cart --erase

    * `--after CURSOR` gives the next page of agents.
    * `--erase` erases all the kind's agents, and the kind too if it was deployed.

  `mix caxton.deploy --kind` deploys one.

  #{Mix.Caxton.Client.docs()}
  """

  use Mix.Task

  alias Mix.Caxton.{CLI, Client}

  @switches [erase: :boolean, after: :string]
  @columns ~w(name tenant idle max_agents declared)
  # A kind may have very many agents to erase.
  @erase_timeout 3_600_000

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args), do: CLI.run(__MODULE__, args, @switches, {0..1, "[NAME [--erase]]"}, &perform/2)

  defp perform(opts, []) do
    if opts[:erase] || opts[:after],
      do: CLI.fail!(:usage, "--erase and --after need a kind's name")

    %{"kinds" => kinds} = result = Client.request!(:get, ["kinds"])
    rows = for kind <- kinds, do: Enum.map(@columns, &(kind[&1] || "-"))
    table = CLI.table([Enum.map(@columns, &String.upcase/1) | rows])
    CLI.print(opts, result, if(kinds == [], do: "There are no kinds.", else: table))
  end

  defp perform(opts, [name]) do
    if opts[:erase] do
      CLI.print(
        opts,
        Client.request!(:delete, ["kinds", name], timeout: @erase_timeout),
        "Erased #{name}"
      )
    else
      result = Client.request!(:get, ["kinds", name, "agents"], query: [after: opts[:after]])
      more = for cursor <- List.wrap(result["next"]), do: "There are more, with --after #{cursor}"
      CLI.print(opts, result, result["agents"] ++ more)
    end
  end
end

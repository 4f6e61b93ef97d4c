defmodule Caxton.Platform do
  alias Caxton.{Ontology, Options}
  alias Caxton.Cluster.{Drain, Health, Mirror, Recovery}
  alias Caxton.Durable.Lease
  alias Caxton.Platform.{Config, Janitor, Peers, Recorder, Tables}
  alias Caxton.Sandbox.Tools
  alias Caxton.Store.Opened

  @options [
    name: [
      type: :name,
      default: __MODULE__,
      doc: "What `platform:` options and `{platform, name}` addresses call it."
    ],
    store: [
      type: {:custom, Opened, :validate},
      default: Caxton.Stores.Memory,
      doc: "A `Caxton.Store`, for `ctx.store` and for durable agents."
    ],
    tools: [
      type: {:custom, Tools, :validate},
      default: %{},
      doc:
        "`name: tool`, each a `Caxton.Tool`. An agent may call those that its own `:tools` option names."
    ],
    history: [
      type: {:custom, Recorder, :validate},
      doc:
        "`true` keeps a `Caxton.History`. Or any of its sizes: `logs:` (200 lines an agent), `messages:` (10,000) and `failures:` (100)."
    ],
    ontologies: [
      type: {:list, {:struct, Ontology}},
      default: [],
      doc: "`Caxton.Ontology`s. A message that names one is checked against it."
    ]
  ]

  @moduledoc """
  Where agents live: their names, topics and capabilities, and the supervisor of those started with
  `Caxton.Agent.start/1`.

      children = [
        Caxton.Runtime,
        {Caxton.Platform, tools: [weather: &MyApp.Weather.get/1]},
        {Caxton.Agent, name: "quoter", path: "priv/agents/quoter.js", tools: [:weather]}
      ]

  Messages go straight from sender to receiver, and never through a platform's process. If a platform crashes, the
  agents that it supervised end with it, and the durable ones come back. Those declared beside it, and registered processes, keep their names,
  state and subscriptions.

  Platforms of one name on connected nodes form one [cluster](cluster.md).

  ## Options

  #{Options.docs(@options)}
  """

  use Supervisor

  @typedoc "`nodes` are those reached, this one included. `lost` were cut off, or died, in the last 15 minutes."
  @type health :: %{
          status: :healthy | :majority | :minority | :isolated,
          nodes: [node()],
          lost: [node()],
          draining: [node()]
        }

  @doc "A child specification whose id is the platform's name."
  @spec child_spec(keyword()) :: Supervisor.child_spec()
  def child_spec(opts) do
    complete = Options.complete!(opts, @options)

    # Once checked, the store's options are hidden from the reports that print a child's arguments.
    %{
      id: complete.name,
      start: {__MODULE__, :start_link, [Keyword.put(opts, :store, complete.store)]},
      type: :supervisor
    }
  end

  @doc "Starts a platform."
  @spec start_link(keyword()) :: Supervisor.on_start()
  def start_link(opts \\ []) do
    opts = Options.complete!(opts, @options)
    Supervisor.start_link(__MODULE__, opts, name: opts.name)
  end

  @doc "The cluster as this node sees it."
  @spec health(atom()) :: health()
  def health(name \\ __MODULE__), do: name |> Config.running!() |> Peers.view() |> Health.of()

  @doc """
  Moves every guest of this node to the others, and takes no more from them until the platform restarts. The error has
  those that stay, each with its cause. Takes the options of `Caxton.Agent.migrate/3`.
  """
  @spec drain(atom(), keyword()) :: :ok | {:error, %{String.t() => Exception.t()}}
  def drain(name \\ __MODULE__, opts \\ []),
    do:
      Drain.run(Config.running!(name), Options.complete!(opts, Caxton.Migration.Source.options()))

  @impl true
  def init(opts) do
    platform = struct!(Config, Map.merge(Map.delete(opts, :store), Tables.of(opts.name)))
    platform = Config.put(%{platform | ontologies: Map.new(opts.ontologies, &{&1.name, &1})})

    # An agent is restarted only when something kills it, and that must not end the others.
    agents = {Caxton.Platform.AgentSupervisor, :start_link, []}

    children = [
      {Caxton.Store, name: opts.name, store: opts.store},
      Config.part(platform, :mirror, {Mirror, :start_link, [platform]}, :worker),
      Config.part(platform, :lease, {Lease, :start_link, [opts.name]}, :worker),
      Config.part(platform, :agents, agents, :supervisor),
      Config.part(platform, :revival, {Recovery, :start_link, [platform]}, :worker),
      Config.part(platform, :janitor, {Janitor, :start_link, [platform]}, :worker)
    ]

    Supervisor.init(children, strategy: :rest_for_one, max_restarts: 10)
  end
end

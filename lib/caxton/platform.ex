defmodule Caxton.Platform do
  alias Caxton.{Ontology, Options}
  alias Caxton.Platform.{Config, Janitor, Tables}
  alias Caxton.Agent.Durable.Revival
  alias Caxton.Sandbox.Tools
  alias Caxton.Store.Opened

  @options [
    name: [type: :name, default: __MODULE__, doc: "What `platform:` options and `{platform, name}` addresses call it."],
    store: [
      type: {:custom, Opened, :validate},
      default: Caxton.Stores.Memory,
      doc: "A `Caxton.Store`, for `ctx.store` and for durable agents."
    ],
    tools: [
      type: {:custom, Tools, :validate},
      default: %{},
      doc: "`name: tool`, each a `Caxton.Tool`. An agent may call those that its own `:tools` option names."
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

  ## Options

  #{Options.docs(@options)}
  """

  use Supervisor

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

  @impl true
  def init(opts) do
    platform = struct!(Config, Map.merge(Map.delete(opts, :store), Tables.of(opts.name)))
    platform = Config.put(%{platform | ontologies: Map.new(opts.ontologies, &{&1.name, &1})})

    # An agent is restarted only when something kills it, and that must not end the others.
    agents = {Caxton.Agent.Supervisor, :start_link, []}

    children = [
      {Caxton.Store, name: opts.name, store: opts.store},
      Config.part(platform, :agents, agents, :supervisor),
      {Revival, opts.name},
      Config.part(platform, :janitor, {Janitor, :start_link, [platform]}, :worker)
    ]

    Supervisor.init(children, strategy: :rest_for_one, max_restarts: 10)
  end
end

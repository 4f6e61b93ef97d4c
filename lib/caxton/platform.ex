defmodule Caxton.Platform do
  alias Caxton.{Ontology, Options, Processes}
  alias Caxton.Agent.{Server, Waker, Waking}
  alias Caxton.Cluster.{Drain, Health, Mirror, Recovery}
  alias Caxton.Durable.{Collector, Lease, StoreHealth}
  alias Caxton.HTTP.Fetch.Policy
  alias Caxton.Migration.Source

  alias Caxton.Platform.{
    AgentSupervisor,
    Audit,
    Children,
    Config,
    Janitor,
    Peers,
    Recorder,
    Tables
  }

  alias Caxton.Platform.Registry.Stranded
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
        "`name: tool` pairs, each a `Caxton.Tool`. An agent may call those that its own " <>
          "`:tools` option names."
    ],
    fetch: [
      type: {:named, {:custom, Policy, :validate}},
      default: %{},
      doc:
        "`name: policy` pairs for [`fetch`](fetch.md). An agent has the one that its own " <>
          "`:fetch` option names."
    ],
    history: [
      type: {:custom, Recorder, :validate},
      doc:
        "`true` keeps a `Caxton.History`. So does a list with any of its sizes: `logs:` " <>
          "(200 lines an agent), `messages:` (10,000) and `failures:` (100)."
    ],
    audit: [
      type: {:custom, Caxton.Audit.Writer, :validate},
      doc: "A `Caxton.Audit` sink, or `{sink, options}`, for what happens to agents and tenants."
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

  Messages go straight from sender to receiver, and never through a platform's process.

  If a platform crashes, the agents that it supervised end with it, and the durable ones come back.
  Agents declared beside it and registered processes keep their names, state and subscriptions. A
  platform that is stopped forgets its history, and frees its tables once no agent needs them.

  Platforms of one name on connected nodes form one [cluster](cluster.md).

  ## Options

  #{Options.docs(@options)}
  """

  use Supervisor

  @typedoc """
  `nodes` are those that this node reaches, itself included. `lost` were cut off, or died, in the
  last 15 minutes. `status` is about the nodes alone.

  `store` says whether the store works, and `store_error` why not. `stranded` has the agents that
  should be running on this node and have failed to start, each with its last error.
  """
  @type health :: %{
          status: :healthy | :majority | :minority | :isolated,
          nodes: [node()],
          lost: [node()],
          draining: [node()],
          store: :up | :down,
          store_error: Caxton.StoreError.t() | nil,
          stranded: %{String.t() => Exception.t()}
        }

  @doc "A child specification whose id is the platform's name."
  @spec child_spec(keyword()) :: Supervisor.child_spec()
  def child_spec(opts) do
    complete = Options.complete!(opts, @options)

    # Once they are checked, these hide their secrets from a supervisor's reports.
    checked =
      for {name, value} <- Map.take(complete, [:store, :audit, :fetch]), value, do: {name, value}

    %{
      id: complete.name,
      start: {__MODULE__, :start_link, [Keyword.merge(opts, checked)]},
      type: :supervisor
    }
  end

  @doc "Starts a platform."
  @spec start_link(keyword()) :: Supervisor.on_start()
  def start_link(opts \\ []) do
    opts = Options.complete!(opts, @options)
    Supervisor.start_link(__MODULE__, {opts, Processes.callers()}, name: opts.name)
  end

  @doc """
  Returns the state of the cluster, the store and the agents, as this node sees it.

  It tries the store, and waits a second at most for that.
  """
  @spec health(atom()) :: health()
  def health(name \\ __MODULE__) do
    platform = Config.running!(name)

    store =
      case StoreHealth.check(platform) do
        :ok -> %{store: :up, store_error: nil}
        {:error, error} -> %{store: :down, store_error: error}
      end

    platform
    |> Peers.view()
    |> Health.of()
    |> Map.merge(store)
    |> Map.put(:stranded, Stranded.all(platform))
  end

  @doc """
  Moves every guest of this node to the other nodes.

  The node takes no agent from them until its platform restarts. The error names the agents that
  stay, each with its cause. It takes the options of `Caxton.Agent.migrate/3`.
  """
  @spec drain(atom(), keyword()) :: :ok | {:error, %{String.t() => Exception.t()}}
  def drain(name \\ __MODULE__, opts \\ []) do
    Drain.run(Config.running!(name), Options.complete!(opts, Source.options()))
  end

  @impl true
  def init({%{name: name} = opts, callers}) do
    Processes.label({:caxton_platform, name})
    ontologies = Map.new(opts.ontologies, &{&1.name, &1})

    config = %{
      Tables.claim(name)
      | tools: opts.tools,
        fetch: opts.fetch,
        history: opts.history,
        audit?: opts.audit != nil,
        ontologies: ontologies,
        waking: Waking,
        callers: callers
    }

    platform = Config.put(config)

    children = [
      {Caxton.Store, name: name, store: opts.store},
      Children.child_spec(platform, :mirror, {Mirror, :start_link, [platform]}, :worker),
      Children.child_spec(platform, :lease, {Lease, :start_link, [name]}, :worker),
      Children.child_spec(
        platform,
        :agents,
        {AgentSupervisor, :start_link, [name, Server]},
        :supervisor
      ),
      Children.child_spec(platform, :recovery, {Recovery, :start_link, [platform]}, :worker),
      Children.child_spec(platform, :waker, {Waker, :start_link, [platform]}, :worker),
      Children.child_spec(platform, :collector, {Collector, :start_link, [platform]}, :worker),
      Children.child_spec(platform, :janitor, {Janitor, :start_link, [platform]}, :worker)
    ]

    # The audit log comes early, so that it is there when the agents start and when they stop.
    audit = if opts.audit, do: [{Audit, {platform, opts.audit}}], else: []

    Supervisor.init([{Tables.Guard, name} | audit] ++ children,
      strategy: :rest_for_one,
      max_restarts: 10
    )
  end
end

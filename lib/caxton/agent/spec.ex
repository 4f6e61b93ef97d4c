defmodule Caxton.Agent.Spec do
  @moduledoc false
  # An agent's start options, checked and compiled.
  #
  # It holds no more than it must, because an idle agent and its supervisor each have a copy.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Codec, CompileError, Options, Runtime}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Policy
  alias Caxton.Platform.Registry.{Capabilities, Entry, Names, Programs}
  alias Caxton.Sandbox.{Caps, Loader, Source}

  defstruct [
    :platform,
    :runtime,
    :entry,
    :module,
    :caps,
    :context,
    :state,
    :tools,
    :capabilities,
    :mobility,
    :keep_globals?,
    :durable?,
    :fuel_rate,
    :replicas,
    :retry,
    :dead_letters,
    :idle,
    owner: :caller
  ]

  @type replicas :: %{min: non_neg_integer(), max: pos_integer(), target: 1..100}

  @typedoc "What tells one node's declaration of an agent from another node's."
  @type declaration :: %{module_id: binary(), options: keyword()}

  @typedoc """
  Who brings the agent back when its node restarts.

    * `{:declared, declaration}`: a supervision tree of the user's.
    * `{:platform, options}`: the platform, once the agent has stored these start options.
    * `{:recovered, options}`: the platform, which has read the start options from the store.
      `options` is nil unless they are to be stored anew, in the present format.
    * `{:kind, max_agents}`: its kind, when it next has work.
    * `:caller`: nobody.
  """
  @type owner ::
          {:declared, declaration()}
          | {:platform, keyword()}
          | {:recovered, keyword() | nil}
          | {:kind, pos_integer() | nil}
          | :caller

  @typedoc "`context` and `state` are encoded. A running agent drops `module` and `state`."
  @type t :: %__MODULE__{
          platform: atom(),
          runtime: atom(),
          entry: Entry.t(),
          module: Caxton.Module.t() | nil,
          caps: Caps.t(),
          context: binary(),
          state: binary(),
          tools: [String.t()],
          capabilities: [Capabilities.t()],
          mobility: [:move | :clone],
          keep_globals?: boolean(),
          durable?: boolean(),
          fuel_rate: pos_integer() | nil,
          replicas: replicas() | nil,
          retry: %{attempts: pos_integer(), backoff: Caxton.Backoff.limits()} | nil,
          dead_letters: %{max: pos_integer(), max_age: pos_integer()} | nil,
          idle: pos_integer() | nil,
          owner: owner()
        }

  @replica_options [
    min: [type: {:custom, __MODULE__, :validate_min}, default: 1, doc: "The fewest."],
    max: [type: :count, default: 10, doc: "The most."],
    target: [type: :count, default: 70, doc: "The percentage in use at which one is added."]
  ]

  @retry_options [
    attempts: [type: :count, default: 5],
    backoff: [type: {:custom, __MODULE__, :validate_backoff}, default: {1_000, 60_000}]
  ]

  @dead_letter_defaults %{max: 1_000, max_age: 30 * 86_400_000}
  @dead_letter_options [
    max: [
      type: {:custom, __MODULE__, :validate_dead_letter_count},
      default: @dead_letter_defaults.max
    ],
    max_age: [type: :count, default: @dead_letter_defaults.max_age]
  ]

  @longest_backoff 366 * 86_400_000

  @own_options [
    name: [required: true, type: {:custom, Names, :validate}, doc: "Its address on its platform."],
    source: [type: :binary, doc: "Its code, as JavaScript."],
    path: [
      type: :string,
      doc: "A file of JavaScript or WebAssembly, or of TypeScript if its name ends in `.ts`."
    ],
    module: [type: {:struct, Caxton.Module}, doc: "A compiled module."],
    platform: Config.option(),
    runtime: [type: :name, default: Runtime, doc: "The runtime whose defaults cap each turn."],
    state: [type: :any, default: %{}, doc: "Its state before `init`."],
    env: [
      type: :env,
      default: %{},
      doc: "Names with strings or integers, which it reads as `ctx.env`."
    ],
    tools: [
      type: {:list, :label},
      default: [],
      doc: "The names of the platform's tools that it may call."
    ],
    fetch: [
      type: :label,
      doc: "The name of the platform's policy under which it has [`fetch`](fetch.md)."
    ],
    capabilities: [
      type: {:list, {:custom, Capabilities, :validate}},
      default: [],
      doc: "What it offers in `Caxton.Directory`."
    ],
    max_mailbox: [type: :count, default: 10_000, doc: "How many messages may wait."],
    max_mailbox_bytes: [
      type: :count,
      default: 64 * 1024 * 1024,
      doc: "How many bytes the waiting messages may take."
    ],
    globals: [
      type: {:in, [:reset, :keep]},
      default: :reset,
      doc:
        "With `:keep`, what a good turn leaves in module variables is there in the next. " <>
          "They are kept in memory only."
    ],
    durable: [
      type: :boolean,
      default: false,
      doc:
        "Whether to keep its mail, state, timers and subscriptions in the platform's store. " <>
          "See [State](state.md)."
    ],
    idle: [
      type: :count,
      doc: "Has a durable agent [fall asleep](kinds.md) after so many milliseconds without work."
    ],
    retry: [
      type: {:options, @retry_options},
      doc:
        "Has a durable agent [try a failed message or timer again](state.md#retries). Any of " <>
          "`attempts:` (5, the first included) and `backoff:` (`{1_000, 60_000}`, the first and " <>
          "the longest delay in milliseconds)."
    ],
    dead_letters: [
      type: {:options, @dead_letter_options},
      doc:
        "Bounds a durable agent's [dead letters](state.md#dead-letters). Any of `max:` (1,000, " <>
          "and at most 10,000) and `max_age:` (30 days, in milliseconds)."
    ],
    policy: [
      type: {:options, Policy.options()},
      doc:
        "Which mail it accepts. Any of `senders:` (the names allowed), `performatives:` (those " <>
          "allowed), `signed_by:` (public keys of `Caxton.Signature`) and `rate:` (messages a " <>
          "second from each sender, or `{messages, milliseconds}`). Replies to its asks always pass."
    ],
    manifest: [
      type: :any,
      doc: "A [manifest](languages.md#manifests): its path, its JSON text, or a map."
    ],
    fuel_rate: [
      type: :count,
      doc: "Fuel a second, for each replica. After using more, the agent waits."
    ],
    replicas: [
      type: {:options, @replica_options},
      doc:
        "Lets it handle several messages at once, in no fixed order. It keeps no change that " <>
          "they make to its state. Any of `min:` (1), `max:` (10) and `target:` (70, the " <>
          "percentage in use at which one is added)."
    ],
    mobility: [
      type: {:list, {:in, [:move, :clone]}},
      default: [],
      doc:
        "Whether the guest may ask to `:move` and to `:clone` itself. See [Cluster](cluster.md)."
    ],
    exported: [
      type: :boolean,
      default: false,
      doc: "Whether [other FIPA platforms](jade.md) can find and reach it."
    ],
    tenant: [
      type: :tenant,
      doc:
        "Its [tenant](tenants.md). Agents of different tenants cannot see, find or reach each " <>
          "other."
    ],
    ontologies: [
      type: {:list, :label},
      default: [],
      doc: "The platform's ontologies that its mail must fit."
    ]
  ]

  @options @own_options ++ Caps.options()
  @defaults Options.defaults(@options)

  # A module that exports nothing but these can never take a turn of its own.
  @secondary_exports ~w(capabilities default migrate shutdown beforeMove afterMove beforeClone
                        afterClone)

  @spec options() :: Options.schema()
  def options, do: @options

  @spec validate_min(term()) :: {:ok, non_neg_integer()} | {:error, String.t()}
  def validate_min(min) when is_integer(min) and min >= 0, do: {:ok, min}
  def validate_min(_other), do: {:error, "an integer from 0"}

  @spec validate_backoff(term()) :: {:ok, Caxton.Backoff.limits()} | {:error, String.t()}
  def validate_backoff({first, longest})
      when is_integer(first) and first >= 0 and longest in first..@longest_backoff//1 do
    {:ok, {first, longest}}
  end

  def validate_backoff(_other),
    do: {:error, "{first, longest} in milliseconds, in that order and up to a year"}

  @spec validate_dead_letter_count(term()) :: {:ok, pos_integer()} | {:error, String.t()}
  def validate_dead_letter_count(count) when count in 1..10_000, do: {:ok, count}
  def validate_dead_letter_count(_other), do: {:error, "an integer from 1 to 10000"}

  @doc "Builds the spec of an agent on a running platform. Raises for a wrong option."
  @spec new(keyword()) :: {:ok, t()} | {:error, Exception.t()}
  def new(given) do
    opts = Map.merge(@defaults, Options.validate!(given, @options))
    platform = Config.running!(opts.platform)
    check_known!(:tools, opts.tools, platform.tools)
    check_known!(:fetch, List.wrap(opts.fetch), platform.fetch)
    check_known!(:ontologies, opts.ontologies, platform.ontologies)

    with {:ok, spec} <- build(given, opts, Runtime.caps!(opts.runtime)) do
      {:ok, %{spec | module: share(platform, spec.module)}}
    end
  end

  @doc "Returns a large module with the copy of its source that the platform's agents share."
  @spec share(Config.t(), Caxton.Module.t()) :: Caxton.Module.t()
  def share(platform, module),
    do: if(Programs.worth_sharing?(module), do: Programs.share(platform, module), else: module)

  @doc "Builds a spec that needs no platform and no runtime, for `Caxton.Testing`."
  @spec standalone(keyword()) :: {:ok, t()} | {:error, Exception.t()}
  def standalone(given) do
    # A test's agent may have any name, since nobody sends to it.
    opts = Options.complete!([name: "agent"] ++ Keyword.delete(given, :name), @options)
    build(given, %{opts | name: given[:name]}, %Caps{})
  end

  @doc "Returns the registry entry of an Elixir process that registers with these options."
  @spec process_entry(Config.t(), String.t(), map()) :: Entry.t()
  def process_entry(platform, name, opts) do
    check_known!(:ontologies, opts.ontologies, platform.ontologies)
    entry(common_entry(name, opts), kind: :process, pid: self(), tenant: opts.tenant || :host)
  end

  @doc "Returns the encoded context of a turn, which names the attempt from the second on."
  @spec context(t(), pos_integer()) :: binary()
  def context(spec, 1), do: spec.context

  def context(spec, attempt),
    do: Codec.encode!(Map.put(Codec.decode!(spec.context), "attempt", attempt))

  @spec name(t()) :: String.t()
  def name(%__MODULE__{entry: entry(name: name)}), do: name

  @doc "Returns the caps for compiling its code. A small `max_input` does not refuse its source."
  @spec compile_caps(t() | Caps.t()) :: Caps.t()
  def compile_caps(%__MODULE__{caps: caps}), do: compile_caps(caps)

  def compile_caps(%Caps{} = caps), do: Caps.with_room_for_source(caps)

  @doc "Returns the options that give this spec on any node, but for its code and its state."
  @spec to_options(t()) :: keyword()
  def to_options(%__MODULE__{entry: entry} = spec) do
    own = [
      name: entry(entry, :name),
      platform: spec.platform,
      runtime: spec.runtime,
      env: Codec.decode!(spec.context)["env"],
      tools: spec.tools,
      fetch: spec.caps.fetch,
      capabilities: spec.capabilities,
      max_mailbox: entry(entry, :max_mailbox),
      max_mailbox_bytes: entry(entry, :max_bytes),
      globals: if(spec.keep_globals?, do: :keep),
      durable: spec.durable?,
      idle: spec.idle,
      policy: nested_options(entry(entry, :policy)),
      fuel_rate: spec.fuel_rate,
      replicas: nested_options(spec.replicas),
      retry: nested_options(spec.retry),
      dead_letters: nested_options(spec.dead_letters),
      mobility: spec.mobility,
      exported: entry(entry, :exported?),
      tenant: entry(entry, :tenant),
      ontologies: entry(entry, :ontologies)
    ]

    caps = for {name, _schema} <- Caps.options(), do: {name, Map.fetch!(spec.caps, name)}
    without_nils(own ++ caps)
  end

  @doc "Marks the spec as that of a child in a supervision tree of the user's."
  @spec declare(t()) :: t()
  def declare(spec) do
    %{spec | owner: {:declared, %{module_id: spec.module.id, options: to_options(spec)}}}
  end

  @doc "Returns the spec of one agent from that of its kind."
  @spec of_kind(t(), String.t(), pos_integer() | nil) :: t()
  def of_kind(spec, name, max_agents) do
    context = Codec.encode!(%{Codec.decode!(spec.context) | "name" => name})
    %{spec | entry: entry(spec.entry, name: name), context: context, owner: {:kind, max_agents}}
  end

  @doc "Marks the spec as the platform's. If it is durable, it comes back with these options."
  @spec give_to_platform(t(), keyword()) :: t()
  def give_to_platform(%__MODULE__{durable?: false} = spec, _opts), do: spec

  def give_to_platform(spec, opts), do: %{spec | owner: {:platform, options_to_store(spec, opts)}}

  @doc "Marks the spec as built from start options that are stored in this format."
  @spec recovered(t(), keyword(), 1..2) :: t()
  def recovered(spec, opts, 1), do: %{spec | owner: {:recovered, options_to_store(spec, opts)}}
  def recovered(spec, _opts, _format), do: %{spec | owner: {:recovered, nil}}

  @doc "Whether the platform has the agent's start options in its store, or is about to."
  @spec listed?(t()) :: boolean()
  def listed?(spec), do: match?({tag, _opts} when tag in [:platform, :recovered], spec.owner)

  defp options_to_store(spec, opts) do
    [module: spec.module] ++ Keyword.drop(opts, [:source, :path, :module, :state, :platform])
  end

  @doc "Compiles the code that is given by one of the options `:source`, `:path` and `:module`."
  @spec compile(map(), Caps.t()) :: {:ok, Caxton.Module.t()} | {:error, Exception.t()}
  def compile(opts, caps) do
    code = without_nils(Map.take(opts, [:source, :path, :module]))
    with {:ok, module} <- load(code, caps), :ok <- check_exports(module), do: {:ok, module}
  end

  defp build(given, opts, default_caps) do
    check_replicas!(opts)
    check_durable!(opts)

    caps =
      default_caps
      |> Caps.override(Map.take(opts, Keyword.keys(given)))
      |> Caps.for_agent(opts.tenant)
      |> Caps.with_fetch(opts.fetch)

    entry =
      entry(common_entry(opts.name, opts),
        kind: :guest,
        tenant: opts.tenant,
        max_bytes: opts.max_mailbox_bytes,
        max_input: caps.max_input
      )

    with {:ok, module} <- compile(opts, compile_caps(caps)) do
      {:ok,
       %__MODULE__{
         platform: opts.platform,
         runtime: opts.runtime,
         entry: entry,
         module: module,
         caps: caps,
         context: Codec.encode!(%{name: opts.name, env: opts.env}),
         state: encode_state!(opts.state, caps),
         tools: opts.tools,
         capabilities: opts.capabilities,
         mobility: opts.mobility,
         keep_globals?: opts.globals == :keep,
         durable?: opts.durable,
         fuel_rate: opts.fuel_rate,
         replicas: opts.replicas,
         idle: opts.idle,
         retry: opts.retry,
         dead_letters: if(opts.durable, do: opts.dead_letters || @dead_letter_defaults)
       }}
    end
  end

  defp common_entry(name, opts) do
    entry(
      name: name,
      max_mailbox: opts.max_mailbox,
      policy: opts.policy,
      ontologies: opts.ontologies,
      exported?: opts.exported
    )
  end

  defp nested_options(nil), do: nil
  defp nested_options(map), do: without_nils(map)

  defp without_nils(pairs), do: for({key, value} <- pairs, value != nil, do: {key, value})

  defp load([module: module], _caps), do: {:ok, module}
  defp load([source: source], caps), do: Loader.compile(source, caps)

  defp load([path: path], caps) do
    case File.read(path) do
      {:ok, bytes} ->
        Source.compile_file(path, bytes, caps)

      {:error, reason} ->
        {:error, %File.Error{reason: reason, action: "read the agent's code from", path: path}}
    end
  end

  defp load(_given, _caps) do
    raise ArgumentError, "give exactly one of the options :source, :path and :module"
  end

  # WebAssembly, and a script on another plugin, need no export because they can answer on stdout.
  defp check_exports(%Caxton.Module{format: :javascript, plugin: nil, exports: exports}) do
    if exports -- @secondary_exports == [] do
      message = "an agent must export onMessage, handle_message, onTimer, behaviours or init"
      {:error, %CompileError{message: message}}
    else
      :ok
    end
  end

  defp check_exports(_module), do: :ok

  # The empty state is a constant, which takes no room in an idle agent.
  defp encode_state!(state, _caps) when state == %{}, do: Codec.empty_map()

  defp encode_state!(state, caps) do
    case Codec.encode(state, "state", 0, caps.max_output) do
      {:ok, wire} ->
        wire

      {:error, %{kind: :input_too_large}} ->
        raise ArgumentError, "the option :state is larger than max_output"

      {:error, error} ->
        raise ArgumentError, "the option :state must be JSON data: #{error.message}"
    end
  end

  defp check_durable!(opts) do
    for option <- [:retry, :dead_letters, :idle], opts[option] != nil and not opts.durable do
      raise ArgumentError, "the option #{inspect(option)} needs durable: true"
    end
  end

  defp check_replicas!(%{replicas: nil}), do: :ok

  defp check_replicas!(%{replicas: replicas} = opts) do
    cond do
      opts.durable or opts.globals == :keep ->
        raise ArgumentError,
              "replicas are stateless, so they go with neither durable: true nor globals: :keep"

      replicas.min > replicas.max or replicas.target > 100 ->
        raise ArgumentError,
              "the option :replicas needs a :min of at most its :max, and a :target of at most 100"

      true ->
        :ok
    end
  end

  defp check_known!(option, names, known) do
    for name <- names, not is_map_key(known, name) do
      raise ArgumentError,
            "the option #{inspect(option)} names #{inspect(name)}, which the platform lacks" <>
              Options.suggest(name, Map.keys(known))
    end
  end
end

defmodule Caxton.Agent.Spec do
  @moduledoc false
  # An agent's start options, checked and compiled. It holds no more than it must, since every idle agent has two copies.

  require Caxton.Platform.Registry.Entry, as: Entry

  alias Caxton.{Codec, CompileError, Options, Runtime}
  alias Caxton.Agent.Throttle
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Policy
  alias Caxton.Platform.Registry.{Capabilities, Names}
  alias Caxton.Sandbox.{Caps, Loader}

  defstruct [
    :platform,
    :entry,
    :module,
    :caps,
    :compile_caps,
    :context,
    :state,
    :tools,
    :capabilities,
    :keep?,
    :durable,
    :pace,
    :runtime,
    :mobility,
    :declared,
    :listing
  ]

  @type t :: %__MODULE__{
          platform: atom(),
          entry: Entry.t(),
          module: Caxton.Module.t() | nil,
          caps: Caps.t(),
          compile_caps: Caps.t(),
          context: binary(),
          state: binary(),
          tools: [String.t()],
          capabilities: [Capabilities.t()],
          keep?: boolean(),
          durable: boolean() | :revived,
          pace: Throttle.t() | nil,
          runtime: atom(),
          mobility: [:move | :clone],
          declared: {module_id :: binary(), keyword()} | nil,
          listing: keyword() | nil
        }

  @options [
             name: [
               required: true,
               type: {:custom, Names, :validate},
               doc: "Its address on its platform."
             ],
             source: [type: :binary, doc: "JavaScript."],
             path: [
               type: :string,
               doc: "A file of JavaScript or WebAssembly, told apart by content."
             ],
             module: [type: {:struct, Caxton.Module}, doc: "A compiled module."],
             platform: Config.option(),
             runtime: [
               type: :name,
               default: Runtime,
               doc: "The tier whose defaults cap each turn."
             ],
             state: [type: :any, default: %{}, doc: "Its state before `init`."],
             env: [
               type: :env,
               default: %{},
               doc: "Names and strings, which it reads as `ctx.env`."
             ],
             tools: [
               type: {:list, :label},
               default: [],
               doc: "The names of the platform's tools that it may call."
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
               doc: "How many bytes they may take."
             ],
             globals: [
               type: {:in, [:reset, :keep]},
               default: :reset,
               doc:
                 "With `:keep`, what a good turn leaves in module variables is there in the next. In memory only."
             ],
             durable: [
               type: :boolean,
               default: false,
               doc:
                 "Keeps its mail, state, timers and subscriptions in the platform's store. See [State](state.md)."
             ],
             policy: [
               type: {:options, Policy.options()},
               doc:
                 "Any of `senders:` (the names allowed), `performatives:` (likewise), `signed_by:` (public keys of `Caxton.Signature`) and `rate:` (messages a second " <>
                   "from each sender, or `{messages, milliseconds}`). Replies to its asks always pass."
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
               type:
                 {:options,
                  min: [
                    type: {:custom, __MODULE__, :validate_min},
                    default: 1,
                    doc: "The fewest."
                  ],
                  max: [type: :count, default: 10, doc: "The most."],
                  target: [
                    type: :count,
                    default: 70,
                    doc: "The percentage in use at which one is added."
                  ]},
               doc:
                 "Handles several messages at once, in no fixed order, and keeps no change that they make to its state. " <>
                   "Any of `min:` (1), `max:` (10) and `target:` (70, the percentage in use at which one is added)."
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
               type: :label,
               doc: "Agents of different tenants cannot see, find or reach each other."
             ],
             ontologies: [
               type: {:list, :label},
               default: [],
               doc: "The platform's ontologies that its mail must fit."
             ]
           ] ++ Caps.options()

  @spec options() :: Options.schema()
  def options, do: @options

  @spec validate_min(term()) :: {:ok, non_neg_integer()} | {:error, String.t()}
  def validate_min(min),
    do: if(is_integer(min) and min >= 0, do: {:ok, min}, else: {:error, "an integer from 0"})

  @spec new(keyword()) :: {:ok, t()} | {:error, Exception.t()}
  def new(given) do
    opts = Options.complete!(given, @options)
    platform = Config.running!(opts.platform)
    known!(:tools, opts.tools, platform.tools)
    build(given, opts, entry(platform, opts.name, opts), Runtime.caps!(opts.runtime))
  end

  @doc "With `defaults` for the caps that are not `given`."
  @spec build(keyword(), map(), Entry.t(), Caps.t()) :: {:ok, t()} | {:error, Exception.t()}
  def build(given, opts, entry, defaults) do
    if opts[:replicas] && (opts.durable != false or opts.globals == :keep),
      do:
        raise(
          ArgumentError,
          "replicas are stateless, so they go with neither durable: true nor globals: :keep"
        )

    caps = Caps.override(defaults, Map.take(opts, Keyword.keys(given)))
    # Its source is no message, so a small max_input does not refuse it.
    compile_caps =
      if caps.max_input < %Caps{}.max_input,
        do: %{caps | max_input: %Caps{}.max_input},
        else: caps

    with {:ok, module} <- module(opts, compile_caps) do
      {:ok,
       %__MODULE__{
         platform: opts.platform,
         entry:
           Entry.entry(entry,
             max_bytes: opts.max_mailbox_bytes,
             max_input: caps.max_input,
             tenant: opts.tenant
           ),
         module: module,
         caps: caps,
         compile_caps: compile_caps,
         context: Codec.encode!(%{name: opts.name, env: opts.env}),
         state: state!(opts.state, caps),
         tools: opts.tools,
         capabilities: opts.capabilities,
         keep?: opts.globals == :keep,
         durable: opts.durable,
         pace: Throttle.new(opts[:fuel_rate], opts[:replicas]),
         runtime: opts[:runtime],
         mobility: opts.mobility
       }}
    end
  end

  @doc "The options that give this spec on any node, but for its code and state."
  @spec to_options(t()) :: keyword()
  def to_options(%{entry: entry} = spec) do
    given = &for({key, value} <- &1, value != nil, do: {key, value})
    fields = Entry.entry(entry)

    given.(
      [
        env: Codec.decode!(spec.context)["env"],
        max_mailbox_bytes: fields[:max_bytes],
        globals: if(spec.keep?, do: :keep),
        durable: spec.durable != false,
        exported: fields[:door],
        policy: fields[:policy] && given.(fields[:policy]),
        fuel_rate: spec.pace && spec.pace.rate,
        replicas: spec.pace && spec.pace.scaling && given.(spec.pace.scaling)
      ] ++
        Keyword.take(fields, [:name, :max_mailbox, :tenant, :ontologies]) ++
        Map.to_list(Map.take(spec, [:platform, :runtime, :tools, :capabilities, :mobility])) ++
        Map.to_list(Map.take(spec.caps, Keyword.keys(Caps.options())))
    )
  end

  @doc "For one in a supervision tree: what tells this declaration from another node's."
  @spec declare(t()) :: t()
  def declare(spec), do: %{spec | declared: {spec.module.id, to_options(spec)}}

  @doc "For one that the platform owns: if it is durable, it comes back with these options."
  @spec listed(t(), keyword()) :: t()
  def listed(%{durable: false} = spec, _opts), do: spec

  def listed(spec, opts),
    do: %{
      spec
      | listing:
          [module: spec.module] ++
            Keyword.drop(opts, [:source, :path, :module, :state, :platform])
    }

  @doc "What guests and registered processes have in common."
  @spec entry(Config.t(), String.t(), map()) :: Entry.t()
  def entry(platform, name, opts) do
    known!(:ontologies, opts.ontologies, platform.ontologies)

    Entry.entry(
      name: name,
      max_mailbox: opts.max_mailbox,
      policy: opts.policy,
      ontologies: opts.ontologies,
      door: opts.exported
    )
  end

  @spec name(t()) :: String.t()
  def name(spec), do: Entry.entry(spec.entry, :name)

  @spec module(map(), Caps.t()) :: {:ok, Caxton.Module.t()} | {:error, Exception.t()}
  def module(opts, caps) do
    with {:ok, module} <-
           read(
             for(
               {key, value} <- Map.take(opts, [:source, :path, :module]),
               value,
               do: {key, value}
             ),
             caps
           ) do
      # WebAssembly, and a script on another plugin, can answer on stdout.
      if module.format == :javascript and module.plugin == nil and
           module.exports --
             ~w(capabilities default migrate shutdown beforeMove afterMove beforeClone afterClone) ==
             [] do
        {:error,
         %CompileError{
           message: "an agent must export onMessage, handle_message, onTimer, behaviours or init"
         }}
      else
        {:ok, module}
      end
    end
  end

  defp read([module: module], _caps), do: {:ok, module}
  defp read([source: source], caps), do: Loader.compile(source, caps)

  defp read([path: path], caps) do
    case File.read(path) do
      {:ok, bytes} ->
        Loader.either(bytes, caps)

      {:error, reason} ->
        {:error, %File.Error{reason: reason, action: "read the agent's code from", path: path}}
    end
  end

  defp read(_given, _caps),
    do: raise(ArgumentError, "give exactly one of the options :source, :path and :module")

  # As a constant, which takes no room in an idle agent.
  defp state!(state, _caps) when state == %{}, do: Codec.empty_map()

  defp state!(state, caps) do
    case Codec.encode(state, "state", 0, caps.max_output) do
      {:ok, wire} ->
        wire

      {:error, %{kind: :input_too_large}} ->
        raise ArgumentError, "the option :state is larger than max_output"

      {:error, error} ->
        raise ArgumentError, "the option :state must be JSON data: #{error.message}"
    end
  end

  defp known!(option, names, known) do
    for name <- names, not is_map_key(known, name) do
      raise ArgumentError,
            "the option #{inspect(option)} names #{inspect(name)}, which the platform lacks" <>
              Options.suggest(name, Map.keys(known))
    end
  end
end

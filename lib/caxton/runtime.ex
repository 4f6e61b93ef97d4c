defmodule Caxton.Runtime do
  alias Caxton.{Native, Options, Processes}
  alias Caxton.Sandbox.{Attachment, Caps, Engine, Plugin}

  # Each cap that a runtime sets, by the name of its option.
  @caps [
    default_timeout: :timeout,
    default_fuel: :fuel,
    default_max_memory: :max_memory,
    default_max_input: :max_input,
    default_max_output: :max_output,
    default_max_log_level: :max_log_level
  ]

  @own_options [
    name: [type: :name, default: __MODULE__, doc: "The name that `runtime:` options use for it."],
    plugin_path: [
      type: {:custom, Plugin, :validate},
      doc: "Another JavaScript engine. See [Plugins](plugins.md)."
    ],
    modules: [
      type: {:custom, Attachment, :validate_modules},
      default: %{},
      doc:
        "[Libraries](javascript.md#shared-libraries) that any script may import, as a map of names " <>
          "to source."
    ],
    max_instances: [
      type: :count,
      default: 4096,
      doc:
        "How many calls may be running or suspended. " <>
          "Others wait, and fail as `:overloaded` at their timeout. [Tenants](tenants.md) share them."
    ]
  ]

  @options @own_options ++ for({option, cap} <- @caps, do: {option, Caps.options()[cap]})

  @moduledoc """
  Sets the default caps of calls, and bounds how many run at once.

      children = [
        Caxton.Runtime,
        {Caxton.Runtime, name: :strict, default_fuel: 5_000_000, default_timeout: 250}
      ]

  Calls read a runtime's settings directly and never pass through its process, so they go on while
  it restarts.

  ## Options

  #{Options.docs(@options)}

  ## The node's settings

  All runtimes share one engine, which reads these from `config :caxton_ex` when it is first used:

  #{Options.docs(Engine.options())}
  """

  use GenServer

  @doc "Returns a child specification whose id is the runtime's name."
  @spec child_spec(keyword()) :: Supervisor.child_spec()
  def child_spec(opts) do
    %{id: Options.complete!(opts, @options).name, start: {__MODULE__, :start_link, [opts]}}
  end

  @doc "Starts a runtime. The first on a node also starts the engine."
  @spec start_link(keyword()) :: GenServer.on_start()
  def start_link(opts \\ []) do
    opts = Options.complete!(opts, @options)
    GenServer.start_link(__MODULE__, opts, name: opts.name)
  end

  @doc false
  @spec caps!(atom()) :: Caps.t()
  def caps!(name) do
    case :persistent_term.get({__MODULE__, name}, nil) do
      {_opts, caps} ->
        caps

      nil ->
        raise ArgumentError,
              "the runtime #{inspect(name)} is not running; " <>
                "add #{child_text(name)} to your supervision tree"
    end
  end

  @doc false
  @spec modules() :: Attachment.modules()
  def modules do
    case :persistent_term.get({__MODULE__, __MODULE__}, nil) do
      {_opts, caps} -> caps.modules
      nil -> %{}
    end
  end

  @doc false
  @spec running() :: [atom()]
  def running, do: for({{__MODULE__, name}, _settings} <- :persistent_term.get(), do: name)

  defp child_text(__MODULE__), do: "Caxton.Runtime"
  defp child_text(name), do: "{Caxton.Runtime, name: #{inspect(name)}}"

  # The process only owns the persistent term, so the term's key is all its state.
  @impl true
  def init(opts) do
    Process.flag(:trap_exit, true)
    Processes.label({:caxton_runtime, opts.name})
    Engine.ensure!()
    Engine.set_capacity()
    key = {__MODULE__, opts.name}

    case :persistent_term.get(key, nil) do
      # A restart after a crash keeps the runtime's id, so that the calls under way still count.
      {^opts, _caps} -> :ok
      _absent_or_changed -> :persistent_term.put(key, {opts, new_caps(opts)})
    end

    {:ok, key}
  end

  defp new_caps(opts) do
    defaults = for {option, cap} <- @caps, do: {cap, opts[option]}
    runtime_id = Native.add_runtime(opts.max_instances)

    struct!(
      Caps,
      [runtime_id: runtime_id, plugin: opts.plugin_path, modules: opts.modules] ++ defaults
    )
  end

  @impl true
  def terminate(reason, key) when reason in [:normal, :shutdown], do: :persistent_term.erase(key)
  def terminate({:shutdown, _why}, key), do: :persistent_term.erase(key)
  def terminate(_crash, _key), do: :ok
end

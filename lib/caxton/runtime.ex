defmodule Caxton.Runtime do
  alias Caxton.Options
  alias Caxton.Sandbox.{Caps, Engine, Plugin, Semaphore}

  @caps for name <- [:timeout, :fuel, :max_memory, :max_input, :max_output],
            do: {:"default_#{name}", name}

  @options [
             name: [
               type: :name,
               default: __MODULE__,
               doc: "What `runtime:` options call this tier."
             ],
             plugin_path: [
               type: {:custom, Plugin, :validate},
               doc: "Another JavaScript engine. See [Plugins](plugins.md)."
             ],
             max_instances: [
               type: :count,
               default: 4096,
               doc:
                 "How many calls may be running or suspended. Others wait, and are `:overloaded` at their timeout."
             ]
           ] ++ for({option, cap} <- @caps, do: {option, Caps.options()[cap]})

  @moduledoc """
  A tier: default caps for calls, and a bound on how many run at once.

      children = [
        Caxton.Runtime,
        {Caxton.Runtime, name: :strict, default_fuel: 5_000_000, default_timeout: 250}
      ]

  Calls read a tier's settings directly and never pass through its process, so they go on while it restarts.

  ## Options

  #{Options.docs(@options)}

  ## The node's settings

  All tiers share one engine, which reads these from `config :caxton_ex` when it is first used:

  #{Options.docs(Engine.options())}
  """

  use GenServer

  @doc "A child specification whose id is the tier's name."
  @spec child_spec(keyword()) :: Supervisor.child_spec()
  def child_spec(opts),
    do: %{id: Options.complete!(opts, @options).name, start: {__MODULE__, :start_link, [opts]}}

  @doc "Starts a tier. The first on a node also starts the engine."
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
              "the runtime #{inspect(name)} is not running; add #{spec(name)} to your supervision tree"
    end
  end

  @doc false
  @spec running() :: [atom()]
  def running, do: for({{__MODULE__, name}, _tier} <- :persistent_term.get(), do: name)

  defp spec(__MODULE__), do: "Caxton.Runtime"
  defp spec(name), do: "{Caxton.Runtime, name: #{inspect(name)}}"

  @impl true
  def init(opts) do
    Process.flag(:trap_exit, true)
    Engine.ensure!()
    key = {__MODULE__, opts.name}

    # After a crash the gate stays, so that the calls under way still count.
    if not match?({^opts, _caps}, :persistent_term.get(key, nil)) do
      caps = struct!(Caps, for({option, cap} <- @caps, do: {cap, opts[option]}))

      :persistent_term.put(
        key,
        {opts, %{caps | gate: Semaphore.new(opts.max_instances), plugin: opts.plugin_path}}
      )
    end

    {:ok, key}
  end

  @impl true
  def terminate(reason, key) when reason in [:normal, :shutdown], do: :persistent_term.erase(key)
  def terminate(_crash, _key), do: :ok
end

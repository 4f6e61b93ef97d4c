defmodule Caxton.Migration.Target do
  @moduledoc false
  # The side of a move or a copy that is to run the agent. `Caxton.Migration.Source` calls it.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Log, MigrationError}
  alias Caxton.Agent.Spec
  alias Caxton.Durable.Roster
  alias Caxton.Migration.Snapshot
  alias Caxton.Platform.{AgentSupervisor, Config}
  alias Caxton.Platform.Registry.Declared
  alias Caxton.Sandbox.{Engine, Plugin, Program}

  defmodule Arrival do
    @moduledoc false
    # A snapshot whose code is loaded on this node, as the agent's new process receives it.

    defstruct [:snapshot, :program, :canary_program, :upgrade, :escort]

    @typedoc "`upgrade` is other code that this node declares. Only a move has an `escort`."
    @type t :: %__MODULE__{
            snapshot: Snapshot.t(),
            program: Program.t(),
            canary_program: Program.t() | nil,
            upgrade: Caxton.Module.t() | nil,
            escort: pid() | nil
          }
  end

  @doc "Checks that this node can run the agent, and loads its code."
  @spec prepare(Snapshot.t()) :: :ok | {:error, MigrationError.t()}
  def prepare(outline) do
    with {:ok, _spec, _arrival} <- open(outline), do: :ok
  end

  @doc "Starts the process that is to take over, and returns once every node knows of it."
  @spec adopt(Snapshot.t(), pid()) :: :ok | {:error, MigrationError.t()}
  def adopt(snapshot, escort) do
    with {:ok, spec, arrival} <- open(snapshot) do
      case start(spec, %{arrival | escort: escort}) do
        {:ok, _pid} ->
          :ok

        {:error, _reason} ->
          detail = "#{node()} could not start the agent"
          {:error, %MigrationError{reason: :unreachable, detail: detail}}
      end
    end
  end

  @spec copy(Snapshot.t()) :: {:ok, pid()} | {:error, term()}
  def copy(snapshot) do
    with {:ok, spec, arrival} <- open(snapshot) do
      start(Spec.give_to_platform(spec, snapshot.options), arrival)
    end
  end

  @doc "Waits in the new process, which monitors the escort, until the old process has decided."
  @spec await_handover(reference()) :: :ok | :called_off
  def await_handover(monitor) do
    receive do
      {:DOWN, ^monitor, :process, _escort, {:shutdown, :moved}} -> :ok
      {:DOWN, ^monitor, :process, _escort, _reason} -> :called_off
    end
  end

  defp start(spec, arrival) do
    opts = [arrival: {arrival.snapshot.purpose, arrival}]
    AgentSupervisor.start_agent(Config.get(spec.platform), spec, opts)
  end

  defp open(snapshot) do
    with {:ok, spec, upgrade} <- choose_spec(snapshot),
         :ok <- Plugin.check(snapshot.program.module, spec.caps.plugin),
         :ok <- check_engine(snapshot.engine),
         :ok <- check_store(spec, snapshot.identity),
         {:ok, program} <- load(snapshot.program, spec),
         {:ok, canary_program} <- load(snapshot.canary_program, spec) do
      arrival = %Arrival{
        snapshot: snapshot,
        program: program,
        canary_program: canary_program,
        upgrade: upgrade
      }

      {:ok, put_identity(spec, snapshot.identity), arrival}
    else
      {:error, error} -> Snapshot.incompatible(error)
    end
  rescue
    # An option names a runtime, a tool or an ontology that this node lacks.
    error in ArgumentError -> Snapshot.incompatible(error)
  end

  # If the agent's process is killed on this node, it restarts from the spec that is chosen here.
  defp choose_spec(%Snapshot{identity: %{declaration: %{} = declaration}} = snapshot) do
    case differing_declaration(declaration, snapshot.options) do
      nil ->
        with {:ok, spec} <- spec_from_options(snapshot) do
          {:ok, %{spec | owner: {:declared, declaration}}, nil}
        end

      spec ->
        known_code = [declaration.module_id, snapshot.program.module.id]
        {:ok, spec, if(spec.module.id not in known_code, do: spec.module)}
    end
  end

  defp choose_spec(snapshot) do
    with {:ok, spec} <- spec_from_options(snapshot), do: {:ok, spec, nil}
  end

  defp spec_from_options(%Snapshot{committed: nil, options: options}), do: Spec.new(options)

  defp spec_from_options(%Snapshot{committed: committed, options: options}) do
    with {:ok, spec} <- Spec.new(options), do: {:ok, %{spec | state: committed.state}}
  end

  # In a rolling deploy, this node may declare the agent with other code or other options.
  defp differing_declaration(declaration, options) do
    case Declared.get(Config.running!(options[:platform]), options[:name]) do
      %Declared{spec: %Spec{owner: {:declared, own}} = spec} = declared when own != declaration ->
        if Process.alive?(declared.supervisor) and may_replace?(spec, options), do: spec

      _same_or_none ->
        nil
    end
  end

  defp may_replace?(spec, options) do
    if spec.durable? == options[:durable] and entry(spec.entry, :tenant) == options[:tenant] do
      true
    else
      text =
        "this node declares it with another :tenant or :durable, " <>
          "so it runs as before until it is stopped and started"

      Log.agent(:warning, Spec.name(spec), text)
      false
    end
  end

  defp put_identity(spec, nil), do: spec

  defp put_identity(spec, %{started_at: started_at, moves: moves}) do
    %{spec | entry: entry(spec.entry, started_at: started_at, moves: moves)}
  end

  defp load(nil, _spec), do: {:ok, nil}

  defp load(exported, spec) do
    exported = if spec.keep_globals?, do: exported, else: %{exported | globals: nil}
    Program.load(exported, Spec.compile_caps(spec))
  end

  defp check_engine(engine) do
    if engine in [nil, Engine.ensure!()] do
      :ok
    else
      {:error, "kept globals cannot move to another version of the engine"}
    end
  end

  defp check_store(spec, %{stream: stream}) when stream != nil do
    case Roster.stream(spec.platform, Spec.name(spec)) do
      {:ok, ^stream} -> :ok
      {:ok, _other} -> {:error, "a durable agent moves only between nodes that share its store"}
      {:error, error} -> {:error, error}
    end
  end

  defp check_store(_spec, _identity), do: :ok
end

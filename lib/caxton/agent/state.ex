defmodule Caxton.Agent.State do
  @moduledoc false
  # An agent between two turns: its code, what it has committed, and the world that it runs in.
  #
  # `Caxton.Agent.Executor` takes one of these and a job, and returns the next.

  alias Caxton.Log
  alias Caxton.Agent.{Canary, Committed, Environment, Spec, TaskLog, Turn}
  alias Caxton.Durable.Journal
  alias Caxton.Platform.Config
  alias Caxton.Platform.Registry.Groups
  alias Caxton.Sandbox.Program

  defstruct [:spec, :environment, :program, :committed, :canary, :journal, requests: []]

  @typedoc """
  `journal` is set once a durable agent has opened it. `requests` are the moves and copies that its
  turns have asked for, and that are still to be made.
  """
  @type t :: %__MODULE__{
          spec: Spec.t(),
          environment: Environment.t(),
          program: Program.t(),
          committed: Committed.t(),
          canary: Canary.t() | nil,
          journal: Journal.t() | nil,
          requests: [Turn.request()]
        }

  @spec new(Spec.t(), Environment.t()) :: t()
  def new(spec, environment) do
    %__MODULE__{
      spec: %{spec | state: "", module: nil},
      environment: environment,
      program: Program.new(spec.module),
      committed: %Committed{state: spec.state}
    }
  end

  @spec name(t()) :: String.t()
  def name(state), do: Spec.name(state.spec)

  @spec exports?(t(), String.t()) :: boolean()
  def exports?(state, name), do: Program.exports?(state.program, name)

  @doc "Replaces the agent's code, and ends any canary."
  @spec put_program(t(), Program.t()) :: t()
  def put_program(state, program) do
    Program.release(state.program)
    put_canary(%{state | program: program}, nil)
  end

  @spec put_canary(t(), Canary.t() | nil) :: t()
  def put_canary(state, canary) do
    if state.canary, do: Program.release(state.canary.program)
    %{state | canary: canary}
  end

  @doc "Returns what `Caxton.Agent.info/2` shows of this state. The guest's own is still encoded."
  @spec details(t()) :: map()
  def details(%__MODULE__{journal: journal, committed: committed} = state) do
    %{
      kind: :guest,
      # A durable agent does not know its state until it has read its journal.
      state: if(journal != nil or not state.spec.durable?, do: committed.state),
      timers: Map.keys(committed.timers),
      tasks: TaskLog.summaries(committed.tasks),
      canary: Canary.summary(state.canary),
      replicas: 1,
      outbox: if(journal, do: journal.outbox.count, else: 0),
      dead_letters: if(journal, do: length(journal.dead_letters), else: 0)
    }
  end

  @doc "Leaves a durable agent's details where `info` finds them while the agent waits for its store."
  @spec post_details(t()) :: :ok
  def post_details(%__MODULE__{spec: %Spec{durable?: false}}), do: :ok

  def post_details(state) do
    Groups.join(
      Config.get(state.spec.platform),
      {:details, name(state)},
      self(),
      name(state),
      details(state)
    )
  end

  @doc "Logs a warning about the agent."
  @spec warn(t(), String.t()) :: :ok
  def warn(state, text), do: Log.agent(:warning, name(state), text)
end

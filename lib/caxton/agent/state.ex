defmodule Caxton.Agent.State do
  @moduledoc false
  # An agent between two turns: its code, what it has committed, and the world that it runs in.
  #
  # `Caxton.Agent.Executor` takes one of these and a job, and returns the next.

  alias Caxton.Log
  alias Caxton.Agent.{Canary, Committed, Environment, Spec, Turn}
  alias Caxton.Durable.Journal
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

  @doc "Makes sure that a durable agent whose guest has stopped it does not come back."
  @spec delist(t()) :: :ok
  def delist(%__MODULE__{journal: nil}), do: :ok

  def delist(state) do
    with {:error, error} <- Journal.delist(state.spec.platform, name(state)) do
      warn(state, "it may come back, as its stop was not stored: #{Exception.message(error)}")
    end
  end

  @doc "Logs a warning about the agent."
  @spec warn(t(), String.t()) :: :ok
  def warn(state, text), do: Log.agent(:warning, name(state), text)
end

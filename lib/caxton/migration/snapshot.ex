defmodule Caxton.Migration.Snapshot do
  @moduledoc false
  # An agent as plain data, for another node or for a copy.

  import Caxton.Platform.Registry.Entry

  alias Caxton.MigrationError
  alias Caxton.Agent.Spec
  alias Caxton.Durable.Journal
  alias Caxton.Sandbox.{Engine, Program}

  defstruct [
    :purpose,
    :options,
    :identity,
    :engine,
    :program,
    :canary_program,
    :canary,
    :committed,
    status: :running,
    totals: %{},
    secrets: [],
    jobs: [],
    requests: []
  ]

  @typedoc """
  What makes a moved agent the same agent. `stream` identifies a durable agent's journal, and
  `declaration` is set if a supervision tree declares the agent.
  """
  @type identity :: %{
          started_at: integer(),
          moves: pos_integer(),
          stream: String.t() | nil,
          declaration: Spec.declaration() | nil
        }

  @typedoc """
  `options` are start options. A copy has no `identity`. `engine` is the hash of the engine that
  its kept globals need. An outline has no globals, and nothing from `canary_program` on.
  """
  @type t :: %__MODULE__{
          purpose: :move | :clone,
          options: keyword(),
          identity: identity() | nil,
          engine: String.t() | nil,
          program: Program.exported(),
          canary_program: Program.exported() | nil,
          canary: Caxton.Agent.Canary.t() | nil,
          committed: Caxton.Agent.Committed.t() | nil,
          status: :running | :suspended,
          totals: Caxton.Platform.Delivery.Mailbox.totals(),
          secrets: [String.t()],
          jobs: [Caxton.Agent.Job.t()],
          requests: [Caxton.Agent.Turn.request()]
        }

  @doc "Returns enough for a node to say whether it can run the agent, and to load its code."
  @spec outline(:move | :clone, Spec.t(), Program.t(), Journal.t() | nil) :: t()
  def outline(purpose, spec, program, journal) do
    %__MODULE__{
      purpose: purpose,
      options: [module: program.module] ++ Spec.to_options(spec),
      identity: if(purpose == :move, do: identity(spec, journal)),
      engine: required_engine(program),
      program: %{module: program.module, globals: nil}
    }
  end

  @doc "Adds the kept globals of the agent's program, and its canary's program if it has one."
  @spec put_programs(t(), Program.t(), Program.t() | nil) ::
          {:ok, t()} | {:error, MigrationError.t()}
  def put_programs(snapshot, program, canary_program) do
    with {:ok, exported} <- export(program),
         {:ok, exported_canary} <- export(canary_program) do
      engine = required_engine(program) || required_engine(canary_program)
      {:ok, %{snapshot | program: exported, canary_program: exported_canary, engine: engine}}
    end
  end

  @doc "Returns the error for an agent that this node cannot send or run."
  @spec incompatible(String.t() | Exception.t()) :: {:error, MigrationError.t()}
  def incompatible(error) when is_exception(error), do: incompatible(Exception.message(error))

  def incompatible(why) do
    {:error, %MigrationError{reason: :incompatible, detail: "on #{node()}, #{why}"}}
  end

  defp identity(%Spec{entry: entry(started_at: started_at, moves: moves)} = spec, journal) do
    declaration =
      case spec.owner do
        {:declared, declaration} -> declaration
        _other -> nil
      end

    stream = journal && journal.head.stream
    %{started_at: started_at, moves: moves + 1, stream: stream, declaration: declaration}
  end

  defp required_engine(%Program{module: %{format: :javascript, plugin: nil}, globals: globals})
       when globals != nil,
       do: Engine.ensure!()

  defp required_engine(_program), do: nil

  defp export(nil), do: {:ok, nil}

  defp export(program) do
    case Program.export(program) do
      {:ok, exported} -> {:ok, exported}
      {:error, why} -> incompatible(why)
    end
  end
end

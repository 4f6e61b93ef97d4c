defmodule Caxton.Agent.Execution do
  @moduledoc false
  # One turn on its way through `Caxton.Agent.Executor`.

  alias Caxton.Agent.{Job, Span}
  alias Caxton.Sandbox.{Call, Program}

  @enforce_keys [:job, :program, :code, :started_at]
  defstruct [:span, :call, :progress, replica?: false] ++ @enforce_keys

  @typedoc "Whose code runs the turn. `:new` code becomes the agent's own if the turn commits."
  @type code :: :own | {:canary, id :: reference()} | :new

  @typedoc """
  `started_at` is in Unix milliseconds. A replica's turn runs beside others, and cannot change the
  guest's state.
  """
  @type t :: %__MODULE__{
          job: Job.t(),
          program: Program.t(),
          code: code(),
          started_at: integer(),
          replica?: boolean(),
          span: Span.t() | nil,
          call: Call.t() | nil,
          progress:
            {:running, worker :: pid()}
            | {:finished, Call.result()}
            | {:refused, Caxton.StoreError.t()}
            | :interrupted
            | nil
        }

  @doc "Returns what a finished turn used."
  @spec usage(t()) :: Call.usage()
  def usage(%__MODULE__{progress: {:finished, {_status, _value, usage}}}), do: usage
end

defmodule Caxton.Agent.Turn do
  @moduledoc false
  # The outcome of one turn: the agent's new committed state, and what it sends and asks for.
  #
  # This module and `Caxton.Agent.Effects` are pure. They touch no process and no platform.

  alias Caxton.Message
  alias Caxton.Agent.{Committed, Job, Metrics, Spec}
  alias Caxton.Message.Complaint
  alias Caxton.Platform.Delivery.{Envelope, Outgoing}

  @enforce_keys [:spec, :committed, :job, :now]
  defstruct [:error, :module, sends: [], requests: [], measurements: [], stop?: false] ++
              @enforce_keys

  @typedoc "A guest's request to be moved or copied, which is carried out after its turn."
  @type request ::
          {:move, node :: String.t()} | {:clone, name :: String.t(), node :: String.t() | nil}

  @typedoc "`now` is when the turn ended, in Unix milliseconds. `module` is the code that it ran, and `error` is nil unless it failed."
  @type t :: %__MODULE__{
          spec: Spec.t(),
          committed: Committed.t(),
          job: Job.t(),
          module: Caxton.Module.t() | nil,
          now: integer(),
          error: Exception.t() | nil,
          sends: [Outgoing.t()],
          requests: [request()],
          measurements: [{Metrics.kind(), String.t(), number()}],
          stop?: boolean()
        }

  @doc """
  Returns a turn that has had no effect yet, and that ran from `started_at` until `now`.

  A timer's ring is used up here, so that it is used up whether the turn succeeds or fails.
  """
  @spec new(Spec.t(), Committed.t(), Job.t(), integer(), integer()) :: t()
  def new(spec, committed, {:timer, name, due} = job, started_at, now) do
    committed = Committed.ring(committed, name, due, started_at)
    %__MODULE__{spec: spec, committed: committed, job: job, now: now}
  end

  def new(spec, committed, job, _started_at, now) do
    %__MODULE__{spec: spec, committed: committed, job: job, now: now}
  end

  @doc "Makes a turn from `new/5` a failed one. Its only effect is a `failure` to the sender."
  @spec fail(t(), Exception.t()) :: t()
  def fail(turn, error), do: %{turn | error: error, sends: failure_reply(turn.job, error)}

  defp failure_reply({:mail, %Envelope{head: head, asked?: asked?}}, error) do
    if Complaint.allowed?(head) do
      kind = Atom.to_string(Map.get(error, :kind, :trap))

      reply =
        Message.reply(head, :failure, %{"error" => kind, "message" => Exception.message(error)})

      [%Outgoing{to: [head.sender], message: reply, role: if(asked?, do: :answer, else: :plain)}]
    else
      []
    end
  end

  defp failure_reply(_job, _error), do: []
end

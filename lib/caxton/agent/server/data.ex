defmodule Caxton.Agent.Server.Data do
  @moduledoc false
  # What an agent's process holds beside the name of its state, and the queue of its jobs.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Agent.{Execution, Job, Startup, State, Throttle}
  alias Caxton.Platform.Delivery.{Envelope, Mailbox}

  # A debt of fuel, a task's sleep or the life of a dead letter can be longer than any timer.
  @longest_timer 3_600_000

  defstruct [
    :agent,
    :startup,
    :throttle,
    turn: :none,
    replicas: %{},
    runs: %{},
    queue: :queue.new(),
    commands: [],
    timers: %{}
  ]

  @typedoc "Who learns how a command went: a caller, the guest that asked, or only the log."
  @type requester :: {:caller, :gen_statem.from()} | :guest | :declaration | :kind

  @typedoc "A change to the agent, which is made between two turns and before any waiting mail."
  @type command ::
          :suspend
          | :resume
          | :retire
          | {:reload, Caxton.Module.t()}
          | {:canary, Caxton.Module.t(), map()}
          | :promote
          | :roll_back
          | {:move, node(), map()}
          | {:clone, name :: String.t(), node() | nil, map()}
          | {:redeliver | :discard, String.t() | :all}

  @typedoc "What a turn was begun for, and so what happens when it ends."
  @type purpose :: :job | :startup | {:reload, requester()}

  @typedoc """
  The turn that has the agent to itself. It is `:unstored` when its guest has finished and the store
  has refused it. Replicas' turns are apart from this one.
  """
  @type turn :: :none | {:running | :unstored, Execution.t(), purpose()}

  @typedoc "`:due_timer` stands for whichever of the guest's timers is due first."
  @type queued :: Job.t() | :due_timer

  @typedoc """
  The process's own timers.

    * `:alarm` rings for the guest's next timer, and is `:queued` while that waits for its turn.
    * `:compaction` tidies a durable agent's journal, and sends its outbox.
    * `:commit` tries again to store a turn that the store has refused.
    * `:job` ends the wait of the first job in the queue, which holds up all behind it.
    * `:throttle` ends a wait for fuel, and `:review` lets idle replicas go.
    * `:restart` ends the state `:backoff`, and `:idle` may put the agent to sleep.
    * `:tasks` rings for the next task that is due, and `:task_store` tries again to end one.
  """
  @type timer ::
          :alarm
          | :compaction
          | :commit
          | :job
          | :throttle
          | :review
          | :restart
          | :idle
          | :tasks
          | :task_store

  @typedoc "`startup` is nil once the agent has started."
  @type t :: %__MODULE__{
          agent: State.t(),
          startup: Startup.t() | nil,
          throttle: Throttle.t() | nil,
          turn: turn(),
          replicas: %{pid() => Execution.t()},
          runs: %{(task_id :: String.t()) => Caxton.Agent.Server.Tasks.run()},
          queue: :queue.queue(queued()),
          commands: [{command(), requester()}],
          timers: %{optional(timer()) => {reference(), due :: integer() | nil} | :queued}
        }

  @spec enqueue(t(), queued()) :: t()
  def enqueue(data, job), do: %{data | queue: :queue.in(job, data.queue)}

  @doc "Queues a message that the agent's own process has made, and that cannot be refused."
  @spec add_mail(t(), Envelope.t()) :: t()
  def add_mail(data, envelope),
    do: enqueue(data, count_restored(mailbox(data), {:mail, envelope}))

  @doc "Notes in the mailbox's counters that a job has left the queue for a turn."
  @spec take(t(), Job.t()) :: :ok
  def take(data, job) do
    Mailbox.put_busy(mailbox(data), true)

    case job do
      {:mail, envelope} -> Mailbox.take(mailbox(data), Envelope.size(envelope))
      _other -> :ok
    end
  end

  @doc "Notes in the mailbox's counters that a job is done with."
  @spec finish(t(), Job.t()) :: :ok
  def finish(data, job) do
    with {:mail, envelope} <- job, do: Mailbox.free(mailbox(data), envelope)
    Mailbox.put_busy(mailbox(data), data.replicas != %{})
  end

  @doc "Undoes `take/2`, and puts the job at the front of the queue."
  @spec put_back(t(), Job.t()) :: t()
  def put_back(data, job) do
    with {:mail, envelope} <- job, do: Mailbox.restore(mailbox(data), Envelope.size(envelope))
    %{data | queue: :queue.in_r(job, data.queue)}
  end

  @doc "Queues jobs that were accepted before this process began, ahead of any that came since."
  @spec restore(t(), [Job.t()]) :: t()
  def restore(data, jobs) do
    restored = Enum.map(jobs, &count_restored(mailbox(data), &1))
    %{data | queue: :queue.join(:queue.from_list(restored), data.queue)}
  end

  defp count_restored(mailbox, {:mail, envelope}) do
    Mailbox.restore(mailbox, Envelope.size(envelope))
    {:mail, Mailbox.hold(mailbox, envelope)}
  end

  defp count_restored(_mailbox, job), do: job

  @doc "Starts one of the process's timers, unless it is running. It sends `{:timeout, ref, name}`."
  @spec start_timer(t(), timer(), non_neg_integer(), integer() | nil) :: t()
  def start_timer(data, name, milliseconds, due \\ nil)
  def start_timer(%{timers: timers} = data, name, _, _) when is_map_key(timers, name), do: data

  def start_timer(data, name, milliseconds, due) do
    put_in(data.timers[name], {:erlang.start_timer(milliseconds, self(), name), due})
  end

  @doc "Does as `start_timer/3` for a wait of any length. After a long one it rings early."
  @spec start_long_timer(t(), timer(), non_neg_integer()) :: t()
  def start_long_timer(data, name, milliseconds),
    do: start_timer(data, name, min(milliseconds, @longest_timer))

  @doc "Makes one of the process's timers ring within so many milliseconds, if it would not already."
  @spec start_timer_by(t(), timer(), non_neg_integer()) :: t()
  def start_timer_by(data, name, milliseconds) do
    milliseconds = min(milliseconds, @longest_timer)
    due = System.monotonic_time(:millisecond) + milliseconds

    case data.timers do
      %{^name => {_reference, set_for}} when set_for <= due -> data
      %{} -> data |> cancel_timer(name) |> start_timer(name, milliseconds, due)
    end
  end

  @spec cancel_timer(t(), timer()) :: t()
  def cancel_timer(data, name) do
    case Map.pop(data.timers, name) do
      {{reference, _due}, timers} ->
        :erlang.cancel_timer(reference, async: true, info: false)
        %{data | timers: timers}

      {_not_running, timers} ->
        %{data | timers: timers}
    end
  end

  @spec mailbox(t()) :: Mailbox.t()
  def mailbox(data), do: entry(data.agent.spec.entry, :mailbox)
end

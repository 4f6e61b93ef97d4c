defmodule Caxton.Durable.Commit do
  @moduledoc false
  # Stores one turn of a durable agent in its journal.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Backoff, RuntimeError, StoreError}
  alias Caxton.Agent.{Committed, Spec}
  alias Caxton.Durable.{DeadLetters, Journal, Parts, Posting, Programs, Receipts, Records}
  alias Caxton.Durable.{StoreQuota, Tasks}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Envelope, Outgoing}

  defstruct [:job, :committed, :module, :error, :check, sends: [], stop?: false]

  @typedoc """
  `module` is the code that the turn leaves the agent with, and `error` is set if it failed for
  good. `check` is called once the receivers of `sends` are known, and can refuse the commit.
  """
  @type t :: %__MODULE__{
          job: Caxton.Agent.Job.t(),
          committed: Committed.t(),
          module: Caxton.Module.t(),
          error: Exception.t() | nil,
          sends: [Outgoing.t()],
          stop?: boolean(),
          check: (() -> :ok | {:error, StoreError.t()}) | nil
        }

  @doc """
  Stores a turn. The caller must then pass the returned deliveries to `Courier.after_turn/2`.

  A `Caxton.RuntimeError` says that the outbox has no room for the turn's mail.
  """
  @spec store(Journal.t(), Spec.t(), t()) ::
          {:ok, Journal.t(), [Posting.delivery()]} | {:error, StoreError.t() | RuntimeError.t()}
  def store(journal, spec, %__MODULE__{} = commit) do
    with {:ok, journal} <- Journal.lighten(journal),
         {:ok, journal, deliveries} <- Posting.post(journal, spec, commit.sends),
         :ok <- run_check(commit),
         {:ok, journal} <- put_code(journal, commit.module),
         {:ok, journal} <- Tasks.stage(journal, commit.committed.tasks),
         {:ok, journal} <- write_turn(journal, spec, commit) do
      {:ok, %{journal | active?: true}, deliveries}
    end
  end

  @doc "Returns which attempt at a job the next one is, from 1."
  @spec attempt(Journal.t(), Caxton.Agent.Job.t()) :: pos_integer()
  def attempt(journal, job) do
    if retrying?(journal, job), do: journal.head.retry.attempts + 1, else: 1
  end

  @doc "Returns the milliseconds until a job's next attempt is due, which is 0 for most jobs."
  @spec delay(Journal.t(), Caxton.Agent.Job.t()) :: non_neg_integer()
  def delay(journal, job) do
    if retrying?(journal, job), do: max(journal.head.retry.at - now(), 0), else: 0
  end

  @doc "Returns the timer that was being retried when the journal was last written, as a job."
  @spec retried_timer(Journal.t()) :: [Caxton.Agent.Job.t()]
  def retried_timer(%Journal{head: %{retry: %{job: ["timer", name, due]}}}),
    do: [{:timer, name, due}]

  def retried_timer(_journal), do: []

  @doc "Stores that an attempt has failed, and when the next is due. The job is not used up."
  @spec postpone(Journal.t(), Caxton.Agent.Job.t(), Backoff.limits()) ::
          {:ok, Journal.t()} | {:error, StoreError.t()}
  def postpone(journal, job, backoff) do
    attempts = attempt(journal, job)
    retry = %{job: job_id(job), attempts: attempts, at: now() + Backoff.delay(attempts, backoff)}

    with {:ok, journal} <- Journal.lighten(journal) do
      values = hold_if_unstored(journal.values, job)
      Journal.write(Journal.update_head(journal, retry: retry), values)
    end
  end

  @doc """
  Stores an ask that has bypassed the inbox, because its turn is about to call the host.

  The head holds it until that turn commits, and it comes before all the mail in the inbox.
  """
  @spec hold(Journal.t(), Envelope.t()) :: {:ok, Journal.t()} | {:error, StoreError.t()}
  def hold(journal, envelope) do
    with {:ok, journal} <- Journal.lighten(journal) do
      Journal.write(journal, hold_if_unstored(journal.values, {:mail, envelope}))
    end
  end

  @doc "Whether a job would outlive the agent's process."
  @spec stored?(Journal.t(), Caxton.Agent.Job.t()) :: boolean()
  def stored?(journal, {:mail, %Envelope{sequence_key: nil} = envelope}),
    do: held?(journal, envelope)

  def stored?(_journal, _job), do: true

  defp run_check(%__MODULE__{check: nil}), do: :ok
  defp run_check(%__MODULE__{check: check}), do: check.()

  defp write_turn(journal, spec, commit) do
    values = values(journal, spec, commit)
    journal = journal |> use_up(commit) |> put_status(commit)
    growth = if entry(spec.entry, :tenant), do: Journal.growth(journal, values), else: 0

    write = fn ->
      Journal.write(%{journal | outbox_bytes_counted: journal.outbox.bytes}, values)
    end

    StoreQuota.write(Config.get(journal.store), spec.entry, growth, write)
  end

  defp held?(journal, %Envelope{head: %{id: id}}),
    do: match?(%{"held" => %{head: %{id: ^id}}}, journal.values)

  defp hold_if_unstored(values, {:mail, %Envelope{sequence_key: nil} = envelope}) do
    Map.put(values, "held", %{envelope | sequence_key: :held})
  end

  defp hold_if_unstored(values, _job), do: values

  # A held ask stays in the head until its own turn commits.
  defp values(journal, spec, commit) do
    values = Parts.from_committed(commit.committed, spec.capabilities)

    case {journal.values, commit.job} do
      {%{"held" => %{head: %{id: id}}}, {:mail, %Envelope{head: %{id: id}}}} -> values
      {%{"held" => held}, _other_job} -> Map.put(values, "held", held)
      {%{}, _job} -> values
    end
  end

  defp use_up(journal, %__MODULE__{job: job} = commit) do
    attempts = attempt(journal, job)
    journal = if attempts > 1, do: Journal.update_head(journal, retry: nil), else: journal
    journal = keep_if_failed(journal, commit, attempts)

    case job do
      {:mail, envelope} -> Receipts.record(journal, envelope, commit.sends)
      _other -> journal
    end
  end

  defp keep_if_failed(journal, %__MODULE__{error: nil}, _attempts), do: journal

  defp keep_if_failed(journal, %__MODULE__{job: job, error: error}, attempts) do
    case job do
      {:mail, envelope} ->
        DeadLetters.keep(
          journal,
          {:mail, Envelope.bytes(envelope), envelope.asked?},
          error,
          attempts
        )

      {:timer, name, due} ->
        DeadLetters.keep(journal, {:timer, name, due}, error, attempts)

      _hook_or_event ->
        journal
    end
  end

  defp put_status(%Journal{head: %{status: status}} = journal, commit) do
    case {commit.job, status} do
      {{:event, :shutdown}, :ending} -> Journal.update_head(journal, status: :ended)
      {{:event, :shutdown}, _status} -> journal
      {_job, _status} when commit.stop? -> Journal.update_head(journal, status: :ending)
      {_job, :new} -> Journal.update_head(journal, status: :running)
      {_job, _status} -> journal
    end
  end

  defp put_code(%Journal{head: head} = journal, module) do
    id = Programs.id(module)

    cond do
      head.status == :new -> {:ok, Journal.update_head(journal, declared: id, code: id)}
      id == head.code -> {:ok, journal}
      id == head.declared -> {:ok, Journal.update_head(journal, code: id, reloaded: nil)}
      true -> put_reloaded_code(journal, id, module)
    end
  end

  defp put_reloaded_code(journal, id, module) do
    with {:ok, journal} <- Journal.retain_program(journal, module) do
      reloaded = Records.from_term(Programs.without_source(module))
      {:ok, Journal.update_head(journal, code: id, reloaded: reloaded)}
    end
  end

  defp retrying?(%Journal{head: %{retry: nil}}, _job), do: false
  defp retrying?(%Journal{head: %{retry: retry}}, job), do: retry.job == job_id(job)

  defp job_id({:mail, envelope}), do: ["mail", envelope.head.id]
  defp job_id({:timer, name, due}), do: ["timer", name, due]
  defp job_id(_never_retried), do: nil

  defp now, do: System.system_time(:millisecond)
end

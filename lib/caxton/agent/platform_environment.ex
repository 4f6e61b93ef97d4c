defmodule Caxton.Agent.PlatformEnvironment do
  @moduledoc false
  # The environment of an agent that runs on a platform: the real clock, store and router.

  @behaviour Caxton.Agent.Environment

  import Caxton.Platform.Registry.Entry

  alias Caxton.{RuntimeError, StoreError, Telemetry}
  alias Caxton.Agent.{Execution, FailedTurn, Host, Job, Memberships, Span, Spec, State, Turn}
  alias Caxton.Durable.{Commit, Courier, Journal, Sending, StoreQuota}
  alias Caxton.Platform.{Audit, Children, Config, Recorder}
  alias Caxton.Platform.Delivery.{Address, DeadLetter, Mailbox, Outgoing, Router}
  alias Caxton.Platform.Registry.Groups
  alias Caxton.Sandbox.Call

  defstruct []

  @max_deliveries 500_000

  @impl true
  def now(_environment), do: System.system_time(:millisecond)

  @impl true
  def prepare(%State{spec: spec} = state, %Execution{job: job, call: call} = execution) do
    span = Span.start(spec, job)

    call = %{
      call
      | serve: Host.server(spec, job, state.journal),
        context: Spec.context(spec, attempt(state, job)),
        traceparent: span.traceparent
    }

    call = if Config.get(spec.platform).history, do: Call.record(call), else: call
    %{execution | span: span, call: call}
  end

  # A turn that calls the host must run again after a crash, so its message is stored first.
  @impl true
  def before_wait(%State{journal: journal} = state, %Execution{job: {:mail, envelope} = job})
      when journal != nil do
    if Commit.stored?(journal, job) do
      {:ok, state}
    else
      with {:ok, journal} <- Commit.hold(journal, envelope),
           do: {:ok, %{state | journal: journal}}
    end
  end

  def before_wait(state, _execution), do: {:ok, state}

  @impl true
  def postpone(%State{spec: %{retry: nil}}, _execution, _error), do: :give_up

  def postpone(%State{journal: journal} = state, %Execution{job: job}, error) do
    retry = state.spec.retry
    attempt = Commit.attempt(journal, job)

    if Job.stored?(job) and attempt < retry.attempts and Map.get(error, :retry?, true) do
      with :ok <- check_platform_whole(state.spec, job, []),
           {:ok, journal} <- Commit.postpone(journal, job, retry.backoff) do
        why = Exception.message(error)
        State.warn(state, "attempt #{attempt} of #{retry.attempts} failed: #{why}")
        {:ok, %{state | journal: journal}}
      end
    else
      :give_up
    end
  end

  @impl true
  def save(state, execution, turn) do
    sends = Span.add_trace(turn.sends, execution.span)

    with :ok <- check_fan_out(state.spec, sends) do
      if state.spec.durable?, do: store(state, execution, turn, sends), else: {:ok, state, sends}
    end
  end

  @impl true
  def report(%State{spec: spec} = state, execution, error) do
    usage = Execution.usage(execution)
    Mailbox.count_turn(entry(spec.entry, :mailbox), usage.fuel, if(error, do: :failed, else: :ok))
    Span.stop(execution.span, usage, error)
    platform = Config.get(spec.platform)
    record_history(platform, spec.entry, execution, error)
    report_refusal(platform, spec.entry, error)

    case {error, state.journal} do
      # A write that seemed to fail may have happened, so the journal is written again without it.
      {%StoreError{}, %Journal{} = journal} -> %{state | journal: %{journal | dirty?: true}}
      _other -> state
    end
  end

  @impl true
  def publish(%State{spec: spec} = state, turn, deliveries) do
    platform = Config.get(spec.platform)
    # The groups change first, so that an answer to a message finds the agent subscribed.
    Memberships.update(platform, spec.entry, state.committed.groups, turn.committed.groups)
    publish_metrics(platform, spec.entry, turn)
    log_failure(state, turn)

    if spec.durable? do
      State.post_details(%{state | committed: turn.committed})

      # An asker that has its reply must find the agent idle, or its next ask would take two writes.
      Mailbox.put_busy(entry(spec.entry, :mailbox), false)
      %{state | journal: Courier.after_turn(state.journal, deliveries)}
    else
      Enum.each(deliveries, &send_now(platform, spec.entry, &1))
      state
    end
  end

  defp report_refusal(platform, agent, %RuntimeError{kind: :quota_exceeded, message: message}) do
    Audit.refused(platform, agent, %{reason: :quota_exceeded, detail: message})
  end

  defp report_refusal(platform, agent, %StoreError{reason: :quota_exceeded}),
    do: StoreQuota.report(platform, agent)

  defp report_refusal(_platform, _agent, _other_error_or_none), do: :ok

  defp send_now(platform, from, %Outgoing{to: addresses, message: message, role: role}) do
    message = Router.stamp(message, from)

    Router.report_all(
      platform,
      message,
      role,
      Sending.send(platform, from, addresses, message, role, %{})
    )
  end

  defp attempt(%State{journal: nil}, _job), do: 1
  defp attempt(%State{journal: journal}, job), do: Commit.attempt(journal, job)

  # Delivery happens outside the turn's caps, and topics and lists multiply what a guest wrote.
  defp check_fan_out(_spec, []), do: :ok
  defp check_fan_out(_spec, [%Outgoing{to: [_address]}]), do: :ok

  defp check_fan_out(spec, sends) do
    addresses = Enum.flat_map(sends, & &1.to)

    if Address.exceed?(Config.get(spec.platform), spec.entry, addresses, @max_deliveries) do
      message = "a turn's sends may reach #{@max_deliveries} receivers in all, and no more"
      {:error, %RuntimeError{kind: :output_too_large, message: message}}
    else
      :ok
    end
  end

  defp store(%State{spec: spec} = state, execution, turn, sends) do
    # A canary's turn, and a failed one, leave the agent with the code that it had.
    program =
      if execution.code == :new and turn.error == nil, do: execution.program, else: state.program

    commit = %Commit{
      job: turn.job,
      committed: turn.committed,
      module: program.module,
      error: turn.error,
      sends: sends,
      stop?: turn.stop?,
      check: fn -> check_platform_whole(spec, turn.job, sends) end
    }

    case {Commit.store(state.journal, spec, commit), turn} do
      {{:ok, journal, deliveries}, _turn} ->
        {:ok, %{state | journal: journal}, deliveries}

      # The outbox has no room even for the `failure`, so the turn is stored without it.
      {{:error, %RuntimeError{message: why}}, %Turn{error: error}} when error != nil ->
        for %Outgoing{to: [sender], message: message} <- sends do
          message = Router.stamp(message, spec.entry)
          DeadLetter.record(Config.get(spec.platform), message, sender, :mailbox_full, why)
        end

        store(state, execution, turn, [])

      {{:error, error}, _turn} ->
        {:error, error}
    end
  end

  # While a platform stops, its agents leave their names and groups one by one. A turn that may have
  # missed one of them is not stored, and so it runs again at the next start.
  defp check_platform_whole(spec, job, sends) do
    needs_others? = Mailbox.may_wait?(spec.entry) or Enum.any?(sends, &to_group?/1)

    if Job.stored?(job) and needs_others? and
         not Children.alive?(Config.get(spec.platform), :recovery) do
      {:error, %StoreError{reason: :backend, detail: "the platform is stopping"}}
    else
      :ok
    end
  end

  defp to_group?(%Outgoing{to: addresses}), do: Enum.any?(addresses, &match?({_kind, _name}, &1))

  defp record_history(%Config{history: nil}, _entry, _execution, _error), do: :ok

  defp record_history(platform, entry, execution, nil) do
    Recorder.logs(platform, entry, Execution.usage(execution).logs)
  end

  defp record_history(platform, entry, execution, error) do
    last_line = {:error, "the turn failed: #{Exception.message(error)}"}
    Recorder.logs(platform, entry, Execution.usage(execution).logs ++ [last_line])
    if record = FailedTurn.record(execution, error), do: Recorder.failure(platform, entry, record)
  end

  defp publish_metrics(_platform, _entry, %Turn{measurements: []}), do: :ok

  defp publish_metrics(platform, entry(name: agent, tenant: tenant, pid: pid), turn) do
    Groups.join(platform, {:metrics, :all}, pid, agent, turn.committed.metrics)

    for {kind, name, value} <- turn.measurements do
      metadata = %{platform: platform.name, agent: agent, tenant: tenant, kind: kind, name: name}
      Telemetry.metric(value, metadata)
    end
  end

  # A failure is logged when nobody is told of it. The sender of a stored message may be long gone.
  defp log_failure(_state, %Turn{error: nil}), do: :ok

  defp log_failure(state, turn) do
    cond do
      state.spec.durable? and Job.stored?(turn.job) ->
        why = Exception.message(turn.error)
        State.warn(state, "a turn failed, and is kept as a dead letter: #{why}")

      turn.sends == [] ->
        State.warn(state, "a turn failed: #{Exception.message(turn.error)}")

      true ->
        :ok
    end
  end
end

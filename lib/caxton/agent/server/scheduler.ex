defmodule Caxton.Agent.Server.Scheduler do
  @moduledoc false
  # Decides what an agent's process does next, and what follows from a turn that has ended.
  #
  # Commands come first, then the guest's own requests to move or be copied, and then mail and timers
  # in the order of their arrival. Each function returns a result for `:gen_statem`.

  alias Caxton.{DeliveryError, StoreError}
  alias Caxton.Agent.{Committed, Execution, Executor, Mobility, Server, Startup, State, Throttle}
  alias Caxton.Agent.Server.{Commands, Data, Idle, Screening, Tasks}
  alias Caxton.Durable.{Commit, StoreQuota, Upkeep}
  alias Caxton.Platform.{Children, Config, Flags}
  alias Caxton.Platform.Delivery.{Asks, Mailbox}

  @store_retry 250
  @review_every 1_000

  @type result ::
          {:next_state, Server.state(), Data.t()}
          | {:next_state, Server.state(), Data.t(), :hibernate}
          | {:stop, term(), Data.t()}

  ## What to do next

  @doc "Takes the next step, if the agent is free to."
  @spec advance(Server.state(), Data.t()) :: result()
  def advance(state, %Data{turn: {:running, execution, :job}, commands: [_ | _]} = data) do
    Executor.interrupt(execution)
    wait(state, data)
  end

  def advance(state, %Data{turn: {_progress, _execution, _purpose}} = data), do: wait(state, data)
  def advance(:stopping, data), do: stop_when_idle(:stopping, data)
  def advance(:backoff, data), do: wait(:backoff, refuse_commands(data))

  # A move takes the agent whole, so it waits for the replicas.
  def advance(state, %Data{commands: [{{:move, _, _}, _} | _], replicas: replicas} = data)
      when replicas != %{},
      do: wait(state, data)

  def advance(state, %Data{commands: [{command, requester} | rest]} = data) do
    case Commands.run(state, %{data | commands: rest}, command, requester) do
      {:done, state, data} ->
        continue(state, data)

      {:reload, module, data} ->
        begin_turn(state, data, {:event, :migrate}, {:reload, requester}, new_code: module)

      {gone, data} ->
        {:stop, {:shutdown, gone}, data}
    end
  end

  def advance(state, %Data{agent: %State{requests: [request | rest]}} = data) do
    data = put_in(data.agent.requests, rest)

    case Mobility.to_command(data.agent, request) do
      {:ok, command} -> advance(state, %{data | commands: [{command, :guest}]})
      error -> continue(state, Commands.reply(data, :guest, error))
    end
  end

  def advance(:suspended, data), do: wait(:suspended, data)

  def advance(state, data) do
    if is_map_key(data.timers, :job) or not may_take_jobs?(data) do
      wait(state, data)
    else
      take_job(state, data)
    end
  end

  # While its platform starts or stops, a durable agent would find other agents missing. One that the
  # platform has recovered waits longer, for those that an outage has kept back.
  defp may_take_jobs?(%Data{agent: %State{spec: %{durable?: false}}}), do: true

  defp may_take_jobs?(%Data{agent: %State{spec: spec}} = data) do
    platform = Config.get(spec.platform)
    stage = if match?({:recovered, _opts}, spec.owner), do: :all_recovered, else: :recovery
    Children.alive?(platform, stage) or wanted_since?(data, Flags.get(platform, :booting_since))
  end

  # In a boot that goes on in the background, an agent with new mail does not wait for the others.
  defp wanted_since?(_data, nil), do: false

  defp wanted_since?(data, boot) do
    case :queue.peek_r(data.queue) do
      {:value, {:mail, %{head: %{timestamp: %DateTime{} = sent}}}} ->
        DateTime.compare(sent, boot) != :lt

      _empty_or_timer ->
        false
    end
  end

  defp take_job(state, data) do
    case :queue.out(data.queue) do
      {{:value, job}, queue} ->
        case pass_throttle(data) do
          {:go, data} -> begin_job(state, %{data | queue: queue}, job)
          {:wait, data} -> wait(state, data)
        end

      # A sender may have been admitted whose message is still on its way.
      {:empty, _queue} ->
        if state == :draining and Mailbox.waiting(data.agent.spec.entry) == 0 do
          stop_when_idle(state, data)
        else
          wait(state, data)
        end
    end
  end

  defp pass_throttle(%Data{throttle: nil} = data), do: {:go, data}

  defp pass_throttle(data) do
    now = System.monotonic_time(:millisecond)
    {verdict, throttle} = Throttle.admit(data.throttle, map_size(data.replicas), now)
    data = plan_review(%{data | throttle: throttle})

    case verdict do
      :go -> {:go, data}
      :full -> {:wait, data}
      {:wait, time} -> {:wait, Data.start_long_timer(data, :throttle, time)}
    end
  end

  defp begin_job(state, data, :due_timer) do
    data = Data.cancel_timer(data, :alarm)
    now = System.system_time(:millisecond)

    case Committed.next_timer(data.agent.committed) do
      {name, due} when due <= now and state == :running ->
        begin_job(state, data, {:timer, name, due})

      _none_due ->
        continue(state, data)
    end
  end

  defp begin_job(state, %Data{agent: agent} = data, job) do
    Data.take(data, job)

    case Screening.screen(agent, job) do
      {:run, agent} when agent.spec.replicas != nil -> begin_beside_others(state, data, job)
      {:run, agent} -> begin_turn(state, %{data | agent: agent}, job, :job, [])
      {:skip, agent} -> job_over(state, %{data | agent: agent}, job)
      {:wait, milliseconds} -> put_back(state, data, job, milliseconds)
    end
  end

  # Only mail goes to replicas. A timer's turn keeps its changes to the state.
  defp begin_beside_others(state, data, {:mail, _envelope} = job),
    do: begin_replica(state, data, job)

  defp begin_beside_others(state, data, job), do: begin_turn(state, data, job, :job, [])

  defp put_back(state, data, job, milliseconds) do
    continue(state, data |> Data.put_back(job) |> Data.start_timer(:job, milliseconds))
  end

  defp stop_when_idle(_state, %Data{replicas: replicas} = data) when replicas == %{} do
    {:stop, :normal, data}
  end

  defp stop_when_idle(state, data), do: wait(state, data)

  defp refuse_commands(data) do
    detail = "the agent has failed to start, and is waiting to try again"
    error = %DeliveryError{reason: :noproc, receiver: State.name(data.agent), detail: detail}

    Enum.reduce(data.commands, %{data | commands: []}, fn {_command, requester}, data ->
      Commands.reply(data, requester, {:error, error})
    end)
  end

  ## Turns

  defp begin_turn(state, data, job, purpose, opts) do
    {execution, agent} = Executor.start(data.agent, job, opts)
    data = %{data | agent: agent}

    case execution.progress do
      {:running, _worker} -> wait(state, %{data | turn: {:running, execution, purpose}})
      _finished_or_refused -> commit(state, data, execution, purpose)
    end
  end

  defp begin_replica(state, data, job) do
    {execution, agent} = Executor.start(data.agent, job, replica: true)
    {:running, worker} = execution.progress
    continue(state, %{data | agent: agent, replicas: Map.put(data.replicas, worker, execution)})
  end

  @doc "Handles the exit of a linked process, which is a turn's worker unless it is stale."
  @spec worker_exited(Server.state(), Data.t(), pid(), term()) :: result()
  def worker_exited(state, data, pid, reason) do
    case data do
      %Data{turn: {:running, %Execution{progress: {:running, ^pid}} = execution, purpose}} ->
        data = close_asks(%{data | turn: :none})
        commit(state, data, Executor.worker_exited(execution, reason), purpose)

      %Data{replicas: %{^pid => execution}} ->
        data = close_asks(%{data | replicas: Map.delete(data.replicas, pid)})
        commit(state, data, Executor.worker_exited(execution, reason), :job)

      %Data{} ->
        case Tasks.worker_exited(data, pid, reason) do
          {:ok, data} -> continue(state, data)
          :error -> wait(state, data)
        end
    end
  end

  @doc "Answers a signal, a cancellation or a task's run, without waiting for the turn to end."
  @spec task_request(Server.state(), Data.t(), :gen_statem.from(), Tasks.request()) :: result()
  def task_request(state, data, from, request) do
    {reply, data} = Tasks.handle(data, request)
    :gen_statem.reply(from, reply)
    continue(state, data)
  end

  # A turn's asks end with it, even those that it did not await. They are known by the agent's name
  # alone, so they can be closed only when no other turn is under way.
  defp close_asks(%Data{turn: :none, replicas: replicas, agent: agent} = data)
       when replicas == %{} do
    Asks.close_all(Config.get(agent.spec.platform), State.name(agent))
    data
  end

  defp close_asks(data), do: data

  defp commit(state, data, %Execution{progress: :interrupted} = execution, :job) do
    make_way(state, data, execution)
  end

  defp commit(state, data, execution, :job) do
    case Executor.commit(data.agent, execution) do
      {{:unstored, error}, _agent} -> hold_turn(state, data, execution, error)
      {outcome, agent} -> job_ended(state, %{data | agent: agent}, execution, outcome)
    end
  end

  defp commit(state, data, execution, :startup) do
    {outcome, agent} = Executor.commit_or_fail(data.agent, execution)
    startup_progressed(state, data, Startup.turn_ended(data.startup, agent, outcome))
  end

  defp commit(state, data, execution, {:reload, requester}) do
    {outcome, agent} = Executor.commit_or_fail(data.agent, execution)
    data = Commands.reloaded(%{data | agent: agent}, requester, outcome)
    # The new code may have cancelled the timer whose backoff holds up the queue.
    data = Data.cancel_timer(data, :job)
    if outcome == :stop, do: guest_stopped(data), else: continue(state, data)
  end

  defp hold_turn(_state, data, execution, %StoreError{reason: :fenced}) do
    stop_fenced(%{data | turn: {:unstored, execution, :job}})
  end

  defp hold_turn(state, data, execution, %StoreError{reason: :quota_exceeded} = error) do
    if data.turn == :none,
      do: StoreQuota.report(Config.get(data.agent.spec.platform), data.agent.spec.entry)

    data = %{data | agent: Screening.keep(data.agent, execution.job)}

    if data.commands != [] and Commit.stored?(data.agent.journal, execution.job) do
      make_way(state, data, execution)
    else
      wait_for_store(state, data, execution, error)
    end
  end

  defp hold_turn(state, data, execution, error), do: wait_for_store(state, data, execution, error)

  # A turn can wait for a quota without end, and a command may be what frees the quota. So the turn is
  # given up, and its job is the first to run after the commands.
  defp make_way(state, data, execution) do
    Executor.abort(execution, :interrupted)
    data = %{data | turn: :none}

    case {data.agent.journal, execution.job} do
      {nil, {:timer, _name, _due} = rings_again} -> job_over(state, data, rings_again)
      {nil, job} -> put_back(state, data, job, 0)
      {_journal, job} -> put_back(state, data, Screening.as_stored(job), 0)
    end
  end

  defp wait_for_store(state, %Data{agent: agent} = data, execution, error) do
    cond do
      not Commit.stored?(agent.journal, execution.job) ->
        Executor.abort(execution, error)

        job_over(
          state,
          %{data | agent: Screening.refuse(agent, execution.job, error)},
          execution.job
        )

      match?({:unstored, _execution, :job}, data.turn) ->
        wait(state, Data.start_timer(data, :commit, @store_retry))

      true ->
        State.warn(agent, "it waits until its turn can be stored: #{Exception.message(error)}")
        data = %{data | turn: {:unstored, execution, :job}}
        wait(state, Data.start_timer(data, :commit, @store_retry))
    end
  end

  defp job_ended(state, data, execution, outcome) do
    # The agent's own turn is still there if it had to wait for the store.
    turn = if execution.replica?, do: data.turn, else: :none
    throttle = Throttle.charge(data.throttle, Execution.usage(execution).fuel)
    data = %{data | turn: turn, throttle: throttle}

    case outcome do
      :stop ->
        guest_stopped(data)

      :retry ->
        delay = Commit.delay(data.agent.journal, execution.job)
        put_back(state, data, Screening.as_stored(execution.job), delay)

      _committed ->
        job_over(state, data, execution.job)
    end
  end

  defp job_over(state, data, job) do
    Data.finish(data, job)
    continue(state, data)
  end

  defp guest_stopped(data) do
    Mailbox.put_status(Data.mailbox(data), :stopping)
    advance(:stopping, data)
  end

  @doc "Stops a durable agent that another process has taken over."
  @spec stop_fenced(Data.t()) :: result()
  def stop_fenced(data) do
    State.warn(data.agent, "another process has taken it over, so this one stops")
    {:stop, {:shutdown, :fenced}, data}
  end

  ## Starting

  @doc "Takes the agent through the steps of its start that are left."
  @spec start_up(Server.state(), Data.t()) :: result()
  def start_up(state, data),
    do: startup_progressed(state, data, Startup.continue(data.startup, data.agent))

  defp startup_progressed(state, data, {progress, startup, agent}) do
    data = %{data | startup: startup, agent: agent}

    case progress do
      {:run, job} ->
        begin_turn(state, data, job, :startup, [])

      {:retry_after, time} when state == :starting ->
        advance(:backoff, Data.start_timer(data, :restart, time))

      {:retry_after, _time} ->
        {:stop, :normal, data}

      {:failed, reason} ->
        {:stop, reason, data}

      {:started, first_state} ->
        started(state, data, first_state)
    end
  end

  defp started(_state, %Data{startup: startup} = data, :stopping) do
    Startup.report_started(startup, data.agent)
    guest_stopped(%{data | startup: nil})
  end

  defp started(state, %Data{startup: startup} = data, first_state) do
    upgrade = for module <- List.wrap(startup.upgrade), do: {{:reload, module}, :declaration}
    data = Data.restore(%{data | startup: nil, commands: upgrade ++ data.commands}, startup.jobs)

    # If `stop/2` was called meanwhile, the agent is draining or stopping already.
    state = if state == :starting, do: first_state, else: state
    if state == first_state, do: Mailbox.put_status(Data.mailbox(data), state)
    Startup.report_started(startup, data.agent)

    {:next_state, state, data} = continue(state, data)
    # An agent that has been woken is about to get work.
    if startup.launch.waking, do: wait(state, data), else: {:next_state, state, data, :hibernate}
  end

  ## The process's own timers

  @spec timer_rang(Server.state(), Data.t(), Data.timer()) :: result()
  def timer_rang(state, data, :alarm) do
    advance(state, Data.enqueue(put_in(data.timers[:alarm], :queued), :due_timer))
  end

  def timer_rang(state, data, timer) when timer in [:throttle, :job], do: advance(state, data)

  def timer_rang(state, data, :review) do
    throttle = Throttle.review(data.throttle, map_size(data.replicas))
    wait(state, plan_review(%{data | throttle: throttle}))
  end

  def timer_rang(state, data, timer) when timer in [:tasks, :task_store],
    do: continue(state, data)

  def timer_rang(state, data, :idle) do
    case Idle.timer_rang(state, data) do
      :sleep -> {:stop, {:shutdown, :asleep}, data}
      {:stay, data} -> wait(state, data)
    end
  end

  def timer_rang(:backoff, data, :restart), do: start_up(:starting, data)

  def timer_rang(state, %Data{turn: {:unstored, execution, :job}} = data, :commit) do
    commit(state, data, execution, :job)
  end

  # Nothing of a turn is in the journal before it commits, so this is safe while one is under way.
  def timer_rang(state, data, :compaction) do
    case Upkeep.compact(data.agent.journal) do
      {:ok, journal} ->
        data = put_in(data.agent.journal, journal)
        State.post_details(data.agent)
        wait(state, plan_compaction(data))

      :fenced ->
        stop_fenced(data)
    end
  end

  # The next step comes by a message and not by a loop, so that calls are answered between turns.
  defp continue(state, data) do
    data = Tasks.advance(data, state)
    if has_work?(state, data), do: send(self(), :advance)
    wait(state, data |> set_alarm(state) |> plan_compaction() |> Idle.note_work())
  end

  defp wait(state, data), do: {:next_state, state, data}

  defp has_work?(state, data) do
    data.commands != [] or data.agent.requests != [] or state in [:draining, :stopping] or
      (state == :running and not :queue.is_empty(data.queue))
  end

  # While a timer's turn runs beside replicas, its ring is not yet used up and must not ring again.
  defp set_alarm(%Data{turn: {_progress, _execution, _purpose}} = data, _state), do: data

  defp set_alarm(data, state) do
    case {data.timers[:alarm], Committed.next_timer(data.agent.committed)} do
      {nil, nil} ->
        data

      {:queued, _next} ->
        data

      {{_reference, set_for}, {_name, due}} when set_for == due ->
        data

      {_stale, {_name, due}} when state in [:running, :suspended] ->
        time = max(due - System.system_time(:millisecond), 0)
        data |> Data.cancel_timer(:alarm) |> Data.start_timer(:alarm, time, due)

      {_stale, _next} ->
        Data.cancel_timer(data, :alarm)
    end
  end

  defp plan_compaction(%Data{agent: %State{journal: nil}} = data), do: data

  defp plan_compaction(data) do
    case Upkeep.next_compaction(data.agent.journal) do
      nil -> data
      milliseconds -> Data.start_timer_by(data, :compaction, milliseconds)
    end
  end

  defp plan_review(data) do
    if Throttle.grown?(data.throttle),
      do: Data.start_timer(data, :review, @review_every),
      else: data
  end
end

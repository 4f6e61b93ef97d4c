defmodule Caxton.Agent.Executor do
  @moduledoc false
  # The one driver of a turn. Mail, timers, hooks, `init`, `migrate`, `shutdown`, replicas and
  # `Caxton.Testing` all go through the same steps:
  #
  #   1. Choose the code, and have the environment prepare the call.
  #   2. Run the guest in a fresh instance.
  #   3. Turn its result into a `Caxton.Agent.Turn`, which is pure.
  #   4. Have the environment save the turn, report it, and publish it.
  #
  # `run/3` takes all the steps in the calling process. An agent's process must stay responsive, so
  # it calls `start/3` for the first two, and `commit/2` for the rest when the guest has finished.

  alias Caxton.{Codec, Options, Processes, RuntimeError, StoreError}
  alias Caxton.Agent.{Canary, Effects, Execution, Job, Lifecycle, Span, State, Turn}
  alias Caxton.Sandbox.{Call, Program, Scheduler, Secrets}

  require Caxton.Platform.Registry.Entry, as: Entry

  @typedoc """
    * `new_code:` runs the job with this module, which becomes the agent's if the turn commits.
    * `replica: true` runs it beside other turns, and keeps no change to the guest's state.
    * `max_timeout:` lowers the agent's `timeout` for this turn.
  """
  @type option :: {:new_code, Caxton.Module.t()} | {:replica, true} | {:max_timeout, timeout()}

  @typedoc """
  `:stop` is a good turn in which the guest called `ctx.stop()`. After `:retry`, the turn has failed
  and its job is to be run again.
  """
  @type outcome :: :ok | :stop | :retry | {:error, Exception.t()}

  @doc "Runs a whole turn in the calling process. A turn that cannot be stored fails."
  @spec run(State.t(), Job.t(), [option()]) :: {outcome(), State.t()}
  def run(state, job, opts \\ []) do
    {execution, state} = prepare(state, job, opts)
    result = if nothing_to_run?(execution), do: empty_result(), else: Call.run(execution.call)
    commit_or_fail(state, %{execution | progress: {:finished, result}})
  end

  @doc """
  Begins a turn. A quick one has finished when this returns.

  One that must wait or goes on for long is running in a worker, which is linked to the caller. The
  caller traps exits, and passes the worker's exit reason to `worker_exited/2`.
  """
  @spec start(State.t(), Job.t(), [option()]) :: {Execution.t(), State.t()}
  def start(state, job, opts \\ []) do
    {execution, state} = prepare(state, job, opts)
    {progress, state} = begin_call(state, execution)
    {%{execution | progress: progress}, state}
  end

  @doc "Takes step 1 for a run of a task, which has its own code and none of the agent's state."
  @spec prepare_task(State.t(), Caxton.Module.t(), Job.t()) :: Execution.t()
  def prepare_task(state, module, job) do
    {%Execution{call: call} = execution, _state} = prepare(state, job, new_code: module)
    %{execution | call: %{call | mode: :turn, state: Codec.empty_map(), patience: :all}}
  end

  @doc "Takes step 2 in a worker, as `start/3` does for a turn that must wait."
  @spec run_in_worker(Execution.t()) :: Execution.t()
  def run_in_worker(%Execution{call: call} = execution),
    do: %{execution | progress: start_worker(call, :run, call)}

  @doc "Has a turn give up if it is still waiting for an instance. Its progress is then `:interrupted`."
  @spec interrupt(Execution.t()) :: :ok
  def interrupt(%Execution{progress: {:running, worker}}), do: Scheduler.interrupt(worker)

  @spec worker_exited(Execution.t(), term()) :: Execution.t()
  def worker_exited(execution, {:shutdown, {:result, :interrupted}}) do
    %{execution | progress: :interrupted}
  end

  def worker_exited(execution, {:shutdown, {:result, result}}) do
    %{execution | progress: {:finished, result}}
  end

  def worker_exited(execution, reason) do
    Caxton.Log.agent(
      :error,
      execution.call.metadata[:caxton_agent],
      "the process of a turn exited: " <> Secrets.redact(Options.show(reason), self())
    )

    error = %RuntimeError{kind: :trap, message: "the turn's process exited; see the host's log"}
    %{execution | progress: {:finished, {:error, error, Call.unused()}}}
  end

  @doc """
  Commits a finished turn.

  After `:unstored` nothing has changed. The caller then commits again later, or calls `abort/2`.
  """
  @spec commit(State.t(), Execution.t()) :: {outcome() | {:unstored, StoreError.t()}, State.t()}
  def commit(%State{environment: %module{} = environment} = state, execution) do
    now = module.now(environment)
    turn = Turn.new(state.spec, state.committed, execution.job, execution.started_at, now)

    case execution.progress do
      {:refused, error} -> {{:unstored, error}, state}
      {:finished, {:ok, output, _usage}} -> commit_output(state, execution, turn, output)
      {:finished, {:error, error, _usage}} -> commit_failure(state, execution, turn, error)
    end
  end

  @doc "Does as `commit/2`, for a turn whose caller cannot wait for the store to come back."
  @spec commit_or_fail(State.t(), Execution.t()) :: {outcome(), State.t()}
  def commit_or_fail(state, execution) do
    case commit(state, execution) do
      {{:unstored, error}, state} ->
        release_globals(execution)
        {{:error, error}, report(state, execution, error)}

      {outcome, state} ->
        {outcome, state}
    end
  end

  @doc "Gives up a turn that has not committed. It leaves no trace but the end of its span."
  @spec abort(Execution.t(), term()) :: :ok
  def abort(execution, reason) do
    case execution.progress do
      {:running, worker} -> Process.exit(worker, :kill)
      {:finished, _result} -> release_globals(execution)
      {:refused, _error} -> :ok
      :interrupted -> :ok
    end

    Span.abort(execution.span, reason)
  end

  ## Steps 1 and 2

  defp prepare(%State{environment: %module{} = environment} = state, job, opts) do
    {code, program, state} = choose_code(state, job, opts[:new_code])

    execution = %Execution{
      job: job,
      code: code,
      program: program,
      started_at: module.now(environment),
      replica?: opts[:replica] == true,
      call: build_call(state, program, job, opts[:max_timeout])
    }

    {module.prepare(state, execution), state}
  end

  defp choose_code(state, _job, %Caxton.Module{} = module), do: {:new, Program.new(module), state}
  defp choose_code(%State{canary: nil} = state, _job, nil), do: {:own, state.program, state}

  # A canary gets a share of the mail and the timers, and none of the events and hooks.
  defp choose_code(state, {:event, _event}, nil), do: {:own, state.program, state}
  defp choose_code(state, {:hook, _name, _argument}, nil), do: {:own, state.program, state}

  defp choose_code(state, _mail_or_timer, nil) do
    case Canary.draw(state.canary) do
      {:canary, canary} -> {{:canary, canary.id}, canary.program, %{state | canary: canary}}
      {:own, canary} -> {:own, state.program, %{state | canary: canary}}
    end
  end

  defp build_call(%State{spec: spec} = state, program, job, max_timeout) do
    Entry.entry(name: name, tenant: tenant) = spec.entry

    %Call{
      mode: if(spec.keep_globals?, do: :kept_turn, else: :turn),
      module: program.module,
      globals: program.globals,
      input: Job.to_input(job),
      state: state.committed.state,
      context: spec.context,
      caps: limit_timeout(spec.caps, max_timeout),
      # The secrets that a guest is given belong to its agent, whichever process runs the turn.
      owner: self(),
      metadata: [caxton_agent: name, caxton_tenant: tenant],
      patience: patience(spec, job),
      serve: nil
    }
  end

  # A stored message or timer is used up only by a turn that ran. Other mail and timers wait at least
  # for their tenant's quotas. The remaining jobs have a caller who waits for them.
  defp patience(spec, job) do
    cond do
      not Job.stored?(job) -> :timeout
      spec.durable? -> :all
      true -> :quota
    end
  end

  defp limit_timeout(caps, nil), do: caps
  defp limit_timeout(caps, longest), do: %{caps | timeout: min(caps.timeout, longest)}

  defp begin_call(state, %Execution{replica?: true, call: call}),
    do: {start_worker(call, :run, call), state}

  defp begin_call(state, execution) do
    case if(nothing_to_run?(execution),
           do: {:done, empty_result()},
           else: Call.start(execution.call)
         ) do
      {:done, result} -> {{:finished, result}, state}
      {:pending, pending} -> hand_to_worker(state, execution, pending)
    end
  end

  defp hand_to_worker(%State{environment: %module{}} = state, execution, pending) do
    case module.before_wait(state, execution) do
      {:ok, state} -> {start_worker(execution.call, :await, pending), state}
      {:error, error} -> {{:refused, error}, state}
    end
  end

  # Many agents have nothing to do in `init`, and then they start without an instance.
  defp nothing_to_run?(%Execution{job: {:event, :init}, program: program}) do
    not Enum.any?(~w(init behaviours capabilities), &Program.exports?(program, &1))
  end

  defp nothing_to_run?(_execution), do: false

  defp empty_result, do: {:ok, {nil, [], nil}, Call.unused()}

  # The result is the worker's exit reason, so that one signal says both how it ended and that it has.
  @dialyzer {:no_return, start_worker: 3}
  defp start_worker(call, function, argument) do
    callers = Processes.callers()
    label = {:caxton_turn, call.metadata[:caxton_agent]}

    worker =
      spawn_link(fn ->
        Processes.label(label)
        Processes.put_callers(callers)
        exit({:shutdown, {:result, apply(Call, function, [argument])}})
      end)

    {:running, worker}
  end

  ## Steps 3 and 4

  defp commit_output(state, execution, blank_turn, {guest_state, effects, globals}) do
    guest_state = if execution.replica?, do: nil, else: guest_state

    with {:ok, turn} <-
           Effects.apply_all(
             %{blank_turn | module: execution.program.module},
             guest_state,
             effects
           ),
         {:ok, state, deliveries} <- save(state, execution, turn) do
      state =
        state
        |> report(execution, nil)
        |> keep_code(execution, globals)
        |> publish(turn, deliveries)
        |> add_requests(turn.requests)
        |> judge_canary(execution, :ok)

      {if(turn.stop?, do: :stop, else: :ok), state}
    else
      {:error, %StoreError{} = error} ->
        {{:unstored, error}, state}

      {:error, %RuntimeError{} = error} ->
        commit_failure(state, execution, blank_turn, as_guest_error(error, execution))
    end
  end

  # These have a caller who is told of the error, and they leave nothing to store.
  defp commit_failure(state, %Execution{job: {:event, event}} = execution, _turn, error)
       when event in [:init, :migrate] do
    release_globals(execution)
    {{:error, error}, report(state, execution, error)}
  end

  defp commit_failure(%State{environment: %module{}} = state, execution, blank_turn, error) do
    case module.postpone(state, execution, error) do
      {:ok, state} ->
        release_globals(execution)
        {:retry, state |> report(execution, error) |> judge_canary(execution, :failed)}

      :give_up ->
        commit_last_failure(state, execution, Turn.fail(blank_turn, error))

      {:error, error} ->
        {{:unstored, error}, state}
    end
  end

  defp commit_last_failure(state, execution, %Turn{error: error} = turn) do
    case save(state, execution, turn) do
      {:ok, state, deliveries} ->
        release_globals(execution)

        state =
          state
          |> report(execution, error)
          |> publish(turn, deliveries)
          |> judge_canary(execution, :failed)

        {{:error, error}, state}

      {:error, error} ->
        {{:unstored, error}, state}
    end
  end

  # An error in a guest's effects looks like one from inside the sandbox: masked, and with its logs.
  defp as_guest_error(error, execution) do
    logs = for {_level, line} <- Execution.usage(execution).logs, do: line
    %{error | message: Secrets.redact(error.message, self()), logs: logs}
  end

  defp save(%State{environment: %module{}} = state, execution, turn) do
    module.save(state, execution, turn)
  end

  defp report(%State{environment: %module{}} = state, execution, error) do
    module.report(state, execution, error)
  end

  defp publish(%State{environment: %module{}} = state, turn, deliveries) do
    %{module.publish(state, turn, deliveries) | committed: turn.committed}
  end

  defp add_requests(state, []), do: state
  defp add_requests(state, requests), do: %{state | requests: state.requests ++ requests}

  defp keep_code(state, %Execution{code: :new, program: program}, globals) do
    State.put_program(state, %{program | globals: globals})
  end

  defp keep_code(state, _execution, nil), do: state

  # An agent that keeps its globals has no replicas, so its code cannot have changed meanwhile.
  defp keep_code(state, %Execution{code: :own}, globals) do
    %{state | program: Program.put_globals(state.program, globals)}
  end

  defp keep_code(state, %Execution{code: {:canary, _id}}, globals) do
    update_in(state.canary.program, &Program.put_globals(&1, globals))
  end

  defp release_globals(%Execution{progress: {:finished, result}, program: program}) do
    case result do
      {:ok, {_state, _effects, globals}, _usage} -> Program.release(%{program | globals: globals})
      {:error, _error, _usage} -> :ok
    end
  end

  # A canary's turn can outlast that canary, and then it counts for nothing.
  defp judge_canary(
         %State{canary: %Canary{id: id}} = state,
         %Execution{code: {:canary, id}},
         outcome
       ) do
    canary = Canary.count_turn(state.canary, outcome)

    if Canary.failing?(canary) do
      State.warn(
        state,
        "its canary failed #{canary.failures} of #{canary.turns} turns, and is rolled back"
      )

      Lifecycle.announce(state, :canary_rolled_back)
      State.put_canary(state, nil)
    else
      %{state | canary: canary}
    end
  end

  defp judge_canary(state, _execution, _outcome), do: state
end

defmodule Caxton.Sandbox.Call.Admission do
  @moduledoc false
  # Gets a call all that it needs to start: its program, the CPU, an instance and memory.
  #
  # The call's `patience` says how long it waits for them, and whether it is run again when it is
  # refused more memory on its way. A call that waits without end has its whole timeout afterwards.

  alias Caxton.{Backoff, Deadline, Log, Native, RuntimeError, Sandbox}
  alias Caxton.Sandbox.{Call, Plugin, Scheduler}
  alias Caxton.Sandbox.Call.{Driver, Result}
  alias Caxton.Tenant.Refusal

  @enforce_keys [:call, :deadline, :load]
  defstruct @enforce_keys ++ [:admission, memory: 0, failures: 0, late?: false]

  @typedoc "Loads the program of a call into the node's cache."
  @type load :: (Call.t() -> {:ok, term()} | {:error, Exception.t()})

  @typedoc "What a call's first try gave. With `:not_started`, there has been none."
  @type first_step :: Native.first_step() | :not_started

  # `admission` is what the call has waited for, until it starts. `memory` is the least that it asks
  # for, and `failures` counts the tries after which it had to pause. `late?` says that it has
  # waited out its timeout for one of the node's limits.
  @typep t :: %__MODULE__{
           call: Call.t(),
           deadline: Deadline.t(),
           load: load(),
           admission: reference() | nil,
           memory: non_neg_integer(),
           failures: non_neg_integer(),
           late?: boolean()
         }

  @load_backoff {100, 30_000}
  @host_backoff {2, 1_000}
  @max_host_failures 8

  @doc "Takes a call from its first try to its end."
  @spec run(Call.t(), Deadline.t(), first_step(), load()) :: Call.result() | :interrupted
  def run(call, deadline, step, load) do
    deadline = if call.patience == :all, do: :infinity, else: deadline
    proceed(step, %__MODULE__{call: call, deadline: deadline, load: load})
  end

  @spec proceed(first_step(), t()) :: Call.result() | :interrupted
  defp proceed(step, state) do
    case advance(step, state) do
      {:ended, result} -> result
      {:again, state} -> proceed(:not_started, %{state | admission: nil})
    end
  end

  @spec advance(first_step(), t()) :: {:ended, Call.result() | :interrupted} | {:again, t()}
  defp advance(:not_started, %{call: call} = state) do
    case Plugin.check_runnable(call.module, call.caps.plugin) do
      :ok -> advance(Driver.start(call, state.admission, state.memory, false), state)
      {:error, error} -> not_loaded(error, state)
    end
  end

  defp advance(:no_cpu, state) do
    with_cpu(state, :quick, &Driver.start(&1, state.admission, state.memory, true))
  end

  # The input is too large to convert on a normal scheduler.
  defp advance(:slow, state) do
    with_cpu(state, :young, &Driver.start_slow(&1, state.admission, state.memory))
  end

  # The program loads under its own caps, and that time is not the call's.
  defp advance(:missing, state) do
    time_left = Deadline.left(state.deadline)

    case state.load.(state.call) do
      {:ok, _exports} -> {:again, %{state | deadline: Deadline.new(time_left)}}
      {:error, error} -> not_loaded(error, state)
    end
  end

  defp advance({:refused, refusal, refused}, state) do
    case wait_until(Refusal.quota?(refusal), state) do
      {:ok, deadline} ->
        queue(refusal, refused, deadline, %{state | late?: false})

      :no_wait ->
        Native.release_permit(refused)
        fail(Refusal.error(state.call.caps.tenant, refusal))
    end
  end

  defp advance(step, %{call: call} = state) do
    deadline = if call.patience == :all, do: :not_started, else: state.deadline

    case Driver.run(call, deadline, step) do
      {:ended, result} ->
        {:ended, result}

      {:cut_short, {:error, fault, _usage} = last, called_host?} ->
        case try_again(fault, called_host?, state) do
          {:again, state} -> {:again, state}
          :give_up -> {:ended, Result.new(call, last)}
        end
    end
  end

  defp wait_until(false = _quota?, %{late?: true}), do: :no_wait
  defp wait_until(false, state), do: {:ok, state.deadline}

  defp wait_until(true, %{call: %{patience: patience}}) when patience != :timeout,
    do: {:ok, :infinity}

  defp wait_until(true, %{call: %{caps: %{queue_over_quota?: true}}} = state),
    do: {:ok, state.deadline}

  defp wait_until(true, _state), do: :no_wait

  defp with_cpu(%{call: %{patience: :timeout} = call} = state, slice, start) do
    case Scheduler.with_cpu(call.caps.tenant, slice, state.deadline, fn _cpu -> start.(call) end) do
      :late -> fail(%RuntimeError{kind: :timeout, message: Result.timeout_message(call)})
      step -> advance(step, state)
    end
  end

  defp with_cpu(%{call: call} = state, slice, start) do
    step = Scheduler.with_cpu(call.caps.tenant, slice, :infinity, fn _cpu -> start.(call) end)
    advance(step, restart_timeout(state))
  end

  defp queue(refusal, refused, until, %{call: call} = state) do
    start = fn admission ->
      state = if until == :infinity, do: restart_timeout(state), else: state
      advance(:not_started, %{state | admission: admission})
    end

    outcome =
      if call.patience == :timeout do
        Scheduler.with_admission(call.caps.tenant, refused, until, start)
      else
        Scheduler.with_admission_unless_interrupted(call.caps.tenant, refused, until, start)
      end

    case outcome do
      :late -> late(refusal, state)
      :interrupted -> {:ended, :interrupted}
      outcome -> outcome
    end
  end

  # A call that waits out quotas may have met one since it joined the queue, so it tries once more.
  defp late(_refusal, %{call: %{patience: :quota}} = state) do
    {:again, restart_timeout(%{state | late?: true})}
  end

  defp late(refusal, state), do: fail(Refusal.error(state.call.caps.tenant, refusal))

  defp restart_timeout(%{call: %{patience: :all}} = state), do: state
  defp restart_timeout(state), do: %{state | deadline: Deadline.new(state.call.caps.timeout)}

  defp not_loaded(%RuntimeError{kind: :quota_exceeded}, %{call: %{patience: patience}} = state)
       when patience != :timeout do
    {:again, state |> pause(@host_backoff) |> restart_timeout()}
  end

  defp not_loaded(%RuntimeError{kind: :overloaded}, %{call: %{patience: :all}} = state) do
    {:again, pause(state, @host_backoff)}
  end

  defp not_loaded(error, %{call: %{patience: :all} = call} = state) do
    text = "a turn waits, because its code cannot be loaded: #{Exception.message(error)}"
    Log.about(:warning, Sandbox.Log.metadata(call), text)
    {:again, pause(state, @load_backoff)}
  end

  defp not_loaded(error, _state), do: fail(error)

  # The host could not make the instance. One that has just ended may not have been freed yet.
  defp try_again({:overloaded, _message, _stack}, false = _called_host?, state) do
    if state.call.patience == :all or
         (state.failures < @max_host_failures and not Deadline.passed?(state.deadline)) do
      {:again, pause(state, @host_backoff)}
    else
      :give_up
    end
  end

  # The guest was refused more memory. It runs again once it has been admitted with that much. Only
  # a stored turn may repeat its host calls, as it does after a crash.
  defp try_again({:refused, _refusal, memory, passing?}, called_host?, state)
       when memory != nil do
    patience = state.call.patience

    if patience == :all or (patience == :quota and passing? and not called_host?) do
      {:again, restart_timeout(%{state | memory: memory})}
    else
      :give_up
    end
  end

  defp try_again(_fault, _called_host?, _state), do: :give_up

  defp pause(state, backoff) do
    Process.sleep(Backoff.delay(state.failures + 1, backoff))
    %{state | failures: state.failures + 1}
  end

  defp fail(error), do: {:ended, {:error, error, Result.unused()}}
end

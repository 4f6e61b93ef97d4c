defmodule Caxton.Sandbox.Call.Driver do
  @moduledoc false
  # Runs a guest slice by slice. Between slices it waits for its tenant's turn at the CPU, serves
  # the guest's requests, and checks the deadline.

  alias Caxton.{Deadline, Native}
  alias Caxton.Sandbox.{Call, Caps, HostCalls, Playback, Scheduler, Tape}
  alias Caxton.Sandbox.Call.{Result, ToolCalls}

  @enforce_keys [:call, :deadline, :tool_calls]
  defstruct @enforce_keys ++ [slices: 0, host_calls: nil]

  @typedoc "With `:not_started`, the call's timeout starts when its guest next runs."
  @type deadline :: Deadline.t() | :not_started

  @typedoc "A call is `:cut_short` when the host lacks an instance or memory for it."
  @type outcome ::
          {:ended, Call.result()}
          | {:cut_short, Result.failed(), called_host? :: boolean()}

  @typep t :: %__MODULE__{
           call: Call.t(),
           deadline: deadline(),
           tool_calls: ToolCalls.t(),
           slices: non_neg_integer(),
           host_calls: HostCalls.t()
         }

  # After this many slices on dirty schedulers, a call waits for them in a second queue. So a
  # tenant's endless loops do not hold up its work that is merely long.
  @young_slices 10

  # A slice on a dirty scheduler takes a millisecond. While nobody else wants the CPU it goes on for
  # up to this many, and then ends so that its process can take signals.
  @longest_slice 10

  @doc "Runs a call's first slice on the caller's own scheduler."
  @spec start(Call.t(), reference() | nil, non_neg_integer(), boolean()) :: Native.first_step()
  def start(call, admission, memory, has_cpu?) do
    Native.start(request(call, memory), admission, has_cpu?)
  end

  @doc "Runs a call's first slice on a dirty scheduler, for which the caller must have a permit."
  @spec start_slow(Call.t(), reference() | nil, non_neg_integer()) :: Native.first_step()
  def start_slow(call, admission, memory), do: Native.start_slow(request(call, memory), admission)

  defp request(%{caps: caps} = call, memory) do
    claim = {caps.tenant, caps.runtime_id, memory}
    {call.mode, program(call), call.input, call.state, call.context, Caps.limits(caps), claim}
  end

  defp program(%{mode: :load} = call), do: {call.module.id, call.globals}
  defp program(call), do: call.globals || call.module.id

  @doc "Whether a call has failed because of the host, and not because of its guest."
  @spec cut_short?(Native.fault() | Native.shortage()) :: boolean()
  def cut_short?({:refused, _refusal, _memory, _passing?}), do: true
  def cut_short?({kind, _message, _stack}), do: kind == :overloaded

  @doc "Runs a call from the step that its last slice gave to its end."
  @spec run(Call.t(), deadline(), Native.step()) :: outcome()
  def run(call, deadline, step) do
    tool_calls = ToolCalls.new(call.details?)
    drive(step, %__MODULE__{call: call, deadline: deadline, tool_calls: tool_calls})
  end

  @spec drive(Native.step(), t()) :: outcome()
  defp drive({:again, running}, driver), do: quick_slice(running, [], start_timeout(driver))
  defp drive({:more, running}, driver), do: slow_slices(running, [], driver)

  defp drive({:wait, running, requests, next_timer}, driver) do
    case ToolCalls.note_requests(driver.tool_calls, requests, driver.call.caps.tenant) do
      {:ok, tool_calls} ->
        wait(running, requests, next_timer, start_timeout(%{driver | tool_calls: tool_calls}))

      {:error, refusal} ->
        fail({:error, {:refused, refusal, nil, false}, Native.cancel(running)}, :failed, driver)
    end
  end

  defp drive({:ok, _value, _usage} = last, %{call: call} = driver) do
    {:ok, value, usage} = Result.new(call, last)
    result = {:ok, value, ToolCalls.add_to(usage, driver.tool_calls, call.owner)}

    case HostCalls.finish(driver.host_calls, :succeeded) do
      0 -> {:ended, result}
      lost_writes -> {:ended, Result.writes_timed_out(call, result, lost_writes)}
    end
  end

  defp drive({:error, fault, _usage} = last, driver) do
    if cut_short?(fault) do
      HostCalls.finish(driver.host_calls, :failed)
      {:cut_short, last, driver.host_calls != nil}
    else
      fail(last, :failed, driver)
    end
  end

  defp wait(running, requests, next_timer, driver) do
    {answers, driver} = collect_answers(requests, next_timer, driver)
    driver = update_in(driver.call.tape, &Tape.note(&1, answers))
    driver = %{driver | tool_calls: ToolCalls.note_answers(driver.tool_calls, answers)}
    quick_slice(running, answers, driver)
  end

  defp quick_slice(running, answers, driver) do
    if Deadline.passed?(driver.deadline) do
      time_out(running, driver)
    else
      after_quick_slice(Native.resume(running, answers, false), running, answers, driver)
    end
  end

  defp start_timeout(%{deadline: :not_started} = driver) do
    %{driver | deadline: Deadline.new(driver.call.caps.timeout)}
  end

  defp start_timeout(driver), do: driver

  defp time_out(running, driver) do
    fault = {:timeout, Result.timeout_message(driver.call), nil}
    fail({:error, fault, Native.cancel(running)}, :timed_out, driver)
  end

  defp fail(last, ending, driver) do
    result = Result.new(driver.call, last)
    HostCalls.finish(driver.host_calls, ending)
    {:ended, result}
  end

  defp collect_answers(requests, next_timer, %{call: %{serve: %Playback{}}} = driver) do
    {answers, playback} = Playback.next(driver.call.serve, requests, next_timer != nil)

    if answers == [] do
      Process.sleep(longest_wait(next_timer, driver))
    end

    {answers, put_in(driver.call.serve, playback)}
  end

  defp collect_answers(requests, next_timer, driver) do
    host_calls = HostCalls.serve(driver.host_calls, requests, driver.call, driver.deadline)
    answers = HostCalls.await(host_calls, longest_wait(next_timer, driver))
    {answers, %{driver | host_calls: host_calls}}
  end

  defp longest_wait(nil, driver), do: Deadline.left(driver.deadline)
  defp longest_wait(next_timer, driver), do: min(next_timer, Deadline.left(driver.deadline))

  defp after_quick_slice(:no_cpu, running, answers, driver) do
    resume = fn _permit -> Native.resume(running, answers, true) end
    step = Scheduler.with_cpu(driver.call.caps.tenant, :quick, driver.deadline, resume)
    after_quick_slice(step, running, answers, driver)
  end

  defp after_quick_slice(:late, running, _answers, driver), do: time_out(running, driver)

  defp after_quick_slice(:slow, running, answers, driver),
    do: slow_slices(running, answers, driver)

  defp after_quick_slice(step, _running, _answers, driver), do: drive(step, driver)

  defp slow_slices(running, answers, driver) do
    until = if driver.deadline == :not_started, do: :infinity, else: driver.deadline
    run = &run_slices(&1, running, answers, start_timeout(driver))

    case Scheduler.with_cpu(driver.call.caps.tenant, slice(driver), until, run) do
      :late -> time_out(running, driver)
      {step, driver} -> drive(step, driver)
    end
  end

  defp run_slices(permit, running, answers, driver) do
    case min(Deadline.left(driver.deadline), @longest_slice) do
      0 ->
        :late

      milliseconds ->
        step = Native.resume_slow(running, answers, milliseconds)
        after_slow_slice(step, permit, %{driver | slices: driver.slices + 1})
    end
  end

  defp after_slow_slice({:more, running}, permit, driver) do
    with :ok <- Scheduler.renew_cpu(permit, slice(driver), driver.deadline) do
      run_slices(permit, running, [], driver)
    end
  end

  defp after_slow_slice(step, _permit, driver), do: {step, driver}

  defp slice(driver), do: if(driver.slices < @young_slices, do: :young, else: :old)
end

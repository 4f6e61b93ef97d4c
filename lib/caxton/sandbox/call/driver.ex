defmodule Caxton.Sandbox.Call.Driver do
  @moduledoc false
  # Runs a guest slice by slice. Between slices it serves the guest's requests and checks the
  # deadline.

  alias Caxton.{Deadline, Native}
  alias Caxton.Sandbox.{Call, Caps, HostCalls, Playback, Semaphore, Tape}
  alias Caxton.Sandbox.Call.Result

  @enforce_keys [:call, :deadline]
  defstruct @enforce_keys ++ [slices: 0, host_calls: nil]

  @typep t :: %__MODULE__{
           call: Call.t(),
           deadline: Deadline.t(),
           slices: non_neg_integer(),
           host_calls: HostCalls.t()
         }

  # After this many slices on dirty schedulers, a call waits for them in a second queue. So
  # endless loops do not hold up work that is merely long.
  @young_slices 10

  @doc "Runs a call's first slice on the caller's own scheduler."
  @spec start(Call.t()) :: Native.step() | :missing | :busy | :slow
  def start(call), do: Native.start(request(call), call.caps.semaphore)

  @doc "Runs a call's first slice on a dirty scheduler."
  @spec start_slow(Call.t()) :: Native.step() | :missing | :busy
  def start_slow(call), do: Native.start_slow(request(call), call.caps.semaphore)

  defp request(call) do
    {call.mode, program(call), call.input, call.state, call.context, Caps.limits(call.caps)}
  end

  defp program(%{mode: :load} = call), do: {call.module.id, call.globals}
  defp program(call), do: call.globals || call.module.id

  @doc "Runs a call from the step that its last slice gave to its end."
  @spec run(Call.t(), Deadline.t(), Native.step()) :: Call.result()
  def run(call, deadline, step), do: drive(step, %__MODULE__{call: call, deadline: deadline})

  @spec drive(Native.step(), t()) :: Call.result()
  defp drive({:more, running}, driver), do: slow_slice(running, [], driver)

  defp drive({:wait, running, requests, next_timer}, driver) do
    {answers, driver} = collect_answers(requests, next_timer, driver)
    driver = update_in(driver.call.tape, &Tape.note(&1, answers))

    if Deadline.passed?(driver.deadline) do
      time_out(running, driver)
    else
      quick_slice(running, answers, driver)
    end
  end

  defp drive({:ok, _value, _usage} = last, driver) do
    result = Result.new(driver.call, last)

    case HostCalls.finish(driver.host_calls, :succeeded) do
      0 -> result
      lost_writes -> Result.writes_timed_out(driver.call, result, lost_writes)
    end
  end

  defp drive({:error, _fault, _usage} = last, driver), do: fail(last, :failed, driver)

  defp time_out(running, driver) do
    fail({:error, Result.timeout(driver.call), Native.cancel(running)}, :timed_out, driver)
  end

  defp fail(last, ending, driver) do
    result = Result.new(driver.call, last)
    HostCalls.finish(driver.host_calls, ending)
    result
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

  defp quick_slice(running, answers, driver) do
    case Native.resume(running, answers) do
      :slow -> slow_slice(running, answers, driver)
      step -> drive(step, driver)
    end
  end

  defp slow_slice(running, answers, driver) do
    case on_dirty_scheduler(driver, fn -> Native.resume_slow(running, answers) end) do
      :late -> time_out(running, driver)
      step -> drive(step, %{driver | slices: driver.slices + 1})
    end
  end

  defp on_dirty_scheduler(driver, slice) do
    if Deadline.passed?(driver.deadline) do
      :late
    else
      queue = if driver.slices < @young_slices, do: :young, else: :old
      Semaphore.through(Semaphore.cpu(queue), driver.deadline, slice)
    end
  end
end

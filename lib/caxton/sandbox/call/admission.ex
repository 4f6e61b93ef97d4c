defmodule Caxton.Sandbox.Call.Admission do
  @moduledoc false
  # Runs a call that must not fail before its guest has run, such as the turn of a stored message.
  #
  # The call waits, however long that takes, for a permit of its runtime, for its program to load,
  # and for an instance of the node's pool. Its timeout starts when it has them all.

  alias Caxton.{Deadline, Log, Native, RuntimeError, Sandbox}
  alias Caxton.Sandbox.{Call, Caps, Plugin, Semaphore}
  alias Caxton.Sandbox.Call.Driver

  # The milliseconds between the tries of the first call in the queue for the pool. After the last
  # it goes to the back, so that a call which cannot start does not hold up those that could.
  @pool_delays [1, 1, 2, 4, 8, 16, 16, 16, 16, 16]
  @first_load_delay 100
  @max_load_delay 30_000

  @typep attempt ::
           {:started, Deadline.t(), Native.step()}
           | {:not_loaded, Exception.t()}
           | :no_room

  @typedoc "Loads the program of a call into the node's cache."
  @type load :: (Call.t() -> {:ok, term()} | {:error, Exception.t()})

  @doc "Runs a call that has not started."
  @spec run(Call.t(), load()) :: Call.result()
  def run(call, load), do: run(call, load, @first_load_delay)

  @doc "Runs a call that paused in `Call.start/1`, and so may not have its instance yet."
  @spec resume(Call.t(), reference(), load()) :: Call.result()
  def resume(call, running, load) do
    case first_slow_slice(call, running) do
      {:started, deadline, step} -> Driver.run(call, deadline, step)
      :no_room -> run(call, load)
    end
  end

  defp run(call, load, load_delay) do
    case with_permit(call, &proceed(try_start(&1, load), &1, load)) do
      {:ran, result} ->
        result

      {:not_loaded, error} ->
        text = "a turn waits, because its code cannot be loaded: #{Exception.message(error)}"
        Log.about(:warning, Sandbox.Log.metadata(call), text)
        Process.sleep(load_delay)
        run(call, load, min(2 * load_delay, @max_load_delay))
    end
  end

  defp with_permit(%{caps: %{semaphore: nil}} = call, fun), do: fun.(call)

  defp with_permit(call, fun) do
    admitted = %{call | caps: Caps.admitted(call.caps)}
    Semaphore.through(call.caps.semaphore, :infinity, fn -> fun.(admitted) end)
  end

  defp proceed({:started, deadline, step}, call, _load),
    do: {:ran, Driver.run(call, deadline, step)}

  defp proceed({:not_loaded, error}, _call, _load), do: {:not_loaded, error}

  # The pool tells nobody when an instance comes free. So calls queue, and only the first polls.
  defp proceed(:no_room, call, load) do
    Semaphore.shared(:pool, 1)
    |> Semaphore.through(:infinity, fn -> poll(call, load, @pool_delays) end)
    |> proceed(call, load)
  end

  defp poll(_call, _load, []), do: :no_room

  defp poll(call, load, [delay | delays]) do
    case try_start(call, load) do
      :no_room ->
        Process.sleep(delay)
        poll(call, load, delays)

      attempt ->
        attempt
    end
  end

  @spec try_start(Call.t(), load()) :: attempt()
  defp try_start(call, load) do
    case Plugin.check_runnable(call.module, call.caps.plugin) do
      :ok -> start_or_load(call, load)
      {:error, error} -> {:not_loaded, error}
    end
  end

  defp start_or_load(call, load) do
    case start(call) do
      :missing -> load_and_start(call, load)
      attempt -> attempt
    end
  end

  defp load_and_start(call, load) do
    case load.(call) do
      {:ok, _exports} -> start_loaded(call)
      {:error, %RuntimeError{kind: :overloaded}} -> :no_room
      {:error, error} -> {:not_loaded, error}
    end
  end

  # Other programs may have evicted this one already. In the pool's queue, they load one at a
  # time.
  defp start_loaded(call) do
    case start(call) do
      :missing -> :no_room
      attempt -> attempt
    end
  end

  defp start(call) do
    deadline = Deadline.new(call.caps.timeout)

    case first_step(call) do
      :missing -> :missing
      {:more, running} -> first_slow_slice(call, running)
      step -> classify(step, deadline)
    end
  end

  defp first_step(call) do
    case Driver.start(call) do
      :slow -> Driver.start_slow(call)
      step -> step
    end
  end

  # A large guest takes its instance only in its first slice on a dirty scheduler.
  defp first_slow_slice(call, running) do
    Semaphore.through(Semaphore.cpu(:young), :infinity, fn ->
      deadline = Deadline.new(call.caps.timeout)
      classify(Native.resume_slow(running, []), deadline)
    end)
  end

  defp classify({:error, {:overloaded, _message, _stack}, _usage}, _deadline), do: :no_room
  defp classify(step, deadline), do: {:started, deadline, step}
end

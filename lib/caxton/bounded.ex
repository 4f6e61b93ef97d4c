defmodule Caxton.Bounded do
  @moduledoc false
  # Gives a time limit to work that may hang, such as a call to a store.

  alias Caxton.Processes

  @doc "Runs `fun` in a process of its own, which is killed at the timeout. A crash is passed on."
  @spec run((() -> result), timeout()) :: {:ok, result} | :timeout when result: term()
  def run(fun, timeout) do
    [result] = map([nil], fn nil -> fun.() end, timeout)
    result
  end

  @doc "Does as `run/2` for each item at once, and returns the results in the order of the items."
  @spec map([item], (item -> result), timeout()) :: [{:ok, result} | :timeout]
        when item: term(), result: term()
  def map(items, fun, timeout) do
    started = Enum.map(items, fn item -> start(fn -> fun.(item) end, timeout) end)
    outcomes = collect(Map.new(started, fn {_pid, monitor} -> {monitor, nil} end), %{})

    for {_pid, monitor} <- started do
      case outcomes[monitor] do
        {:shutdown, {:returned, result}} -> {:ok, result}
        {:shutdown, {:raised, kind, reason, stack}} -> :erlang.raise(kind, reason, stack)
        :killed -> :timeout
        reason -> exit(reason)
      end
    end
  end

  defp collect(waiting, outcomes) when waiting == %{}, do: outcomes

  defp collect(waiting, outcomes) do
    receive do
      {:DOWN, monitor, :process, _pid, reason} when is_map_key(waiting, monitor) ->
        collect(Map.delete(waiting, monitor), Map.put(outcomes, monitor, reason))
    end
  end

  @doc "Starts such a process, and does not wait. It ends in time even if its caller has died."
  @spec start((() -> term()), timeout()) :: {pid(), monitor :: reference()}
  @dialyzer {:no_return, start: 2}
  def start(fun, timeout) do
    callers = Processes.callers()

    spawn_monitor(fn ->
      Processes.put_callers(callers)
      timer = if timeout != :infinity, do: :timer.kill_after(timeout)
      outcome = attempt(fun)
      with {:ok, reference} <- timer, do: :timer.cancel(reference)
      exit({:shutdown, outcome})
    end)
  end

  defp attempt(fun) do
    {:returned, fun.()}
  catch
    kind, reason -> {:raised, kind, reason, __STACKTRACE__}
  end
end

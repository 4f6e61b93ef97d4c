defmodule Caxton.Testing.Tasks do
  @moduledoc false
  # Runs the tasks of an agent under `Caxton.Testing`, one at a time and to their next wait.

  alias Caxton.Agent.{State, TaskLog, TaskRun}
  alias Caxton.Sandbox.Call

  @doc "Returns the task that has something to do first, and when."
  @spec next(State.t()) :: {due :: integer(), TaskLog.t()} | nil
  def next(state) do
    due = for {_id, task} <- state.committed.tasks, due = TaskLog.due(task), do: {due, task}
    Enum.min_by(due, fn {due, _task} -> due end, fn -> nil end)
  end

  @spec run(State.t(), TaskLog.t()) :: State.t()
  def run(state, %TaskLog{id: id} = task) do
    # The run's host calls have processes of their own, so its records need a holder.
    {:ok, holder} = Agent.start_link(fn -> state.committed.tasks end)
    exchange = fn seen, record -> Agent.get_and_update(holder, &record(&1, id, seen, record)) end
    execution = TaskRun.prepare(state, task, exchange, false)
    execution = %{execution | progress: {:finished, Call.run(execution.call)}}
    tasks = Agent.get(holder, & &1)
    Agent.stop(holder)

    state = put_in(state.committed.tasks, tasks)
    {state, tasks} = TaskRun.finish(state, execution, tasks[id].count > task.count)
    put_in(state.committed.tasks, tasks)
  end

  defp record(tasks, id, seen, record) do
    case TaskLog.record(tasks, id, seen, record) do
      {:ok, tasks} -> {{:ok, TaskLog.since(tasks[id], seen)}, tasks}
      {:error, why} -> {{:error, to_string(why)}, tasks}
    end
  end
end

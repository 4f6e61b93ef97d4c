defmodule Caxton.Durable.Tasks do
  @moduledoc false
  # Keeps a durable agent's tasks in its journal.
  #
  # Each record of a task has a key of its own, so a step writes only itself. The first record also
  # names the task's code.

  alias Caxton.{Store, UntilError}
  alias Caxton.Agent.TaskLog
  alias Caxton.Codec.Bytes

  alias Caxton.Durable.{
    Deferred,
    Head,
    Journal,
    Keys,
    Outbox,
    OutboxItems,
    Programs,
    Records,
    StoreQuota
  }

  alias Caxton.Platform.Config

  @doc "Has the next write of the head make the stored tasks these."
  @spec stage(Journal.t(), TaskLog.all()) :: Store.result(Journal.t())
  def stage(%Journal{tasks: same} = journal, same), do: {:ok, journal}

  def stage(%Journal{tasks: stored} = journal, tasks) do
    gone = for {id, task} <- stored, not is_map_key(tasks, id), do: task
    journal = Enum.reduce(gone, journal, &delete/2)

    UntilError.reduce(tasks, %{journal | tasks: tasks}, fn {id, task}, journal ->
      put(journal, task, if(stored[id], do: stored[id].count, else: 0))
    end)
  end

  @doc "Stores a change to the tasks between two turns, or beside one. It counts for the quota."
  @spec store(Journal.t(), TaskLog.all()) :: Store.result(Journal.t())
  def store(journal, tasks) do
    with {:ok, journal} <- Journal.lighten(journal), {:ok, journal} <- stage(journal, tasks) do
      growth = Journal.growth(journal, journal.values)
      journal = %{journal | outbox_bytes_counted: journal.outbox.bytes, active?: true}
      write = fn -> Journal.write(journal, journal.values) end
      StoreQuota.write(Config.get(journal.store), journal.entry, growth, write)
    end
  end

  @doc "Leaves only these tasks, and in the same write sends the agent the notices of the others."
  @spec replace_by_notices(Journal.t(), TaskLog.all(), [binary()]) :: Store.result(Journal.t())
  def replace_by_notices(journal, tasks, notices) do
    with {:ok, journal} <- Journal.lighten(journal), {:ok, journal} <- stage(journal, tasks) do
      receivers = [Journal.name(journal)]

      notices
      |> Enum.reduce(journal, &OutboxItems.add(&2, %Outbox.Item{wire: &1, receivers: receivers}))
      |> Journal.write(journal.values)
    end
  end

  @doc "Reads an agent's tasks, given the sorted keys of its work."
  @spec load(Store.name(), String.t(), Head.t(), [Store.key()]) :: Store.result(TaskLog.all())
  def load(store, agent, head, keys) do
    prefix = Keys.tasks(agent)

    keys
    |> Enum.filter(&String.starts_with?(&1, prefix))
    |> Enum.group_by(&Keys.task_id/1)
    |> UntilError.reduce(%{}, fn {id, keys}, tasks ->
      with :ok <- check_whole(agent, id, keys),
           {:ok, records} <- Deferred.read(head.deferred, store, keys),
           {:ok, task} <- restore(store, id, records) do
        {:ok, Map.put(tasks, id, task)}
      end
    end)
  end

  # One who reads beside the agent may find a task half deleted.
  defp restore(store, id, records) do
    with [[first, code] | rest] <- records,
         false <- nil in rest,
         {:ok, module} <- Programs.load(store, Records.to_term(code)) do
      {:ok, TaskLog.restore(id, module, for(%Bytes{data: wire} <- [first | rest], do: wire))}
    else
      {:error, error} -> {:error, error}
      _incomplete -> Records.damaged(id, "is not a whole task")
    end
  end

  defp check_whole(agent, id, keys) do
    case Enum.map(0..(length(keys) - 1), &Keys.task(agent, id, &1)) -- keys do
      [] -> :ok
      [missing | _] -> Records.damaged(missing, "is missing")
    end
  end

  defp put(journal, %TaskLog{count: stored}, stored), do: {:ok, journal}

  defp put(journal, task, stored) do
    with {:ok, journal} <- Journal.retain_program(journal, task.module) do
      records = Enum.with_index(TaskLog.since(task, stored), stored)

      {:ok,
       Enum.reduce(records, journal, fn {wire, number}, journal ->
         Journal.put(journal, key(journal, task.id, number), to_data(task, wire, number))
       end)}
    end
  end

  defp to_data(task, wire, 0),
    do: [%Bytes{data: wire}, Records.from_term(Programs.without_source(task.module))]

  defp to_data(_task, wire, _number), do: %Bytes{data: wire}

  defp delete(task, journal),
    do: Enum.reduce(0..(task.count - 1), journal, &Journal.delete(&2, key(journal, task.id, &1)))

  defp key(journal, id, number), do: Keys.task(Journal.name(journal), id, number)
end

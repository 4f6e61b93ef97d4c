defmodule Caxton.Agent.Server.Tasks do
  @moduledoc false
  # Runs an agent's tasks beside its turns.
  #
  # Each run has a worker, and sends its records to the agent's process, which alone writes the
  # journal. A task that has ended is replaced by a message to the agent, so `onTask` is a turn like
  # any other.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Message, StoreError}
  alias Caxton.Agent.{Execution, Executor, Server, State, TaskLog, TaskRun}
  alias Caxton.Agent.Server.Data
  alias Caxton.Durable.{Courier, Tasks}
  alias Caxton.Platform.Delivery.{Envelope, Router}
  alias Caxton.Platform.Registry.Entry

  @runs_at_once 100
  @store_retry 250

  @typedoc "`tag` tells a run from an earlier one of its task. `stored?` says that it had a record to store."
  @type run :: %{execution: Execution.t(), tag: reference(), stored?: boolean()}

  @type request ::
          {:signal, id :: String.t(), name :: String.t(), value :: term()}
          | {:cancel, id :: String.t()}
          | {:record, id :: String.t(), tag :: reference(), seen :: term(), record :: term()}

  @doc "Ends and begins runs as the tasks now need, and sets the timer for the next that is due."
  @spec advance(Data.t(), Server.state()) :: Data.t()
  def advance(%Data{agent: %State{committed: %{tasks: none}}} = data, _state) when none == %{},
    do: data

  def advance(data, :running), do: data |> stop_ended() |> hand_in_ended() |> begin_due()
  def advance(data, :draining), do: data |> stop_ended() |> hand_in_ended()
  def advance(data, _state), do: stop_ended(data)

  @spec handle(Data.t(), request()) :: {reply :: term(), Data.t()}
  def handle(data, {:signal, id, name, value}),
    do: change(data, TaskLog.signal(tasks(data), id, name, value, now()))

  # A cancelled task frees room in the store, so no quota may refuse it.
  def handle(data, {:cancel, id}) do
    with {:ok, tasks} <- TaskLog.cancel(tasks(data), id, now()),
         {:ok, data} <- hand_in(data, tasks, Map.keys(data.runs) -- [id]) do
      {:ok, stop_ended(data)}
    else
      {:error, error} -> {{:error, error}, after_error(data, error)}
    end
  end

  def handle(data, {:record, id, tag, seen, record}) do
    with %{tag: ^tag} <- data.runs[id],
         {:ok, %Data{} = changed} <- change(data, TaskLog.record(tasks(data), id, seen, record)) do
      changed = if record, do: put_in(changed.runs[id].stored?, true), else: changed
      {{:ok, TaskLog.since(tasks(changed)[id], seen)}, changed}
    else
      # A run that waits for the store until its time is up is not at fault, and is tried again.
      {{:error, %StoreError{} = error}, data} ->
        {{:error, error}, put_in(data.runs[id].stored?, true)}

      {{:error, error}, data} ->
        {{:error, error}, data}

      _another_run ->
        {{:error, :not_found}, data}
    end
  end

  @doc "Handles the exit of a linked process, if that is the worker of a run."
  @spec worker_exited(Data.t(), pid(), term()) :: {:ok, Data.t()} | :error
  def worker_exited(data, pid, reason) do
    case Enum.find(data.runs, fn {_id, run} -> run.execution.progress == {:running, pid} end) do
      nil ->
        :error

      {id, run} ->
        execution = Executor.worker_exited(run.execution, reason)
        {agent, tasks} = TaskRun.finish(data.agent, execution, run.stored?)
        {:ok, try_hand_in(%{data | agent: agent, runs: Map.delete(data.runs, id)}, tasks)}
    end
  end

  @doc "Gives up every run. A durable agent's tasks go on from their last record at its next start."
  @spec stop_all(Data.t(), term()) :: :ok
  def stop_all(data, reason),
    do: Enum.each(data.runs, fn {_id, run} -> Executor.abort(run.execution, reason) end)

  defp tasks(data), do: data.agent.committed.tasks

  defp change(data, {:error, error}), do: {{:error, error}, data}

  defp change(%Data{agent: agent} = data, {:ok, tasks}) do
    if agent.journal == nil or tasks === tasks(data) do
      {:ok, put_tasks(data, tasks, agent.journal)}
    else
      case Tasks.store(agent.journal, tasks) do
        {:ok, journal} -> {:ok, put_tasks(data, tasks, journal)}
        {:error, error} -> {{:error, error}, after_error(data, error)}
      end
    end
  end

  defp put_tasks(%Data{agent: agent} = data, tasks, journal) do
    agent = %{agent | journal: journal, committed: %{agent.committed | tasks: tasks}}
    State.post_details(agent)
    %{data | agent: agent}
  end

  defp after_error(data, %StoreError{reason: :fenced}) do
    send(self(), :fenced)
    data
  end

  # A write that seemed to fail may have happened, so the journal is written again without it.
  defp after_error(data, %StoreError{}), do: put_in(data.agent.journal.dirty?, true)
  defp after_error(data, _not_found), do: data

  # The run of a task that has ended by itself is about to return, with its logs.
  defp stop_ended(data) do
    {stopped, running} =
      Enum.split_with(data.runs, fn {id, _run} ->
        task = tasks(data)[id]
        task == nil or match?({:ended, %{"error" => %{"code" => "cancelled"}}}, task.status)
      end)

    Enum.each(stopped, fn {_id, run} -> Executor.abort(run.execution, :cancelled) end)
    if stopped == [], do: data, else: %{data | runs: Map.new(running)}
  end

  defp hand_in_ended(data), do: try_hand_in(data, tasks(data))

  defp try_hand_in(data, tasks) do
    with false <- is_map_key(data.timers, :task_store),
         {:ok, data} <- hand_in(data, tasks, Map.keys(data.runs)) do
      data
    else
      true -> data
      {:error, error} -> data |> after_error(error) |> Data.start_timer(:task_store, @store_retry)
    end
  end

  # Replaces the tasks that have ended by their notices, but for those that are still running.
  defp hand_in(%Data{agent: agent} = data, tasks, running) do
    ended = for {id, task} <- tasks, TaskLog.ended?(task), id not in running, do: task
    left = Map.drop(tasks, Enum.map(ended, & &1.id))
    notices = Enum.map(ended, &notice(agent, &1))

    cond do
      ended == [] ->
        {:ok, data}

      agent.journal == nil ->
        Enum.each(ended, &log_failure(agent, &1))
        envelopes = for {_message, wire} <- notices, do: Envelope.from_wire(wire, false)
        {:ok, Enum.reduce(envelopes, put_tasks(data, left, nil), &Data.add_mail(&2, &1))}

      true ->
        wires = for {_message, wire} <- notices, do: wire

        with {:ok, journal} <- Tasks.replace_by_notices(agent.journal, left, wires) do
          Enum.each(ended, &log_failure(agent, &1))
          {:ok, put_tasks(data, left, Courier.send_backlog(journal))}
        end
    end
  end

  defp notice(%State{spec: spec}, task) do
    entry(name: name, max_input: max_input) = spec.entry
    TaskLog.notice(task, Router.stamp(%Message{receiver: name}, Entry.system("ams")), max_input)
  end

  # The message may hold a secret that the guest was given, so it is not logged.
  defp log_failure(agent, %TaskLog{status: {:ended, %{"error" => error}}} = task) do
    if error["code"] != "cancelled" do
      State.warn(agent, "its task #{inspect(task.name)} failed, with the id #{task.id}")
    end
  end

  defp log_failure(_agent, _succeeded), do: :ok

  defp begin_due(%Data{timers: timers} = data) when is_map_key(timers, :task_store), do: data

  defp begin_due(data) do
    now = now()

    waiting =
      for {id, task} <- tasks(data),
          not is_map_key(data.runs, id) and not TaskLog.ended?(task),
          due = TaskLog.due(task),
          do: {due, task}

    {ready, later} = Enum.split_with(waiting, fn {due, _task} -> due <= now end)

    data =
      ready
      |> Enum.take(@runs_at_once - map_size(data.runs))
      |> Enum.reduce(data, fn {_due, task}, data -> begin_run(data, task) end)

    case Enum.min(Enum.map(later, fn {due, _task} -> due end), fn -> nil end) do
      nil -> data
      due -> Data.start_timer_by(data, :tasks, due - now)
    end
  end

  defp begin_run(data, %TaskLog{id: id} = task) do
    {agent, tag} = {self(), make_ref()}
    exchange = &exchange(agent, {:record, id, tag, &1, &2})
    execution = data.agent |> TaskRun.prepare(task, exchange, true) |> Executor.run_in_worker()
    put_in(data.runs[id], %{execution: execution, tag: tag, stored?: false})
  end

  # This runs in a host call of the task's. While the store is down the task waits, as a turn does.
  defp exchange(agent, request) do
    case :gen_statem.call(agent, {:task, request}) do
      {:error, %StoreError{}} ->
        Process.sleep(@store_retry)
        exchange(agent, request)

      {:error, :not_found} ->
        {:error, "the task has ended"}

      result ->
        result
    end
  catch
    :exit, _agent_gone -> {:error, "the agent has stopped"}
  end

  defp now, do: System.system_time(:millisecond)
end

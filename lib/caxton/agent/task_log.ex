defmodule Caxton.Agent.TaskLog do
  @moduledoc false
  # A task, as the list of what has happened to it. Nothing here has effects.
  #
  # The engine replays the records, and the host reads only those that change a task's status.
  # docs/formats.md lists them.

  alias Caxton.{Codec, Message, Native}
  alias Caxton.Message.Guest

  @max_tasks 1_000
  @max_records 30_000
  @max_bytes 8 * 1024 * 1024
  @max_agent_bytes 64 * 1024 * 1024
  @protocol "caxton-task"

  defstruct [:id, :name, :module, :program_id, status: :ready, records: [], count: 0, bytes: 0]

  @typedoc "A task that waits goes on at `due`, in Unix milliseconds, or at its next signal."
  @type status :: :ready | {:waiting, due :: integer() | nil} | {:ended, outcome :: map()}

  @typedoc "`records` are encoded, and the latest is first. `module` is the code that it began with."
  @type t :: %__MODULE__{
          id: String.t(),
          name: String.t(),
          module: Caxton.Module.t(),
          program_id: String.t(),
          status: status(),
          records: [binary()],
          count: non_neg_integer(),
          bytes: non_neg_integer()
        }

  @typedoc "An agent's tasks, by their ids."
  @type all :: %{optional(String.t()) => t()}

  @spec spawn(all(), String.t(), String.t(), term(), Caxton.Module.t(), integer()) ::
          {:ok, all()} | {:error, String.t()}
  def spawn(tasks, id, name, input, module, now) do
    cond do
      is_map_key(tasks, id) ->
        {:error, "a task has that id already"}

      map_size(tasks) >= @max_tasks ->
        {:error, "an agent may have #{@max_tasks} tasks, and no more"}

      true ->
        append(tasks, new(id, name, module), ["start", now, name, input, Native.uuid()])
    end
  end

  @doc "Rebuilds a task from its encoded records, the oldest first."
  @spec restore(String.t(), Caxton.Module.t(), [binary(), ...]) :: t()
  def restore(id, module, [first | _] = wires) do
    ["start", _at, name | _rest] = Codec.decode!(first)

    %{
      new(id, name, module)
      | records: Enum.reverse(wires),
        count: length(wires),
        bytes: IO.iodata_length(wires),
        status: status_after(Codec.decode!(List.last(wires)))
    }
  end

  @doc "Gives a task a signal. One that has ended counts as not found."
  @spec signal(all(), String.t(), String.t(), term(), integer()) ::
          {:ok, all()} | {:error, :not_found | String.t()}
  def signal(tasks, id, name, value, now) do
    with {:ok, task} <- fetch(tasks, id), do: append(tasks, task, ["signal", now, name, value])
  end

  @spec cancel(all(), String.t(), integer()) :: {:ok, all()} | {:error, :not_found}
  def cancel(tasks, id, now), do: fail(tasks, id, "cancelled", "the task was cancelled", now)

  @doc "Ends a task with an error. No limit refuses this."
  @spec fail(all(), String.t(), String.t(), String.t(), integer()) ::
          {:ok, all()} | {:error, :not_found}
  def fail(tasks, id, code, message, now) do
    with {:ok, task} <- fetch(tasks, id) do
      record = ["end", now, false, error(code, message)]
      {:ok, Map.put(tasks, id, add(task, record, Codec.encode!(record)))}
    end
  end

  @doc """
  Adds a record from the task's run, which has seen `seen` records.

  A wait is dropped if there are records that the run has not seen, since one may end that wait.
  """
  @spec record(all(), String.t(), term(), term()) ::
          {:ok, all()} | {:error, :not_found | String.t()}
  def record(tasks, id, seen, record) do
    with {:ok, task} <- fetch(tasks, id) do
      cond do
        not (is_integer(seen) and seen in 1..task.count and from_run?(record)) ->
          {:error, "that is not a record of a task"}

        record == nil or (hd(record) == "wait" and seen < task.count) ->
          {:ok, tasks}

        true ->
          append(tasks, task, record)
      end
    end
  end

  @doc "Returns the encoded records after the first `count`, the oldest first."
  @spec since(t(), non_neg_integer()) :: [binary()]
  def since(task, count), do: task.records |> Enum.take(task.count - count) |> Enum.reverse()

  @doc "Returns when the task next has something to do, which is 0 if it has now."
  @spec due(t()) :: integer() | nil
  def due(%__MODULE__{status: {:waiting, due}}), do: due
  def due(_ready_or_ended), do: 0

  @doc "Returns the size of all the records of these tasks."
  @spec bytes(all()) :: non_neg_integer()
  def bytes(tasks), do: Enum.reduce(tasks, 0, fn {_id, task}, sum -> sum + task.bytes end)

  @spec ended?(t()) :: boolean()
  def ended?(task), do: match?({:ended, _outcome}, task.status)

  @doc "Returns what `Caxton.Agent.info/2` shows of the tasks."
  @spec summaries(all()) :: [map()]
  def summaries(tasks) do
    for {id, task} <- tasks, not ended?(task) do
      due = with {:waiting, due} <- task.status, do: due

      %{
        id: id,
        name: task.name,
        status: if(task.status == :ready, do: :running, else: :waiting),
        due: if(is_integer(due), do: DateTime.from_unix!(due, :millisecond)),
        records: task.count
      }
    end
  end

  @doc "Returns the message that has the agent's `onTask` called, and its encoding."
  @spec notice(t(), Message.t(), pos_integer()) :: {Message.t(), binary()}
  def notice(%__MODULE__{status: {:ended, outcome}} = task, stamped, max_input) do
    content = Map.merge(outcome, %{"id" => task.id, "name" => task.name})
    message = %{stamped | performative: :inform, protocol: @protocol, content: content}

    case Guest.encode(message, max_input) do
      {:ok, wire} ->
        {message, wire}

      {:error, error} ->
        failure =
          error("#{error.kind}", "the task's result does not fit a message: #{error.message}")

        notice(%{task | status: {:ended, %{"error" => failure}}}, stamped, 2 ** 62)
    end
  end

  defp new(id, name, module) do
    %__MODULE__{id: id, name: name, module: module, program_id: :binary.encode_hex(module.id)}
  end

  defp fetch(tasks, id) do
    task = tasks[id]
    if task == nil or ended?(task), do: {:error, :not_found}, else: {:ok, task}
  end

  defp append(tasks, task, record) do
    with {:ok, wire} <- encode(record) do
      task = add(task, record, wire)
      tasks = Map.put(tasks, task.id, task)

      cond do
        task.count > @max_records or task.bytes > @max_bytes ->
          {:error, "a task may have #{@max_records} records of #{@max_bytes} bytes in all"}

        bytes(tasks) > @max_agent_bytes ->
          {:error, "the records of an agent's tasks may have #{@max_agent_bytes} bytes in all"}

        true ->
          {:ok, tasks}
      end
    end
  end

  defp encode(record) do
    with {:error, error} <- Codec.encode(record, "value"), do: {:error, error.message}
  end

  defp add(task, record, wire) do
    %{
      task
      | records: [wire | task.records],
        count: task.count + 1,
        bytes: task.bytes + byte_size(wire),
        status: status_after(record)
    }
  end

  defp from_run?(nil), do: true
  defp from_run?(["wait", _at, due]), do: due == nil or due in 0..18_000_000_000_000
  defp from_run?(["end", _at, true, _result]), do: true
  defp from_run?(["end", _at, false, %{"message" => message}]), do: is_binary(message)
  defp from_run?([kind, _at | _rest]), do: kind in ~w(tick done failed)
  defp from_run?(_other), do: false

  defp status_after(["wait", _at, due]), do: {:waiting, due}
  defp status_after(["end", _at, true, result]), do: {:ended, %{"result" => result}}
  defp status_after(["end", _at, false, error]), do: {:ended, %{"error" => error}}
  defp status_after(_other), do: :ready

  defp error(code, message), do: %{"name" => "Error", "code" => code, "message" => message}
end

defmodule Caxton.Agent.TaskRun do
  @moduledoc false
  # Builds one run of a task: a fresh instance that replays the task's records, and then goes on
  # until the task waits or ends. An agent's process and `Caxton.Testing` both use it.

  import Caxton.HTTP.Fetch, only: [is_fetch: 1]

  alias Caxton.Codec
  alias Caxton.Agent.{Execution, Executor, State, TaskLog}

  # A step may ask for so many milliseconds, or for the agent's `timeout` if that is longer.
  @longest_step 300_000
  # The longest that a timer of the BEAM can be relied on for, which stands in for `:infinity`.
  @forever 1_000_000_000
  # A run has this long after its last step's timeout, to store that step.
  @slack 5_000

  @typedoc "Stores a record of the run's, and returns the encoded records that the run has not seen."
  @type exchange ::
          (seen :: term(), record :: term() -> {:ok, [binary()]} | {:error, String.t()})

  @doc "With `stays?`, a long task keeps its instance for a moment before it waits."
  @spec prepare(State.t(), TaskLog.t(), exchange(), boolean()) :: Execution.t()
  def prepare(%State{environment: %module{} = environment} = state, task, exchange, stays?) do
    timeout = min(state.spec.caps.timeout, @forever)
    longest = max(timeout, @longest_step)
    now = module.now(environment)
    details = [id: task.id, now: now, timeout: timeout, longest: longest, stays: stays?]

    %Execution{call: call} =
      execution =
      Executor.prepare_task(state, task.module, {:task, task.id, input(task, details)})

    call = %{
      call
      | caps: %{call.caps | timeout: timeout + longest + @slack},
        serve: &serve(call.serve, exchange, &1, &2)
    }

    %{execution | call: call}
  end

  @doc """
  Reports a run that has finished, and returns the agent with its tasks as they are to be.

  A run that fails after it has stored something is tried again, since each run has caps of its own.
  One that stores nothing would only do the same again, and so ends its task.
  """
  @spec finish(State.t(), Execution.t(), boolean()) :: {State.t(), TaskLog.all()}
  def finish(%State{environment: %module{} = environment} = state, execution, stored?) do
    %Execution{job: {:task, id, _input}, progress: {:finished, result}} = execution

    error =
      case result do
        {:error, error, _usage} when not stored? -> error
        _succeeded_or_goes_on -> nil
      end

    state = module.report(state, execution, error)
    tasks = state.committed.tasks

    with false <- stored?,
         {code, message} = describe(error),
         {:ok, tasks} <- TaskLog.fail(tasks, id, code, message, module.now(environment)) do
      {state, tasks}
    else
      _goes_on_or_has_ended -> {state, tasks}
    end
  end

  defp describe(nil), do: {"trap", "the agent's engine does not run tasks"}
  defp describe(error), do: {"#{Map.get(error, :kind, :trap)}", Exception.message(error)}

  defp input(task, details) do
    fields = for {name, value} <- details, do: [Codec.encode!(name), Codec.encode!(value)]
    argument = Codec.pairs([fields, Codec.encode!(:records), Codec.list(TaskLog.since(task, 0))])
    Codec.pairs([Enum.map([:name, :task, :argument], &Codec.encode!/1), argument])
  end

  defp serve(_turns, exchange, ["task", seen, record], _host_call) do
    case exchange.(seen, record) do
      {:ok, wires} -> {:ok, Enum.map(wires, &Codec.decode!/1)}
      {:error, why} -> {:error, :task_refused, why}
    end
  end

  # The step's number and the call's number in that step are the same in every attempt.
  defp serve(turns, _exchange, ["tool", _name, _args_or_step | _] = request, host_call) do
    {step, request} = List.pop_at(request, -1)
    turns.(request, Map.put(host_call, :step, inspect(step, charlists: :as_lists)))
  end

  defp serve(turns, _exchange, request, host_call)
       when is_fetch(request) or hd(request) == "store",
       do: turns.(request, host_call)

  defp serve(_turns, _exchange, _request, _host_call),
    do: {:error, :unavailable, "a task has only tools, the store and fetch"}
end

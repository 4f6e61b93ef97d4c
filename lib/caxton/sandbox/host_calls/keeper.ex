defmodule Caxton.Sandbox.HostCalls.Keeper do
  @moduledoc false
  # The process that starts one call's workers in the guest's order, and ends them.
  #
  # A request begins once the one before it has ended or has called `job.started`. That keeps a
  # guest's asks in order. A store call always runs to its end first, so a read sees the write
  # before it. No request begins after the call's deadline.
  #
  # The keeper goes through these phases:
  #
  #   * `:serving` - The guest is running.
  #   * `:draining` - The guest has ended, and the driver waits for the store calls that are left.
  #   * `:lingering` - The call has returned. Tools and asks that nobody awaits go on for a while.
  #   * `:closing` - Time is up or the driver has died. The keeper waits for its workers to exit.

  alias Caxton.{Deadline, Log, Processes, Telemetry}
  alias Caxton.Sandbox.HostCalls.{OpenBytes, Request, Worker}

  @enforce_keys [:setup, :inbox, :deadline, :driver_monitor]
  defstruct @enforce_keys ++
              [
                phase: :serving,
                phase_ends: :infinity,
                ending: nil,
                queue: [],
                running: %{},
                blocker: nil,
                open_spans: %{},
                held: %{},
                lost_writes: 0,
                driver_released?: false
              ]

  @typedoc "How the guest ended."
  @type ending :: :succeeded | :failed | :timed_out

  # `blocker` is the worker that the next request waits for. `held` is what workers have left for
  # later ones.
  @typep t :: %__MODULE__{
           setup: Worker.setup(),
           inbox: reference(),
           deadline: Deadline.t(),
           driver_monitor: reference(),
           phase: :serving | :draining | :lingering | :closing,
           phase_ends: Deadline.t(),
           ending: ending() | :driver_died | nil,
           queue: [Request.t()],
           running: %{optional(pid()) => Request.t()},
           blocker: pid() | nil,
           open_spans: %{optional(pid()) => [Telemetry.span()]},
           held: map(),
           lost_writes: non_neg_integer(),
           driver_released?: boolean()
         }

  @grace 5_000
  # Killing a worker does not recall a write that it has sent to its backend, and that write could
  # land on top of the next turn's. So a write in flight at the deadline gets this long to end.
  @write_grace 2_000

  @doc "The most milliseconds that a request which nobody awaits goes on after its call."
  @spec grace() :: pos_integer()
  def grace, do: @grace

  @doc """
  Starts a keeper that watches the driver, and is not linked to it.

  It sends `{inbox, {:answer, answer}}` for each request. After `finish/2` it sends
  `{inbox, {:store_calls_ended, lost_writes}}`.
  """
  @spec start(Worker.setup(), reference(), Deadline.t()) :: pid()
  def start(setup, inbox, deadline) do
    spawn(fn ->
      Process.flag(:trap_exit, true)
      Processes.label({:caxton_host_calls, setup.driver})
      Worker.inherit(setup)
      monitor = Process.monitor(setup.driver)
      loop(%__MODULE__{setup: setup, inbox: inbox, deadline: deadline, driver_monitor: monitor})
    end)
  end

  @spec enqueue(pid(), [Request.t()]) :: :ok
  def enqueue(keeper, requests) do
    send(keeper, {:enqueue, requests})
    :ok
  end

  @spec finish(pid(), ending()) :: :ok
  def finish(keeper, ending) do
    send(keeper, {:finish, ending})
    :ok
  end

  @doc "Leaves a value for a later worker of the same call. `nil` removes it."
  @spec put(pid(), term(), term()) :: :ok
  def put(keeper, key, value) do
    send(keeper, {:put, key, value})
    :ok
  end

  @doc "Does `put/3`, and returns the value that was there. Only a worker may call it."
  @spec swap(pid(), term(), term()) :: term()
  def swap(keeper, key, value) do
    send(keeper, {:swap, self(), key, value})

    # A worker is linked to its keeper, so this cannot wait for ever.
    receive do
      {:swapped, old} -> old
    end
  end

  @spec loop(t()) :: :ok
  defp loop(%{driver_released?: true, queue: [], running: running}) when running == %{}, do: :ok

  defp loop(state) do
    state =
      receive do
        message -> handle(message, state)
      after
        Deadline.left(state.phase_ends) -> expire(state)
      end

    state |> begin_next() |> advance() |> loop()
  end

  ## Messages from the driver

  defp handle({:enqueue, requests}, state) do
    Enum.each(requests, &OpenBytes.add(&1.size))
    %{state | queue: state.queue ++ requests}
  end

  defp handle({:finish, :timed_out}, state), do: close(%{state | ending: :timed_out})

  defp handle({:finish, ending}, state) do
    %{state | ending: ending, phase: :draining, phase_ends: state.deadline}
  end

  # Nobody is left to wait for a write in flight, so it is best stopped at once.
  defp handle({:DOWN, monitor, :process, _driver, _reason}, %{driver_monitor: monitor} = state) do
    %{state | ending: :driver_died} |> close() |> kill_all()
  end

  ## Messages from workers

  defp handle({:started, worker}, %{blocker: worker} = state) do
    if Request.store?(state.running[worker]), do: state, else: %{state | blocker: nil}
  end

  defp handle({:answer, worker, wire}, state) when is_map_key(state.running, worker) do
    answer(state, worker, wire)
    forget(state, worker)
  end

  defp handle({:put, key, nil}, state), do: %{state | held: Map.delete(state.held, key)}
  defp handle({:put, key, value}, state), do: %{state | held: Map.put(state.held, key, value)}

  defp handle({:swap, worker, key, value}, state) do
    send(worker, {:swapped, state.held[key]})
    handle({:put, key, value}, state)
  end

  defp handle({:EXIT, worker, reason}, state) when is_map_key(state.running, worker) do
    for span <- Map.get(state.open_spans, worker, []) do
      Telemetry.exception(span, :exit, reason, [])
    end

    request = state.running[worker]

    if state.phase == :closing and reason == :killed do
      state |> count_lost([request]) |> forget(worker)
    else
      answer(state, worker, Worker.crashed(state.setup, request, {:exit, reason, []}))
      forget(state, worker)
    end
  end

  defp handle({:span_opened, worker, span}, state) do
    %{state | open_spans: Map.update(state.open_spans, worker, [span], &[span | &1])}
  end

  defp handle({:span_closed, worker, span}, state) do
    %{state | open_spans: Map.update(state.open_spans, worker, [], &List.delete(&1, span))}
  end

  # Such as the exit of a worker that has answered.
  defp handle(_stale, state), do: state

  defp answer(state, worker, wire) do
    send(state.inbox, {state.inbox, {:answer, {state.running[worker].size, wire}}})
  end

  defp forget(state, worker) do
    {request, running} = Map.pop!(state.running, worker)
    OpenBytes.remove(request.size)
    blocker = if state.blocker == worker, do: nil, else: state.blocker

    %{
      state
      | running: running,
        blocker: blocker,
        open_spans: Map.delete(state.open_spans, worker)
    }
  end

  ## Beginning requests

  defp begin_next(%{blocker: nil, queue: [request | queue]} = state) do
    if may_begin?(request, state) do
      worker = Worker.start_link(state.setup, request)
      %{state | queue: queue, running: Map.put(state.running, worker, request), blocker: worker}
    else
      state
    end
  end

  defp begin_next(state), do: state

  # The message that says that the driver has died may still be behind others in the mailbox.
  defp may_begin?(request, state) do
    cond do
      Deadline.passed?(state.deadline) -> false
      Request.store?(request) -> Process.alive?(state.setup.driver)
      true -> true
    end
  end

  ## Changing phase

  defp advance(%{phase: :draining} = state) do
    if store_calls_left?(state) do
      state
    else
      phase_ends = min(state.deadline, Deadline.new(@grace))
      advance(%{release_driver(state) | phase: :lingering, phase_ends: phase_ends})
    end
  end

  # The requests of a guest that failed all begin, but they get no time to finish.
  defp advance(%{phase: :lingering, ending: :failed, queue: [], blocker: nil} = state) do
    close(state)
  end

  defp advance(%{phase: :closing, driver_released?: false} = state) do
    if store_calls_left?(state), do: state, else: release_driver(state)
  end

  defp advance(state), do: state

  defp expire(%{phase: :closing} = state), do: kill_all(state)
  defp expire(state), do: close(state)

  defp store_calls_left?(state) do
    Enum.any?(state.queue ++ Map.values(state.running), &Request.store?/1)
  end

  # Drops the queue, and kills every worker but one that is writing to the store.
  defp close(state) do
    Enum.each(state.queue, &OpenBytes.remove(&1.size))

    for {worker, request} <- state.running, request.kind != :store_write do
      Process.exit(worker, :kill)
    end

    state = count_lost(state, state.queue)
    %{state | queue: [], phase: :closing, phase_ends: Deadline.new(@write_grace)}
  end

  defp kill_all(state) do
    Enum.each(Map.keys(state.running), &Process.exit(&1, :kill))
    %{state | phase_ends: :infinity}
  end

  defp count_lost(state, requests) do
    %{state | lost_writes: state.lost_writes + Enum.count(requests, &(&1.kind == :store_write))}
  end

  defp release_driver(state) do
    if state.lost_writes > 0 do
      log_lost_writes(state)
    end

    Process.demonitor(state.driver_monitor, [:flush])
    send(state.inbox, {state.inbox, {:store_calls_ended, state.lost_writes}})
    %{state | driver_released?: true}
  end

  defp log_lost_writes(state) do
    cause = if state.ending == :driver_died, do: "was killed", else: "ran out of time"
    # A guest may have made more requests than the NIF has handed over.
    text =
      "the call #{cause}, so at least #{state.lost_writes} of its store writes did not finish"

    Log.about(:warning, state.setup.metadata, text)
  end
end

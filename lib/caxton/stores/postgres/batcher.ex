defmodule Caxton.Stores.Postgres.Batcher do
  @moduledoc false
  # Groups concurrent writes into shared statements. Each statement runs in a worker process, so
  # the batcher itself never waits for the database.
  #
  # Writes that can share a statement are in one lane. A write starts at once if its lane has room
  # for another statement. Otherwise it is queued, and the queue goes into the lane's next one.

  use GenServer

  alias Caxton.{Log, Processes}
  alias Caxton.Stores.Postgres.{Repo, Write}

  @enforce_keys [:repo, :table]
  defstruct [:repo, :table, queues: %{}, workers: %{}]

  @type lane :: {Repo.dynamic_repo(), Write.kind()}
  @type request :: %{from: GenServer.from(), callers: [pid()], write: Write.t()}
  @type worker :: %{lane: lane(), requests: [request()], timer: reference(), slow?: boolean()}
  @type t :: %__MODULE__{
          repo: module(),
          table: String.t(),
          queues: %{lane() => :queue.queue(request())},
          workers: %{pid() => worker()}
        }

  # With fewer, a handful of busy agents would wait for each other and gain nothing by sharing.
  @statements_per_lane 4
  # At 16 keys a write, this keeps a statement within PostgreSQL's 65,535 parameters.
  @max_writes 200
  # A statement that has run for this many milliseconds stops counting against its lane.
  @slow_after 100

  @spec start_link(map()) :: GenServer.on_start()
  def start_link(store), do: GenServer.start_link(__MODULE__, store, name: store.batcher)

  @doc "Makes a write. If the repo raises or exits, so does this function."
  @spec write(GenServer.name(), Repo.dynamic_repo(), Write.t()) :: Write.result()
  def write(batcher, dynamic_repo, write) do
    case GenServer.whereis(batcher) do
      nil -> :not_written
      pid -> call(pid, {:write, {dynamic_repo, write.kind}, Processes.callers(), write})
    end
  end

  # The repo's own timeout bounds the wait.
  defp call(pid, request) do
    case GenServer.call(pid, request, :infinity) do
      {:crashed, kind, reason, stacktrace} -> :erlang.raise(kind, reason, stacktrace)
      result -> result
    end
  end

  @impl true
  def init(%{repo: repo, table: table}) do
    Processes.label({:caxton_store_batcher, table})
    Process.flag(:trap_exit, true)
    {:ok, %__MODULE__{repo: repo, table: table}}
  end

  @impl true
  def handle_call({:write, lane, callers, write}, from, state) do
    request = %{from: from, callers: callers, write: write}
    queue = :queue.in(request, Map.get(state.queues, lane, :queue.new()))
    {:noreply, dispatch(put_in(state.queues[lane], queue), lane)}
  end

  @impl true
  def handle_info({:EXIT, pid, reason}, state) when is_map_key(state.workers, pid) do
    {worker, state} = pop_in(state.workers[pid])
    Process.cancel_timer(worker.timer)

    if reason != :normal do
      error = {:error, "the process that ran the write stopped: #{Log.crash_name(:exit, reason)}"}
      Enum.each(worker.requests, &GenServer.reply(&1.from, error))
    end

    {:noreply, dispatch(state, worker.lane)}
  end

  def handle_info({:slow, pid}, state) when is_map_key(state.workers, pid) do
    worker = state.workers[pid]

    # Ending the worker frees its connection, as the end of a caller frees its own.
    if not Enum.any?(worker.requests, &waiting?/1) do
      Process.exit(pid, :kill)
    end

    state = put_in(state.workers[pid], %{worker | slow?: true, timer: start_timer(pid)})
    {:noreply, dispatch(state, worker.lane)}
  end

  def handle_info(_stale_message, state), do: {:noreply, state}

  defp dispatch(state, lane) do
    if is_map_key(state.queues, lane) and room?(state, lane) do
      {requests, queue} = take(state.queues[lane], MapSet.new(), [], [], @max_writes)
      state |> put_queue(lane, queue) |> start_worker(lane, requests) |> dispatch(lane)
    else
      state
    end
  end

  defp room?(state, lane) do
    running = Enum.count(state.workers, &match?({_pid, %{lane: ^lane, slow?: false}}, &1))
    running < @statements_per_lane
  end

  defp put_queue(state, lane, queue) do
    if :queue.is_empty(queue) do
      %{state | queues: Map.delete(state.queues, lane)}
    else
      put_in(state.queues[lane], queue)
    end
  end

  # Takes the requests for one statement. One that has a key in common with them stays queued, and
  # one whose caller has ended is dropped.
  defp take(queue, keys, taken, skipped, room) do
    case :queue.out(queue) do
      {{:value, request}, rest} when room > 0 ->
        own_keys = MapSet.new(Write.keys(request.write))

        cond do
          not waiting?(request) ->
            take(rest, keys, taken, skipped, room)

          not MapSet.disjoint?(keys, own_keys) ->
            take(rest, keys, taken, [request | skipped], room)

          true ->
            take(rest, MapSet.union(keys, own_keys), [request | taken], skipped, room - 1)
        end

      _empty_or_full ->
        {Enum.reverse(taken), Enum.reduce(skipped, queue, &:queue.in_r/2)}
    end
  end

  defp waiting?(%{from: {caller, _tag}}), do: Process.alive?(caller)

  defp start_worker(state, _lane, []), do: state

  defp start_worker(%{repo: repo, table: table} = state, lane, requests) do
    pid = spawn_link(fn -> work(repo, table, lane, requests) end)
    worker = %{lane: lane, requests: requests, timer: start_timer(pid), slow?: false}
    put_in(state.workers[pid], worker)
  end

  defp start_timer(pid), do: Process.send_after(self(), {:slow, pid}, @slow_after)

  defp work(repo, table, {dynamic_repo, _kind}, requests) do
    Processes.put_callers(Enum.flat_map(requests, & &1.callers))
    Repo.put_dynamic(repo, dynamic_repo)
    results = Write.run_together(repo, table, Enum.map(requests, & &1.write))

    Enum.zip_with(requests, results, &GenServer.reply(&1.from, &2))
  catch
    kind, reason ->
      crash = {:crashed, kind, reason, __STACKTRACE__}
      Enum.each(requests, &GenServer.reply(&1.from, crash))
  end
end

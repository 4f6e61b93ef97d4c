defmodule Caxton.Agent.Waker do
  @moduledoc false
  # Wakes the sleeping agents that have a timer or a task due, and those that a crash left with work.
  #
  # It holds only the reminders of the next minute, which it looks for twice a minute. Every node does
  # the same, and waking an agent twice does no harm. A reminder is deleted by its agent, once that has
  # an `awake` key of its own.

  use GenServer

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Backoff, Processes}
  alias Caxton.Agent.{Eviction, Waking}
  alias Caxton.Durable.{Keys, Reminders, Roster}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Registry.{Names, Sleepers}
  alias Caxton.Store.{Binaries, Opened}

  @search_every 30_000
  @horizon 60_000
  @search_again 500
  @check_memory_every 1_000
  @wakes_at_once 64
  @patience 5_000
  @backoff {250, 30_000}

  defstruct [
    :platform,
    :search,
    :wanted,
    :timer,
    queue: :gb_sets.new(),
    failures: %{},
    wakes: %{}
  ]

  # `queue` has `{time, key}`. `failures` has every key that is queued or under way. `search` is the
  # search under way, and `wanted` the next: of the `:due` keys, or of `:all`.
  @typep t :: %__MODULE__{
           platform: Config.t(),
           search: {reference(), :due | :all} | nil,
           wanted: :due | :all | nil,
           timer: reference() | nil,
           queue: :gb_sets.set({integer(), String.t()}),
           failures: %{String.t() => non_neg_integer()},
           wakes: %{reference() => String.t()}
         }

  @spec start_link(Config.t()) :: GenServer.on_start()
  def start_link(platform), do: GenServer.start_link(__MODULE__, platform)

  @impl true
  def init(platform) do
    Processes.label({:caxton_waker, platform.name})
    Processes.put_callers(platform.callers)

    if Opened.durable?(platform.name) do
      :timer.send_interval(@search_every, {:search, :due})
      :timer.send_interval(@check_memory_every, :check_memory)
      send(self(), :sweep)
    end

    {:ok, %__MODULE__{platform: platform}}
  end

  @impl true
  def handle_info(:sweep, waker), do: handle_info({:search, :all}, waker)

  def handle_info({:search, which}, waker) do
    {:noreply, advance(%{waker | wanted: if(waker.wanted == :all, do: :all, else: which)})}
  end

  def handle_info({:reminder, key}, waker) do
    soon? = Keys.due_time(key) <= now() + @horizon
    {:noreply, if(soon?, do: waker |> add([key]) |> advance(), else: waker)}
  end

  def handle_info({reference, result}, %__MODULE__{search: {reference, which}} = waker) do
    Process.demonitor(reference, [:flush])
    waker = %{waker | search: nil}

    case result do
      {:ok, keys} ->
        if Reminders.cut_short?(keys), do: Process.send_after(self(), {:search, which}, @patience)
        {:noreply, waker |> add(keys) |> advance()}

      {:error, _error} ->
        Process.send_after(self(), {:search, which}, @search_again)
        {:noreply, advance(waker)}
    end
  end

  def handle_info({reference, result}, waker) when is_map_key(waker.wakes, reference) do
    Process.demonitor(reference, [:flush])
    {key, wakes} = Map.pop!(waker.wakes, reference)
    {:noreply, %{waker | wakes: wakes} |> wake_ended(key, result) |> advance()}
  end

  def handle_info(:check_memory, waker) do
    Eviction.run(waker.platform)
    {:noreply, waker}
  end

  def handle_info(:ring, waker), do: {:noreply, advance(waker)}
  def handle_info(_stale_message, waker), do: {:noreply, waker}

  @spec advance(t()) :: t()
  defp advance(waker), do: waker |> begin_search() |> begin_wakes()

  defp add(waker, keys) do
    for key <- keys, not is_map_key(waker.failures, key), reduce: waker do
      waker -> queue(waker, key, Keys.due_time(key), 0)
    end
  end

  defp queue(waker, key, time, failures) do
    queue = :gb_sets.add({time, key}, waker.queue)
    %{waker | queue: queue, failures: Map.put(waker.failures, key, failures)}
  end

  defp wake_ended(waker, key, :ok), do: %{waker | failures: Map.delete(waker.failures, key)}

  defp wake_ended(waker, key, _failure) do
    failures = waker.failures[key] + 1
    queue(waker, key, now() + Backoff.delay(failures, @backoff), failures)
  end

  defp begin_search(%__MODULE__{search: nil, wanted: which, platform: platform} = waker)
       when which != nil do
    if Sleepers.any?(platform) do
      known = waker.failures

      %{
        waker
        | wanted: nil,
          search: {start(platform, fn -> search(platform, which, known) end), which}
      }
    else
      %{waker | wanted: nil}
    end
  end

  defp begin_search(waker), do: waker

  defp begin_wakes(%__MODULE__{platform: platform} = waker) do
    if :gb_sets.is_empty(waker.queue) or map_size(waker.wakes) >= @wakes_at_once do
      waker
    else
      {{time, key}, rest} = :gb_sets.take_smallest(waker.queue)

      if time <= now() do
        wakes = Map.put(waker.wakes, start(platform, fn -> follow(platform, key) end), key)
        begin_wakes(%{waker | queue: rest, wakes: wakes})
      else
        if waker.timer, do: Process.cancel_timer(waker.timer)
        %{waker | timer: Process.send_after(self(), :ring, max(time - now(), 1))}
      end
    end
  end

  defp start(platform, work), do: Task.async(fn -> Config.unless_stopped(platform, work) end).ref

  ## What its tasks do

  defp search(platform, which, known) do
    wakeable? =
      &(not is_map_key(known, &1) and Sleepers.find(platform, Keys.last_name(&1)) != nil)

    absent? = &(Names.lookup(platform, Keys.last_name(&1)) == nil and wakeable?.(&1))

    with {:ok, due} <- Reminders.due(platform.name, now() + @horizon, wakeable?),
         {:ok, awake} <-
           if(which == :all, do: Reminders.awake(platform.name, absent?), else: {:ok, []}) do
      {:ok, awake ++ due}
    end
  end

  defp follow(platform, key) do
    name = Keys.last_name(key)

    with {:ok, [found]} when found != nil <- Binaries.get(platform.name, [key]),
         {:ok, entry(kind: :guest, pid: pid)} <- find_or_wake(platform, name) do
      :gen_statem.call(pid, {:settle, key}, @patience)
    else
      {:ok, _gone_or_no_guest} -> :ok
      :unknown -> drop_if_orphaned(platform, name, key)
      failure -> failure
    end
  catch
    :exit, _asleep_or_busy -> :error
  end

  defp find_or_wake(platform, name) do
    case Names.lookup(platform, name) do
      nil -> Waking.wake(platform, :host, name, :work, @patience)
      entry -> {:ok, entry}
    end
  end

  # The key of an agent whose kind is not running stays, for when it is.
  defp drop_if_orphaned(platform, name, key) do
    with {:ok, statuses} <- Roster.statuses(platform.name, :host, [name]) do
      if statuses[name] == :away or Names.lookup(platform, name) != nil,
        do: :ok,
        else: Binaries.delete(platform.name, [key])
    end
  end

  defp now, do: System.system_time(:millisecond)
end

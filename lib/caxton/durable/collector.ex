defmodule Caxton.Durable.Collector do
  @moduledoc false
  # Collects the mail in drop boxes, for the agents that are running.
  #
  # It looks at what this node expects, which costs no store call while there is nothing. It reads
  # the store's notices only where another node may have dropped mail: on a distributed node, and
  # with a store that has transactions.

  use GenServer

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Bounded, Deadline, Processes}
  alias Caxton.Durable.{DropBox, Keys, Reminders}
  alias Caxton.Platform.{Config, Flags, Peers}
  alias Caxton.Platform.Registry.{Names, Sleepers, Subscribers}
  alias Caxton.Store.{Binaries, Opened}

  # The milliseconds between two rounds start at the first after a `:wake`, and double each round.
  @first_interval 10
  @idle_interval 500
  @agents_at_once 50
  @longest_collection 60_000

  defstruct [:platform, :round, :timer, :notices_due, interval: @idle_interval]

  # `round` is the round that is under way, and `timer` starts the next one.
  @typep t :: %__MODULE__{
           platform: Config.t(),
           round: Task.t() | nil,
           timer: reference() | nil,
           notices_due: Deadline.t(),
           interval: pos_integer()
         }

  @spec start_link(Config.t()) :: GenServer.on_start()
  def start_link(platform), do: GenServer.start_link(__MODULE__, platform)

  @impl true
  def init(platform) do
    Processes.label({:caxton_collector, platform.name})
    Processes.put_callers(platform.callers)
    {:ok, plan_round(%__MODULE__{platform: platform, notices_due: Deadline.new(0)})}
  end

  @impl true
  def handle_info(:wake, %__MODULE__{interval: @first_interval} = collector) do
    {:noreply, collector}
  end

  def handle_info(:wake, collector) do
    collector = %{collector | interval: @first_interval}
    {:noreply, if(collector.round, do: collector, else: plan_round(collector))}
  end

  def handle_info({:timeout, timer, :round}, %__MODULE__{timer: timer} = collector) do
    interval = min(2 * collector.interval, @idle_interval)
    {:noreply, begin_round(%{collector | timer: nil, interval: interval})}
  end

  def handle_info({reference, _result}, %__MODULE__{round: %Task{ref: reference}} = collector) do
    Process.demonitor(reference, [:flush])
    {:noreply, plan_round(%{collector | round: nil})}
  end

  def handle_info(_stale_timer, collector), do: {:noreply, collector}

  @spec plan_round(t()) :: t()
  defp plan_round(collector) do
    if collector.timer, do: :erlang.cancel_timer(collector.timer)
    %{collector | timer: :erlang.start_timer(collector.interval, self(), :round)}
  end

  defp begin_round(%__MODULE__{platform: platform} = collector) do
    cond do
      Deadline.passed?(collector.notices_due) and reads_notices?(platform) ->
        start_task(%{collector | notices_due: Deadline.new(@idle_interval)}, fn ->
          collect_expected(platform)
          follow_notices(platform)
        end)

      :ets.info(platform.tables.expected_mail, :size) > 0 ->
        start_task(collector, fn -> collect_expected(platform) end)

      true ->
        plan_round(collector)
    end
  end

  # A round runs in a task, so that a store that hangs does not fill this process's mailbox.
  defp start_task(%__MODULE__{platform: platform} = collector, work) do
    %{collector | round: Task.async(fn -> Config.unless_stopped(platform, work) end)}
  end

  defp reads_notices?(platform) do
    Flags.get(platform, :has_durable_agents?) == true and
      (Node.alive?() or Opened.transactions?(platform.name))
  end

  defp collect_expected(platform) do
    {running, absent} = Enum.split_with(DropBox.all_expected(platform), &running?(platform, &1))
    Enum.each(absent, &forget_absent(platform, &1))

    each_concurrently(running, fn {name, row} ->
      Processes.put_callers(row.callers)
      DropBox.collect(platform, name)
    end)
  end

  defp running?(platform, {name, _row}), do: find_or_wake(platform, name) != nil

  defp find_or_wake(platform, name) do
    with nil <- Names.lookup(platform, name) do
      case platform.waking.wake(platform, :host, name, :work, 0) do
        {:ok, entry} -> entry
        _stopped_or_failed -> nil
      end
    end
  end

  # An absent agent finds its mail when it starts. Its row stays only while that limits the
  # publishes to it.
  defp forget_absent(platform, {name, row}) do
    if row.count == 0 or Subscribers.topics(platform, name) == [] do
      DropBox.forget(platform, name, row, System.monotonic_time(:millisecond))
    end
  end

  # What fails here is tried again in a later round.
  defp follow_notices(platform) do
    with {:ok, keys} <- Binaries.list_all(platform.name, Keys.notices()) do
      each_concurrently(Enum.group_by(keys, &Keys.last_name/1), &follow_notice(platform, &1))
    end
  end

  defp follow_notice(platform, {name, keys}) do
    case find_or_wake(platform, name) do
      entry(node: nil) ->
        with :ok <- DropBox.collect(platform, name), do: Binaries.delete(platform.name, keys)

      # An absent agent needs no notice, but it may be running on a node that is cut off.
      # One that sleeps and cannot be woken just now gets a reminder.
      nil ->
        if Peers.view(platform).lost == [] do
          reminders = if Sleepers.find(platform, name), do: [Keys.due(0, 0, name)], else: []

          with :ok <- Reminders.put(platform.name, reminders),
               do: Binaries.delete(platform.name, keys)
        end

      _on_another_node ->
        :ok
    end
  end

  defp each_concurrently(items, fun) do
    items
    |> Enum.chunk_every(@agents_at_once)
    |> Enum.each(&Bounded.map(&1, fun, @longest_collection))
  end
end

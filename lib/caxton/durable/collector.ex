defmodule Caxton.Durable.Collector do
  @moduledoc false
  # Collects the mail in drop boxes, for the agents that are running.
  #
  # It looks at what this node expects, which costs no store call while there is nothing. It reads the
  # store's notices only where other nodes may have dropped mail: with a store that has transactions,
  # and while a node is cut off.

  use GenServer

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Bounded, Processes}
  alias Caxton.Durable.{DropBox, Keys}
  alias Caxton.Platform.{Config, Flags, Peers}
  alias Caxton.Platform.Registry.Names
  alias Caxton.Store.{Binaries, Opened}

  @idle_interval 500
  # After a send in a transaction, it looks this often at first, and half as often each time.
  @first_interval 10
  @at_once 50
  @longest_collection 60_000

  defstruct [:platform, :round, :timer, interval: @idle_interval]

  @spec start_link(Config.t()) :: GenServer.on_start()
  def start_link(platform), do: GenServer.start_link(__MODULE__, platform)

  @impl true
  def init(platform) do
    Processes.label({:caxton_collector, platform.name})
    {:ok, plan(%__MODULE__{platform: platform})}
  end

  @impl true
  def handle_info(:wake, %__MODULE__{interval: @first_interval} = collector),
    do: {:noreply, collector}

  def handle_info(:wake, collector) do
    collector = %{collector | interval: @first_interval}
    {:noreply, if(collector.round, do: collector, else: plan(collector))}
  end

  # A round runs in a task, so that a store that hangs does not fill this process's mailbox.
  def handle_info(
        {:timeout, timer, :round},
        %__MODULE__{timer: timer, platform: platform} = collector
      ) do
    notices? = collector.interval == @idle_interval and reads_notices?(platform)
    collector = %{collector | timer: nil, interval: min(2 * collector.interval, @idle_interval)}

    if notices? or :ets.info(platform.tables.expected_mail, :size) > 0 do
      {:noreply, %{collector | round: Task.async(fn -> run_round(platform, notices?) end)}}
    else
      {:noreply, plan(collector)}
    end
  end

  def handle_info({reference, _result}, %__MODULE__{round: %Task{ref: reference}} = collector) do
    Process.demonitor(reference, [:flush])
    {:noreply, plan(%{collector | round: nil})}
  end

  def handle_info(_stale_timer, collector), do: {:noreply, collector}

  defp plan(collector) do
    if collector.timer, do: :erlang.cancel_timer(collector.timer)
    %{collector | timer: :erlang.start_timer(collector.interval, self(), :round)}
  end

  defp reads_notices?(platform) do
    Flags.get(platform, :has_durable_agents?) == true and
      (Opened.transactions?(platform.name) or Peers.view(platform).lost != [])
  end

  defp run_round(platform, notices?) do
    Config.unless_stopped(platform, fn ->
      {running, absent} = Enum.split_with(DropBox.all_expected(platform), &running?(platform, &1))
      now = System.monotonic_time(:millisecond)
      # An absent agent finds its mail when it starts. A count of publishes stays, as their bound.
      for {name, %{count: 0} = row} <- absent, do: DropBox.forget(platform, name, row, now)
      each(running, &collect_expected(platform, &1))
      if notices?, do: follow_notices(platform)
    end)
  end

  defp running?(platform, {name, _row}), do: Names.lookup(platform, name) != nil

  defp collect_expected(platform, {name, row}) do
    Processes.put_callers(row.callers)
    DropBox.collect(platform, name)
  end

  defp follow_notices(platform) do
    with {:ok, keys} <- Binaries.list_all(platform.name, Keys.notices()) do
      each(Enum.group_by(keys, &Keys.last_name/1), &follow_notice(platform, &1))
    end
  end

  defp follow_notice(platform, {name, keys}) do
    case Names.lookup(platform, name) do
      entry(node: nil) ->
        with :ok <- DropBox.collect(platform, name), do: Binaries.delete(platform.name, keys)

      # While a node is cut off, the agent may be running there.
      nil ->
        if Peers.view(platform).lost == [], do: Binaries.delete(platform.name, keys)

      _on_another_node ->
        :ok
    end
  end

  defp each(items, fun) do
    items |> Enum.chunk_every(@at_once) |> Enum.each(&Bounded.map(&1, fun, @longest_collection))
  end
end

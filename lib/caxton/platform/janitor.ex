defmodule Caxton.Platform.Janitor do
  @moduledoc false
  # Clears a platform's tables of processes that have died, and of rows that have expired.

  use GenServer

  alias Caxton.Platform.{Config, Recorder}
  alias Caxton.Platform.Delivery.{Asks, Policy}
  alias Caxton.Platform.Registry.{Capabilities, Groups, Names}

  @sweep_every 30_000

  @spec start_link(Config.t()) :: GenServer.on_start()
  def start_link(platform), do: GenServer.start_link(__MODULE__, platform)

  @doc "Removes all that `pid` has on the platform."
  @spec forget(Config.t(), pid()) :: :ok
  def forget(platform, pid) do
    {names, groups} = platform |> Groups.owned(pid) |> Enum.split_with(&match?({:name, _}, &1))

    for group <- groups ++ names do
      case group do
        {:name, name} -> Names.release(platform, name, pid)
        {:capability, name} -> Capabilities.withdraw(platform, pid, name)
        _other -> :ok
      end

      Groups.leave(platform, group, pid)
    end

    :ok
  end

  @doc "As `forget/2`, for an agent that goes on elsewhere. The name goes first, so that its groups never lack it."
  @spec hand_over(Config.t(), String.t(), pid()) :: :ok
  def hand_over(platform, name, pid) do
    Names.release(platform, name, pid)
    Enum.each(Groups.owned(platform, pid), &Groups.leave(platform, &1, pid))
  end

  @doc "`Caxton.Platform.Registry.Capabilities.announce/3`, for one who must not wait."
  @spec announce(Config.t(), String.t(), [tuple()]) :: term()
  def announce(platform, event, rows),
    do:
      if(janitor = rows != [] && Config.whereis(platform, :janitor),
        do: send(janitor, {:announce, event, rows})
      )

  @impl true
  def init(platform) do
    # Before the scan, so that whoever it misses tells us.
    Config.announce(platform, :janitor, self())

    for pid <- Groups.owners(platform) do
      if Process.alive?(pid), do: Process.monitor(pid), else: forget(platform, pid)
    end

    :timer.send_interval(@sweep_every, :sweep)
    {:ok, platform}
  end

  @impl true
  def handle_info({:watch, pid}, platform) do
    Process.monitor(pid)
    {:noreply, platform}
  end

  def handle_info({:DOWN, _monitor, :process, pid, _reason}, platform) do
    forget(platform, pid)
    {:noreply, platform}
  end

  def handle_info({:announce, event, rows}, platform) do
    Capabilities.announce(platform, event, rows)
    {:noreply, platform}
  end

  def handle_info(:sweep, platform) do
    Asks.sweep(platform)
    Policy.sweep(platform)
    Recorder.sweep(platform)
    {:noreply, platform}
  end
end

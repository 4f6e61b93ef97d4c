defmodule Caxton.Platform.Janitor do
  @moduledoc false
  # Clears a platform's tables of processes that have exited, and of rows that have expired.

  use GenServer

  alias Caxton.Processes
  alias Caxton.Platform.{Advertisements, Children, Config, Recorder}
  alias Caxton.Platform.Delivery.{Asks, RateLimits}
  alias Caxton.Platform.Registry.{Groups, Names, Ownership, Programs}

  @sweep_every 30_000

  @spec start_link(Config.t()) :: GenServer.on_start()
  def start_link(platform), do: GenServer.start_link(__MODULE__, platform)

  @doc "Removes all the names and memberships of a process."
  @spec forget(Config.t(), pid()) :: :ok
  def forget(platform, pid) do
    Enum.each(Ownership.groups(platform, pid), &leave(platform, &1, pid))
    Enum.each(Ownership.names(platform, pid), &Names.release(platform, &1, pid))
  end

  @doc "Removes one name of a process, and the memberships that it has under that name."
  @spec forget_name(Config.t(), String.t(), pid()) :: :ok
  def forget_name(platform, name, pid) do
    for group <- Ownership.groups(platform, pid), Groups.member?(platform, group, pid, name) do
      leave(platform, group, pid)
    end

    Names.release(platform, name, pid)
  end

  @doc """
  Removes the rows of an agent that goes on in another process, and tells no watcher.

  The name goes first, so that the name always leads to a process that is in the agent's groups.
  """
  @spec hand_over(Config.t(), String.t(), pid()) :: :ok
  def hand_over(platform, name, pid) do
    Names.release(platform, name, pid)
    Enum.each(Ownership.groups(platform, pid), &Groups.leave(platform, &1, pid))
  end

  @doc "Runs `Advertisements.announce/3` in the janitor, for a caller that must not wait."
  @spec announce(Config.t(), Advertisements.event(), [Groups.row()]) :: :ok
  def announce(_platform, _event, []), do: :ok

  def announce(platform, event, rows),
    do: Children.notify(platform, :janitor, {:announce, event, rows})

  @impl true
  def init(platform) do
    Processes.label({:caxton_janitor, platform.name})
    # Registered before the scan, so that a process which the scan misses asks to be watched.
    Children.register(platform, :janitor, self())

    for pid <- Ownership.owners(platform) do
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
    Advertisements.announce(platform, event, rows)
    {:noreply, platform}
  end

  def handle_info(:sweep, platform) do
    Asks.sweep(platform)
    RateLimits.sweep(platform)
    Recorder.sweep(platform)
    Programs.sweep(platform)
    {:noreply, platform}
  end

  defp leave(platform, {:capability, name}, pid), do: Advertisements.withdraw(platform, pid, name)
  defp leave(platform, group, pid), do: Groups.leave(platform, group, pid)
end

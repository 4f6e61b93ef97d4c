defmodule Caxton.Sandbox.Ticker do
  @moduledoc false
  # Tells the NIF's scheduler that time has passed, for as long as anyone waits in its queues.
  #
  # The scheduler has no thread of its own. Without this, nothing would wake a call that waits only
  # for its tenant's fuel to come back.

  use GenServer

  alias Caxton.{Native, Processes}

  @spec start_link(term()) :: GenServer.on_start()
  def start_link(_opts), do: GenServer.start_link(__MODULE__, nil, name: __MODULE__)

  @doc "The milliseconds between two ticks."
  @spec interval() :: pos_integer()
  def interval, do: 10

  @doc "Starts the ticks, unless they are going on."
  @spec wake() :: :ok
  def wake, do: GenServer.cast(__MODULE__, :wake)

  @impl true
  def init(nil) do
    Processes.label({:caxton_ticker, node()})
    {:ok, tick()}
  end

  @impl true
  def handle_cast(:wake, :idle), do: {:noreply, tick()}
  def handle_cast(:wake, :ticking), do: {:noreply, :ticking}

  @impl true
  def handle_info(:tick, _state), do: {:noreply, tick()}

  defp tick do
    if Native.tick() do
      Process.send_after(self(), :tick, interval())
      :ticking
    else
      :idle
    end
  end
end

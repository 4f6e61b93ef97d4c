defmodule Caxton.Store.Supervisor do
  @moduledoc false
  # Opens a store's adapter, and supervises its processes.

  use Supervisor

  alias Caxton.Processes
  alias Caxton.Store.{Binaries, CrashLog, Opened, Publisher}

  @sweep_interval 60_000

  @spec start_link(atom(), Opened.settings()) :: Supervisor.on_start()
  def start_link(name, settings), do: Supervisor.start_link(__MODULE__, {name, settings})

  @impl true
  def init({name, settings}) do
    Processes.label({:caxton_store, name})
    {adapter, opts, common} = settings.()
    {:ok, handle, children} = adapter.init(opts)
    keys = List.wrap(common.encryption_key)

    store = %Opened{
      adapter: adapter,
      handle: handle,
      namespace: common.namespace,
      keys: fn -> keys end,
      crash_log: CrashLog.new()
    }

    # The timer ends with this process.
    if function_exported?(adapter, :sweep, 1) do
      {:ok, _timer} = :timer.apply_interval(@sweep_interval, Binaries, :sweep, [name])
    end

    # A supervisor's reports print its children's arguments, and a handle may hold credentials.
    publisher = {Publisher, {name, fn -> store end}}
    Supervisor.init([publisher | children], strategy: :one_for_one, max_restarts: 10)
  end
end

defmodule Caxton.Platform.Children do
  @moduledoc false
  # Finds a platform's own processes by their ids.
  #
  # They have no registered names, because after a crash a predecessor might still hold the name.

  alias Caxton.Platform.Config

  @type start :: {module(), atom(), list()}

  @doc "Returns a child spec whose process `whereis/2` finds once it has started."
  @spec child_spec(Config.t(), atom(), start(), :worker | :supervisor) :: Supervisor.child_spec()
  def child_spec(platform, id, start, type) do
    %{id: id, type: type, start: {__MODULE__, :start_child, [platform, id, start]}}
  end

  @spec start_child(Config.t(), atom(), start()) :: GenServer.on_start()
  def start_child(platform, id, {module, function, arguments}) do
    with {:ok, pid} <- apply(module, function, arguments) do
      register(platform, id, pid)
      {:ok, pid}
    end
  end

  @spec register(Config.t(), atom(), pid()) :: true
  def register(platform, id, pid), do: :ets.insert(platform.tables.children, {id, pid})

  @doc "Returns the process that last had this id, which may have exited."
  @spec whereis(Config.t(), atom()) :: pid() | nil
  def whereis(platform, id) do
    case :ets.lookup(platform.tables.children, id) do
      [{_id, pid}] -> pid
      [] -> nil
    end
  end

  @spec alive?(Config.t(), atom()) :: boolean()
  def alive?(platform, id) do
    case whereis(platform, id) do
      nil -> false
      pid -> Process.alive?(pid)
    end
  end

  @doc "Sends a message to a child, if it has started."
  @spec notify(Config.t(), atom(), term()) :: :ok
  def notify(platform, id, message) do
    if pid = whereis(platform, id), do: send(pid, message)
    :ok
  end
end

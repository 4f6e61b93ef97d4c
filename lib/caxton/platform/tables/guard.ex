defmodule Caxton.Platform.Tables.Guard do
  @moduledoc false
  # A platform's first child, which stops last. It gives unused tables back before the platform has
  # stopped, so that whoever stops a platform finds them gone.

  use GenServer

  alias Caxton.Platform.Tables
  alias Caxton.Processes

  @spec start_link(atom()) :: GenServer.on_start()
  def start_link(platform_name), do: GenServer.start_link(__MODULE__, platform_name)

  @impl true
  def init(platform_name) do
    Process.flag(:trap_exit, true)
    Processes.label({:caxton_tables_guard, platform_name})
    {:ok, platform_name, :hibernate}
  end

  @impl true
  def terminate(:shutdown, platform_name), do: Tables.free_if_unused(platform_name)
  def terminate(_crash, _platform_name), do: :ok
end

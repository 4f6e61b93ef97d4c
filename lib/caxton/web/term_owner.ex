defmodule Caxton.Web.TermOwner do
  @moduledoc false
  # Erases a persistent term when its supervisor stops. A supervisor has no callback for that.
  #
  # If the supervisor is killed, the term stays. Its replacement may have written the term again
  # before this process hears of the exit.

  use GenServer

  alias Caxton.Processes

  @spec start_link(key :: term()) :: GenServer.on_start()
  def start_link(key), do: GenServer.start_link(__MODULE__, key, hibernate_after: 1_000)

  @impl true
  def init(key) do
    Process.flag(:trap_exit, true)
    Processes.label({:caxton_term_owner, key})
    {:ok, key}
  end

  @impl true
  def terminate(:shutdown, key), do: :persistent_term.erase(key)
  def terminate(_crash, _key), do: :ok
end

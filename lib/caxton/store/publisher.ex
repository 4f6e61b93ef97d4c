defmodule Caxton.Store.Publisher do
  @moduledoc false
  # Owns the persistent term with a store's settings. A supervisor has no callback for its own
  # stop, so this child erases the term. Its state is the store's name.

  use GenServer

  alias Caxton.Processes
  alias Caxton.Store.Opened

  @spec start_link({atom(), (() -> Opened.t())}) :: GenServer.on_start()
  def start_link({name, store_fun}), do: GenServer.start_link(__MODULE__, {name, store_fun})

  @impl true
  def init({name, store_fun}) do
    Process.flag(:trap_exit, true)
    Processes.label({:caxton_store_publisher, name})
    Opened.publish(name, store_fun.())
    {:ok, name}
  end

  @impl true
  def terminate(_reason, name), do: Opened.withdraw(name)
end

defmodule Caxton.Platform.AgentSupervisor do
  @moduledoc false
  # Supervises a platform's started agents. It is OTP's own, since a `DynamicSupervisor` takes quadratic time to stop.

  @behaviour :supervisor

  alias Caxton.Agent.Server

  # As `:supervisor.start_link/2`, which before OTP 28 cannot hibernate to give its garbage back.
  @spec start_link() :: GenServer.on_start()
  def start_link,
    do: :gen_server.start_link(:supervisor, {:self, __MODULE__, nil}, hibernate_after: 1_000)

  @impl true
  def init(nil) do
    agent = %{id: Server, start: {Server, :start_link, []}, restart: :transient}
    {:ok, {%{strategy: :simple_one_for_one, intensity: 10_000, period: 1}, [agent]}}
  end
end

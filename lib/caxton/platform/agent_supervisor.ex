defmodule Caxton.Platform.AgentSupervisor do
  @moduledoc false
  # Supervises the agents that a platform owns.
  #
  # It is Erlang's `simple_one_for_one` supervisor, because a `DynamicSupervisor` takes quadratic
  # time to stop its children.

  @behaviour :supervisor

  alias Caxton.{DeliveryError, Processes}
  alias Caxton.Platform.{Children, Config, Launch}

  @doc "Starts the supervisor. `server.start_link(spec, launch)` starts each of its children."
  @spec start_link(atom(), module()) :: GenServer.on_start()
  def start_link(platform, server) do
    # This is what `:supervisor.start_link/2` does, and the shape of the argument is private to OTP.
    # The public function cannot make a supervisor hibernate before OTP 28, and one that has
    # started 100,000 agents would keep all its garbage. A test checks that it still works.
    arguments = {:self, __MODULE__, {platform, server}}
    :gen_server.start_link(:supervisor, arguments, hibernate_after: 1_000)
  end

  @doc "Starts an agent from its spec, and returns once it has started or has failed to."
  @spec start_agent(Config.t(), term(), [Launch.option()]) :: Launch.result()
  def start_agent(platform, spec, opts \\ []) do
    supervisor = Children.whereis(platform, :agents)
    Launch.run(&start_child(supervisor, spec, &1), opts)
  end

  @impl true
  def init({platform, server}) do
    Processes.label({:caxton_agents, platform})
    agent = %{id: server, start: {server, :start_link, []}, restart: :transient}
    # An agent is restarted only when something kills it, and that must not end the others.
    {:ok, {%{strategy: :simple_one_for_one, intensity: 10_000, period: 1}, [agent]}}
  end

  defp start_child(supervisor, spec, launch) do
    case :supervisor.start_child(supervisor, [spec, launch]) do
      {:ok, :undefined} -> :ignore
      result -> result
    end
  catch
    :exit, _supervisor_gone ->
      {:error, %DeliveryError{reason: :noproc, detail: "the platform has stopped"}}
  end
end

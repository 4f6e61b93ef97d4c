defmodule Caxton.Agent.Server do
  @moduledoc false
  # An agent's process, as a state machine. docs/architecture.md draws the states.
  #
  # This module receives the events. `Caxton.Agent.Server.Scheduler` decides what to do next, and
  # `Caxton.Agent.Executor` runs the turns.

  @behaviour :gen_statem

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Codec, DeliveryError, Processes, Telemetry}
  alias Caxton.Agent.{Spec, Startup, State, Throttle}
  alias Caxton.Agent.Server.{Data, Idle, Scheduler, Shutdown}
  alias Caxton.Durable.Sleep
  alias Caxton.Platform.Launch
  alias Caxton.Platform.Delivery.Mailbox
  alias Caxton.Store.Binaries

  @typedoc """
  | State | The agent |
  |---|---|
  | `:starting` | Opens its journal, or runs `init` or `migrate`. Its mail waits |
  | `:backoff` | Failed to start when nobody could be told, and waits to try again |
  | `:running` | Takes its mail and its timers in order |
  | `:suspended` | Carries out commands, while its mail and its timers wait |
  | `:draining` | Refuses new mail, and exits when it has handled what is waiting |
  | `:stopping` | Refuses new mail, and exits when the turns under way have ended |
  """
  @type state :: :starting | :backoff | :running | :suspended | :draining | :stopping

  # A new agent's heap has room for the garbage of its start. One that gets mail has room for that
  # of several turns, and an idle one gives it all back. The sizes are in words.
  @process_options [hibernate_after: 1_000, spawn_opt: [min_heap_size: 1_598]]
  @busy_heap 4_000

  @doc "Starts the process, which reports to its launch when the agent has started or has failed to."
  @spec start_link(Spec.t(), Launch.t()) :: :gen_statem.start_ret()
  def start_link(spec, launch),
    do: :gen_statem.start_link(__MODULE__, {spec, launch}, @process_options)

  @impl true
  def callback_mode, do: [:handle_event_function, :state_enter]

  @impl true
  def init({spec, launch}) do
    Process.flag(:trap_exit, true)
    Processes.label({:caxton_agent, spec.platform, Spec.name(spec)})
    Processes.put_callers(launch.callers)
    Binaries.work_for(entry(spec.entry, :tenant))

    case Startup.begin(spec, launch) do
      {:ok, agent, startup} ->
        throttle = Throttle.new(spec.fuel_rate, spec.replicas)
        data = %Data{agent: agent, startup: startup, throttle: throttle}
        {:ok, :starting, data, {:next_event, :internal, :start}}

      :name_taken ->
        :ignore
    end
  end

  @impl true
  def handle_event(:info, {:caxton_mail, envelope}, state, data) do
    Process.flag(:min_heap_size, @busy_heap)
    Scheduler.advance(state, Data.enqueue(data, {:mail, envelope}))
  end

  def handle_event(:info, :advance, state, data), do: Scheduler.advance(state, data)
  def handle_event(:internal, :start, state, data), do: Scheduler.start_up(state, data)

  # Senders and `info` read the state from the mailbox's counters. `Startup` sets the first.
  def handle_event(:enter, :starting, :starting, _data), do: :keep_state_and_data

  def handle_event(:enter, _old_state, state, data) do
    Mailbox.put_status(Data.mailbox(data), mailbox_status(state))
    :keep_state_and_data
  end

  def handle_event({:call, from}, {:get, what}, _state, data) do
    {:keep_state_and_data, {:reply, from, {:ok, get(data, what)}}}
  end

  def handle_event({:call, from}, {:command, command}, state, data) do
    Scheduler.advance(state, %{data | commands: data.commands ++ [{command, {:caller, from}}]})
  end

  def handle_event({:call, _from}, {request, _details}, :starting, _data)
      when request in [:task, :settle],
      do: {:keep_state_and_data, :postpone}

  def handle_event({:call, from}, {request, _details}, _state, %Data{startup: %Startup{}} = data)
      when request in [:task, :settle] do
    detail = "the agent has not started"
    error = %DeliveryError{reason: :noproc, receiver: State.name(data.agent), detail: detail}
    {:keep_state_and_data, {:reply, from, {:error, error}}}
  end

  def handle_event({:call, from}, {:task, request}, state, data),
    do: Scheduler.task_request(state, data, from, request)

  def handle_event({:call, from}, {:settle, key}, _state, %Data{agent: %State{journal: journal}}) do
    {:keep_state_and_data, {:reply, from, if(journal, do: Sleep.settle(journal, key), else: :ok)}}
  end

  def handle_event(:info, :sleep_if_idle, state, data) do
    if Idle.close_if_idle(state, data),
      do: {:stop, {:shutdown, :asleep}},
      else: :keep_state_and_data
  end

  # Its kind has ended or has been replaced. An agent that is busy goes between two turns.
  def handle_event(:info, :retire, state, data) do
    if Idle.close_if_idle(state, data),
      do: {:stop, {:shutdown, :asleep}},
      else: Scheduler.advance(state, %{data | commands: data.commands ++ [{:retire, :kind}]})
  end

  def handle_event(:cast, {:stop, %{drain: drain?, timeout: timeout}}, state, data) do
    if timeout != :infinity, do: Process.send_after(self(), :give_up, timeout)
    Mailbox.put_status(Data.mailbox(data), :stopping)
    drain? = drain? and state not in [:stopping, :backoff]
    Scheduler.advance(if(drain?, do: :draining, else: :stopping), data)
  end

  def handle_event(:info, :give_up, _state, _data), do: {:stop, :normal}

  def handle_event(:info, {:timeout, reference, name}, state, data) do
    case Map.pop(data.timers, name) do
      {{^reference, _due}, timers} -> Scheduler.timer_rang(state, %{data | timers: timers}, name)
      _cancelled -> :keep_state_and_data
    end
  end

  def handle_event(:info, {:EXIT, pid, reason}, state, data) do
    case data.agent.spec.entry do
      entry(inbox: ^pid) -> {:stop, reason}
      _entry -> Scheduler.worker_exited(state, data, pid, reason)
    end
  end

  def handle_event(:info, :fenced, _state, data), do: Scheduler.stop_fenced(data)

  def handle_event(:info, {:name_conflict, winner}, _state, %Data{agent: agent}) do
    State.warn(agent, "#{winner} has an agent of the same name, so this one stops")
    state = Codec.decode!(agent.committed.state)
    metadata = %{agent: State.name(agent), node: winner, state: state}
    Telemetry.cluster(:conflict, agent.spec.platform, metadata)
    {:stop, {:shutdown, :duplicate}}
  end

  # Such as a late answer to a wait that has ended.
  def handle_event(:info, _stale_message, _state, _data), do: :keep_state_and_data

  @impl true
  def terminate(reason, _state, data), do: Shutdown.run(data, reason)

  # A crash report must not print the guest's state, its mail or its environment.
  @impl true
  def format_status(status) do
    Map.new(status, fn
      {:data, %Data{agent: agent}} -> {:data, %{agent: State.name(agent)}}
      {key, _events} when key in [:queue, :postponed, :log] -> {key, []}
      other -> other
    end)
  end

  defp mailbox_status(:backoff), do: :starting
  defp mailbox_status(:draining), do: :stopping
  defp mailbox_status(state), do: state

  defp get(%Data{agent: agent, throttle: nil}, :details), do: State.details(agent)

  defp get(%Data{agent: agent, throttle: throttle}, :details),
    do: %{State.details(agent) | replicas: throttle.size}

  defp get(%Data{agent: agent}, :options), do: Spec.to_options(agent.spec)

  # The caller compiles, and may be on a node where the runtime's id means another runtime.
  defp get(%Data{agent: agent}, :compile_caps),
    do: %{Spec.compile_caps(agent.spec) | runtime_id: 0}

  defp get(%Data{agent: agent}, :declared?), do: match?({:declared, _}, agent.spec.owner)
end

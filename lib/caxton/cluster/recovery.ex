defmodule Caxton.Cluster.Recovery do
  @moduledoc false
  # Starts the agents that should be running and are not.
  #
  # At boot those are the durable agents, and the platform counts as started only afterwards. When a
  # node goes, they are its durable and its declared agents. An agent that cannot come back yet is
  # tried again with backoff.

  use GenServer

  require Logger

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Backoff, Log, Processes, StoreError}
  alias Caxton.Agent.{Client, Spec}
  alias Caxton.Durable.{Lease, Owner, Records}
  alias Caxton.Platform.{Children, Config, Peers}
  alias Caxton.Platform.Registry.{Declared, Entry, Names}
  alias Caxton.Store.Opened

  @tick 500
  @starts_at_once 32
  # A store that comes back should be noticed soon. Other causes take a person to mend.
  @store_backoff {500, 3_000}
  @other_backoff {500, 60_000}

  defstruct [:platform, :timer, listing: :done, pending: %{}]

  # Why an agent has not been started yet: another node holds its lease, or it is to be tried again
  # at a monotonic time after so many failures.
  @typep wait :: {:lease, node :: String.t()} | {:retry, failures :: non_neg_integer(), integer()}

  # `listing` is a wait if the list of stored agents could not be read.
  @typep t :: %__MODULE__{
           platform: Config.t(),
           timer: reference() | nil,
           listing: :done | wait(),
           pending: %{String.t() => wait()}
         }

  @spec start_link(Config.t()) :: GenServer.on_start()
  def start_link(platform), do: GenServer.start_link(__MODULE__, platform)

  @doc "Has it look for missing agents, after `delay` milliseconds."
  @spec sweep(Config.t(), non_neg_integer()) :: :ok
  def sweep(platform, delay \\ 0), do: Children.notify(platform, :recovery, {:sweep_after, delay})

  @impl true
  def init(platform) do
    Processes.label({:caxton_recovery, platform.name})
    watch_declared(platform)
    recovery = start_missing(%__MODULE__{platform: platform}, :boot)

    # Durable agents take their mail only while this process is registered, so all are back by then.
    Children.register(platform, :recovery, self())

    for entry(pid: pid) = entry <- Names.local_agents(platform), Entry.durable?(entry) do
      send(pid, :advance)
    end

    {:ok, recovery}
  end

  @impl true
  def handle_info({:sweep_after, delay}, recovery) do
    Process.send_after(self(), :sweep, delay)
    {:noreply, recovery}
  end

  def handle_info(:sweep, recovery), do: {:noreply, start_missing(recovery, :sweep)}

  def handle_info(:tick, recovery) do
    recovery = %{recovery | timer: nil}
    recovery = if due?(recovery.listing, %{}), do: start_missing(recovery, :retry), else: recovery
    {:noreply, recovery |> start_due() |> plan_tick()}
  end

  # The agent may have been taken over by a node that never joins this one, and whose end nobody
  # here would see. Only that node's lease can say when the agent is free again.
  def handle_info({:fenced, name}, recovery) do
    if Node.alive?() and
         owner_node(recovery.platform, name) not in [nil, "#{node()}", "nonode@nohost"] do
      {:noreply, plan_tick(%{recovery | pending: Map.put_new(recovery.pending, name, soon())})}
    else
      {:noreply, recovery}
    end
  end

  def handle_info({:DOWN, _monitor, :process, _declared_agent, _reason}, recovery) do
    handle_info({:sweep_after, @tick}, recovery)
  end

  def handle_info(_stale_message, recovery), do: {:noreply, recovery}

  # After a crash of the platform, the declared agents that it had taken over have no other
  # supervisor. Some of them may still be on their way out.
  defp watch_declared(platform) do
    names = Map.keys(Declared.wanted(platform))
    if names != [], do: Process.send_after(self(), :sweep, @tick)
    for name <- names, entry(pid: pid) <- [Names.local(platform, name)], do: Process.monitor(pid)
  end

  @spec start_missing(t(), :boot | :sweep | :retry) :: t()
  defp start_missing(recovery, occasion) do
    {stored, recovery} = list_stored(recovery)
    # At boot, the supervisors start their own agents.
    declared = if occasion == :boot, do: [], else: Map.keys(Declared.wanted(recovery.platform))
    recovery |> start_all(Enum.uniq(stored ++ declared), occasion) |> plan_tick()
  end

  defp list_stored(%__MODULE__{platform: platform} = recovery) do
    case if(durable_store?(platform), do: Records.started(platform.name), else: {:ok, []}) do
      {:ok, names} ->
        {names, %{recovery | listing: :done}}

      {:error, error} ->
        if recovery.listing == :done do
          Logger.error("Caxton: durable agents cannot come back yet: #{Exception.message(error)}")
        end

        {[], %{recovery | listing: back_off(recovery.listing, @store_backoff)}}
    end
  end

  defp durable_store?(platform) do
    case Opened.get(platform.name) do
      %{adapter: adapter, handle: handle} -> adapter.durable?(handle)
      nil -> false
    end
  end

  defp start_due(%__MODULE__{platform: platform} = recovery) do
    nodes = for {_name, {:lease, node}} <- recovery.pending, uniq: true, do: node
    leases = Map.new(nodes, &{&1, held_elsewhere?(platform, &1)})

    start_all(
      recovery,
      for({name, wait} <- recovery.pending, due?(wait, leases), do: name),
      :retry
    )
  end

  defp due?(:done, _leases), do: false
  defp due?({:lease, node}, leases), do: not leases[node]
  defp due?({:retry, _failures, at}, _leases), do: at <= now()

  defp start_all(recovery, [], _occasion), do: recovery

  defp start_all(%__MODULE__{platform: platform, pending: pending} = recovery, names, occasion) do
    hosts = Enum.sort(Peers.hosts(platform))
    declared = if occasion == :boot, do: %{}, else: Declared.wanted(platform)
    work = for name <- names, node() in hosts, do: {name, declared[name], pending[name]}

    attempt = fn {name, spec, last_wait} ->
      {name, attempt(platform, name, spec, last_wait, occasion, hosts)}
    end

    still_pending =
      for {:ok, {name, wait}} <-
            Task.async_stream(work, attempt, max_concurrency: @starts_at_once, timeout: :infinity),
          wait != :done,
          into: %{},
          do: {name, wait}

    %{recovery | pending: pending |> Map.drop(names) |> Map.merge(still_pending)}
  end

  # `spec` is nil for an agent that only the store knows of.
  defp attempt(platform, name, spec, last_wait, occasion, hosts) do
    cond do
      # After a crash of the platform, the last of its agents may still be on its way out.
      Names.lookup(platform, name) != nil ->
        if occasion == :boot, do: soon(), else: :done

      # The survivors share the work, and each then takes what the others have not.
      occasion == :sweep and Enum.at(hosts, :erlang.phash2(name, length(hosts))) != node() ->
        soon()

      node = lease_holder(platform, name, spec) ->
        {:lease, node}

      true ->
        after_start(start(platform, name, spec), name, last_wait, occasion)
    end
  end

  # Returns the node that may still be running a durable agent.
  defp lease_holder(_platform, _name, %Spec{durable?: false}), do: nil

  defp lease_holder(platform, name, _spec) do
    node = owner_node(platform, name)
    if node != nil and held_elsewhere?(platform, node), do: node
  end

  defp owner_node(platform, name) do
    case Owner.read(platform.name, name) do
      {:ok, %{node: node}} -> node
      _absent_or_unreadable -> nil
    end
  end

  defp held_elsewhere?(platform, node) do
    connected = Enum.map([node() | Peers.view(platform).nodes], &Atom.to_string/1)
    node not in connected and Lease.held?(platform.name, node)
  end

  defp start(platform, name, nil) do
    with {:ok, opts} <- stored_options(platform, name),
         {:ok, spec} <- Spec.new([platform: platform.name] ++ opts) do
      Client.start(%{spec | owner: :recovered})
    end
  rescue
    # Its runtime has not started yet, or the platform lacks one of its tools.
    error in ArgumentError -> {:error, error}
  end

  defp start(_platform, _name, spec), do: Client.start(spec)

  # The options are gone if the agent has been stopped since it was found to be missing.
  defp stored_options(platform, name) do
    key = Records.started_key(name)

    case Records.read(platform.name, key) do
      {:ok, nil} -> :stopped
      {:ok, {record, _version}} -> {:ok, Records.to_term(record)}
      {:error, error} -> {:error, error}
    end
  end

  defp after_start({:error, {:already_started, _pid}}, _name, _last_wait, :boot), do: soon()

  defp after_start({:error, error}, name, last_wait, _occasion) when is_exception(error) do
    wait = wait_after(error, last_wait)

    if wait == :done or worth_logging?(wait) do
      Log.agent(:error, name, "it did not come back: #{Exception.message(error)}")
    end

    wait
  end

  defp after_start(_started_or_stopped, _name, _last_wait, _occasion), do: :done

  defp wait_after(%StoreError{reason: :backend}, last_wait),
    do: back_off(last_wait, @store_backoff)

  defp wait_after(%StoreError{reason: :fenced}, _last_wait), do: :done
  defp wait_after(_error, last_wait), do: back_off(last_wait, @other_backoff)

  defp worth_logging?({:retry, failures, _at}), do: failures == 1 or rem(failures, 20) == 0

  defp back_off({:retry, failures, _at}, limits) do
    {:retry, failures + 1, now() + Backoff.delay(failures + 1, limits)}
  end

  defp back_off(_first_failure, limits), do: back_off(soon(), limits)

  defp soon, do: {:retry, 0, now()}
  defp now, do: System.monotonic_time(:millisecond)

  defp plan_tick(%__MODULE__{timer: nil} = recovery)
       when recovery.pending != %{} or recovery.listing != :done do
    %{recovery | timer: Process.send_after(self(), :tick, @tick)}
  end

  defp plan_tick(recovery), do: recovery
end

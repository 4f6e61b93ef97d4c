defmodule Caxton.Cluster.Recovery do
  @moduledoc false
  # Starts the agents that should be running and are not.
  #
  # At boot those are the durable agents. A platform with few counts as started only afterwards, and
  # one with many goes on in the background. When a node goes, they are its durable and its declared
  # agents. An agent that cannot come back yet is tried again with backoff.
  #
  # An agent that can sleep is left asleep, and `Caxton.Agent.Waker` wakes it if it has work.

  use GenServer

  require Logger

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Backoff, Log, Processes, StoreError}
  alias Caxton.Agent.{Client, Kinds, Spec}
  alias Caxton.Durable.{Lease, Owner, Roster, StoreHealth}
  alias Caxton.Platform.{Children, Config, Flags, Peers}
  alias Caxton.Platform.Registry.{Declared, Entry, Names, Sleepers, Stranded}
  alias Caxton.Store.Opened

  @tick 500
  @few_agents 100
  @starts_at_once 32
  # A store that comes back should be noticed soon. Other causes take a person to mend.
  @store_backoff {500, 3_000}
  @other_backoff {500, 60_000}

  defstruct [:platform, :timer, booting?: true, listing: :done, pending: %{}, stops: MapSet.new()]

  # Why an agent has not been started yet: another node holds its lease, or it is to be tried again
  # at a monotonic time after so many failures.
  @typep wait :: {:lease, node :: String.t()} | {:retry, failures :: non_neg_integer(), integer()}

  # `listing` is a wait if the list of stored agents could not be read. `booting?` lasts until
  # every stored agent has been tried with the store up. `stops` are those not yet in the store.
  @typep t :: %__MODULE__{
           platform: Config.t(),
           timer: reference() | nil,
           booting?: boolean(),
           listing: :done | wait(),
           stops: MapSet.t(String.t()),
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
    Processes.put_callers(platform.callers)
    watch_declared(platform)
    durable? = Opened.durable?(platform.name)
    if durable?, do: Flags.put(platform, :subscribers, :unknown)
    recovery = %__MODULE__{platform: platform}

    Sleepers.forget_stored(platform)
    Flags.put(platform, :booting_since, nil)

    recovery =
      cond do
        durable? and StoreHealth.hangs?(platform) ->
          listing_failed(recovery, StoreHealth.silence())

        durable? and Roster.more_than?(platform.name, @few_agents) ->
          boot_later(recovery)

        true ->
          boot(recovery)
      end

    # Durable agents take their mail only while this process is registered.
    Children.register(platform, :recovery, self())
    wake_durable_agents(platform)
    {:ok, plan_tick(recovery)}
  end

  # Meanwhile an agent that is wanted is brought back at once, as if it were asleep.
  defp boot_later(%__MODULE__{platform: platform} = recovery) do
    Kinds.load_deployed(platform)
    Flags.put(platform, :booting_since, DateTime.utc_now())
    Sleepers.expect(platform)
    send(self(), :boot)
    recovery
  end

  # The boot is over unless the store has kept agents back.
  defp boot(%__MODULE__{platform: platform} = recovery) do
    recovery = start_missing(recovery, :boot)
    errors = Map.values(Map.take(Stranded.all(platform), Map.keys(recovery.pending)))
    outage? = Enum.any?(errors, &match?(%StoreError{reason: :backend}, &1))

    if recovery.listing != :done or (outage? and StoreHealth.check(platform) != :ok) do
      recovery
    else
      Children.register(platform, :all_recovered, self())
      %{recovery | booting?: false}
    end
  end

  defp wake_durable_agents(platform) do
    for entry(pid: pid) = entry <- Names.local_agents(platform), Entry.durable?(entry) do
      send(pid, :advance)
    end
  end

  @impl true
  def handle_info({:sweep_after, delay}, recovery) do
    Process.send_after(self(), :sweep, delay)
    {:noreply, recovery}
  end

  def handle_info(:boot, %__MODULE__{platform: platform} = recovery) do
    recovery = boot(recovery)
    Flags.put(platform, :booting_since, nil)
    wake_durable_agents(platform)
    {:noreply, recovery}
  end

  def handle_info(:sweep, recovery), do: {:noreply, start_missing(recovery, :sweep)}

  # While the store is down, one check stands in for an attempt at every agent.
  def handle_info(:tick, %__MODULE__{booting?: true, platform: platform} = recovery) do
    recovery = finish_stops(%{recovery | timer: nil})
    recovery = if StoreHealth.check(platform) == :ok, do: boot(recovery), else: recovery
    if not recovery.booting?, do: wake_durable_agents(platform)
    {:noreply, plan_tick(recovery)}
  end

  def handle_info({:load_kinds, failures}, recovery) do
    if Kinds.load_deployed(recovery.platform) != :ok do
      Process.send_after(
        self(),
        {:load_kinds, failures + 1},
        Backoff.delay(failures, @other_backoff)
      )
    end

    {:noreply, recovery}
  end

  def handle_info({:finish_stop, name}, recovery) do
    {:noreply, plan_tick(%{recovery | stops: MapSet.put(recovery.stops, name)})}
  end

  def handle_info(:tick, recovery) do
    recovery = finish_stops(%{recovery | timer: nil})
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

  defp finish_stops(%__MODULE__{platform: platform} = recovery) do
    unfinished? = fn name ->
      Roster.finish_stop(platform.name, name, fn -> Names.lookup(platform, name) != nil end) !=
        :ok
    end

    # After one has failed, the others would too.
    %{
      recovery
      | stops: recovery.stops |> Enum.drop_while(&(not unfinished?.(&1))) |> MapSet.new()
    }
  end

  @spec start_missing(t(), :boot | :sweep | :retry) :: t()
  defp start_missing(recovery, occasion) do
    {stored, recovery} = list_stored(recovery)
    # At boot, the supervisors start their own agents.
    declared = if occasion == :boot, do: [], else: Map.keys(Declared.wanted(recovery.platform))
    Children.notify(recovery.platform, :waker, :sweep)
    recovery |> start_all(Enum.uniq(stored ++ declared), occasion) |> plan_tick()
  end

  defp list_stored(%__MODULE__{platform: platform} = recovery) do
    with true <- Opened.durable?(platform.name),
         :ok <- Roster.ensure_subscribers(platform),
         kinds when is_atom(kinds) <- Kinds.load_deployed(platform),
         {:ok, names} <- Roster.started(platform.name) do
      if kinds == :incomplete, do: Process.send_after(self(), {:load_kinds, 1}, @tick)
      {names, %{recovery | listing: :done}}
    else
      false -> {[], recovery}
      {:error, error} -> {[], listing_failed(recovery, error)}
    end
  end

  defp listing_failed(recovery, error) do
    if recovery.listing == :done do
      Logger.error("Caxton: durable agents cannot come back yet: #{Exception.message(error)}")
    end

    %{recovery | listing: back_off(recovery.listing, @store_backoff)}
  end

  defp start_due(%__MODULE__{platform: platform} = recovery) do
    nodes = for {_name, {:lease, node}} <- recovery.pending, uniq: true, do: node
    leases = Map.new(nodes, &{&1, Lease.held_elsewhere?(platform, &1)})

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

    work =
      for name <- names,
          node() in hosts,
          name not in recovery.stops,
          do: {name, declared[name], pending[name]}

    attempt = fn {name, spec, last_wait} ->
      {name, attempt(platform, name, spec, last_wait, occasion, hosts)}
    end

    still_pending =
      for {:ok, {name, wait}} <-
            Task.async_stream(work, attempt, max_concurrency: @starts_at_once, timeout: :infinity),
          wait != :done,
          into: %{},
          do: {name, wait}

    for name <- names,
        is_map_key(pending, name),
        not is_map_key(still_pending, name),
        do: Stranded.delete(platform, name)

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
        result = start(platform, name, spec)

        with {:error, error} when is_exception(error) <- result,
             do: Stranded.put(platform, name, error)

        after_start(result, name, last_wait, occasion)
    end
  end

  # Returns the node that may still be running a durable agent.
  defp lease_holder(_platform, _name, %Spec{durable?: false}), do: nil

  defp lease_holder(platform, name, _spec) do
    node = owner_node(platform, name)
    if node != nil and Lease.held_elsewhere?(platform, node), do: node
  end

  defp owner_node(platform, name) do
    case Owner.read(platform.name, name) do
      {:ok, %{node: node}} -> node
      _absent_or_unreadable -> nil
    end
  end

  # The options are gone if the agent has been stopped since it was found to be missing.
  defp start(platform, name, nil) do
    with {:ok, %Spec{} = spec} <- Roster.spec(platform.name, name),
         do: start(platform, name, spec)
  end

  defp start(_platform, _name, %Spec{idle: nil} = spec), do: Client.start(spec)

  defp start(platform, name, spec) do
    if Spec.listed?(spec), do: Sleepers.put_agent(platform.name, name)
    Children.notify(platform, :waker, :sweep)
  end

  defp after_start({:error, {:already_started, _pid}}, _name, _last_wait, :boot), do: soon()

  defp after_start({:error, error}, name, last_wait, _occasion) when is_exception(error) do
    wait = wait_after(error, last_wait)

    if worth_logging?(wait) do
      Log.agent(:error, name, "it did not come back: #{Exception.message(error)}")
    end

    wait
  end

  defp after_start(_started_or_stopped, _name, _last_wait, _occasion), do: :done

  defp wait_after(%StoreError{reason: :backend}, last_wait),
    do: back_off(last_wait, @store_backoff)

  defp wait_after(_error, last_wait), do: back_off(last_wait, @other_backoff)

  defp worth_logging?({:retry, failures, _at}), do: failures == 1 or rem(failures, 20) == 0

  defp back_off({:retry, failures, _at}, limits) do
    {:retry, failures + 1, now() + Backoff.delay(failures + 1, limits)}
  end

  defp back_off(_first_failure, limits), do: back_off(soon(), limits)

  defp soon, do: {:retry, 0, now()}
  defp now, do: System.monotonic_time(:millisecond)

  defp plan_tick(%__MODULE__{timer: nil} = recovery) do
    idle? =
      recovery.pending == %{} and recovery.listing == :done and Enum.empty?(recovery.stops) and
        not recovery.booting?

    if idle?, do: recovery, else: %{recovery | timer: Process.send_after(self(), :tick, @tick)}
  end

  defp plan_tick(recovery), do: recovery
end

defmodule Caxton.Platform.Tables do
  @moduledoc false
  # Owns every platform's tables, and frees them when their platform has stopped.
  #
  # The tables outlive a crash of their platform, because declared agents and registered processes
  # do, and must keep their names and subscriptions.

  use GenServer

  import Caxton.Platform.Registry.Entry

  alias Caxton.Processes
  alias Caxton.Platform.{Config, Recorder}
  alias Caxton.Platform.Delivery.Mailbox
  alias Caxton.Platform.Registry.{Declared, Names}

  @reads [read_concurrency: true]
  @writes [write_concurrency: true]

  # Each table holds one kind of row, which the module that uses it describes. `names` is first,
  # because its absence tells `Config.unless_stopped/2` that the others are going.
  @tables [
    names: [keypos: 2] ++ @reads ++ @writes,
    remote_names: [:bag, keypos: 2] ++ @reads,
    groups: [:ordered_set] ++ @reads ++ @writes,
    ownership: [:ordered_set] ++ @writes,
    declared: [],
    kinds: @reads,
    idle_agents: @reads,
    subscribers: [:ordered_set] ++ @reads,
    subscriptions: @reads,
    expected_mail: @reads,
    programs: @reads,
    uploads: [],
    stranded: [],
    store_bytes: [keypos: 2] ++ @writes,
    flags: @reads,
    asks: [:ordered_set, keypos: 2] ++ @writes,
    expired_asks: @reads,
    rate_limits: @reads ++ @writes,
    dead_letter_counts: @writes,
    history: [:ordered_set] ++ @writes,
    history_counts: @writes,
    children: @reads,
    peers: @reads
  ]

  # How long the tables wait for a supervisor to restart their platform.
  @grace 5_000

  @typep lease :: %{
           config: Config.t(),
           status: {:running, monitor :: reference()} | {:stopped, timer :: reference()}
         }
  @typep leases :: %{atom() => lease()}

  @spec start_link(term()) :: GenServer.on_start()
  def start_link(_opts), do: GenServer.start_link(__MODULE__, %{}, name: __MODULE__)

  @doc "Returns a config with the tables and the prefix of the calling platform."
  @spec claim(atom()) :: Config.t()
  def claim(name), do: GenServer.call(__MODULE__, {:claim, name}, :infinity)

  @doc "Frees the tables of a platform that is about to stop, unless they have names or groups."
  @spec free_if_unused(atom()) :: :ok
  def free_if_unused(name), do: GenServer.call(__MODULE__, {:free_if_unused, name}, :infinity)

  @impl true
  def init(leases) do
    Processes.label(:caxton_tables)
    {:ok, leases}
  end

  @impl true
  def handle_call({:claim, name}, {platform, _tag}, leases) do
    config =
      case await_predecessor(leases, name) do
        %{^name => lease} -> lease.config
        %{} -> new_config(name)
      end

    lease = %{
      config: config,
      status: {:running, :erlang.monitor(:process, platform, tag: {:platform_exited, name})}
    }

    {:reply, config, Map.put(leases, name, lease)}
  end

  def handle_call({:free_if_unused, name}, _from, leases) do
    with %{^name => %{config: config, status: {:running, monitor}}} <- leases,
         true <- unused?(config) do
      Process.demonitor(monitor, [:flush])
      {:reply, :ok, free_unless_in_use(leases, name)}
    else
      _in_use -> {:reply, :ok, leases}
    end
  end

  @impl true
  def handle_info({{:platform_exited, name}, _monitor, :process, _platform, reason}, leases) do
    {:noreply, platform_exited(leases, name, reason)}
  end

  def handle_info({:timeout, timer, name}, leases) do
    case leases do
      %{^name => %{status: {:stopped, ^timer}}} -> {:noreply, free_unless_in_use(leases, name)}
      %{} -> {:noreply, leases}
    end
  end

  defp new_config(name) do
    tables =
      Map.new(@tables, fn {id, opts} -> {id, :ets.new(:"caxton_#{id}", [:public | opts])} end)

    %Config{name: name, prefix: Names.new_prefix(), tables: tables}
  end

  # The caller holds the platform's name, so the last holder is dead, and its signal is on its way.
  defp await_predecessor(leases, name) do
    case leases do
      %{^name => %{status: {:running, monitor}}} ->
        receive do
          {{:platform_exited, ^name}, ^monitor, :process, _platform, reason} ->
            platform_exited(leases, name, reason)
        end

      %{} ->
        leases
    end
  end

  # A supervisor exits with `:shutdown` when it is told to, and also when its children have crashed
  # too often. So only after `:normal` is it certain that nothing is about to restart it.
  @spec platform_exited(leases(), atom(), term()) :: leases()
  defp platform_exited(leases, name, reason) do
    config = leases[name].config
    if reason in [:normal, :shutdown], do: Recorder.clear(config)

    if reason == :normal or (reason == :shutdown and unused?(config)) do
      free_unless_in_use(leases, name)
    else
      check_later(leases, name)
    end
  end

  # A declared agent that sleeps has no name, and only its declaration says that it is there.
  defp unused?(config) do
    Names.shared(config) == [] and :ets.info(config.tables.groups, :size) == 0 and
      not Enum.any?(Map.values(Declared.wanted(config)), & &1.idle)
  end

  # Declared agents, registered processes and FIPA transports run beside their platform. They keep
  # their names for as long as they live, in case it starts again.
  defp free_unless_in_use(leases, name) do
    config = leases[name].config

    if Enum.any?(Names.shared(config), &Process.alive?(entry(&1, :pid))) do
      check_later(leases, name)
    else
      Enum.each(Names.shared(config), &Mailbox.close/1)
      Config.erase(name)
      for {id, _opts} <- @tables, do: :ets.delete(config.tables[id])
      Map.delete(leases, name)
    end
  end

  defp check_later(leases, name) do
    put_in(leases[name].status, {:stopped, :erlang.start_timer(@grace, self(), name)})
  end
end

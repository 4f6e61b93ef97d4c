defmodule Caxton.Agent.Kinds do
  @moduledoc false
  # Puts kinds into a node's table, and takes them out. `Caxton.Agent.Kind` is the public face.

  import Caxton.Platform.Registry.Entry

  require Logger

  alias Caxton.{Deadline, Native, StoreError, UntilError}
  alias Caxton.Agent.Spec
  alias Caxton.Durable.{Kinds, Owner}
  alias Caxton.Platform.{Children, Config}
  alias Caxton.Platform.Registry.{Groups, Sleepers}
  alias Caxton.Store.Opened
  alias Caxton.Tenant.Refusal

  @default_idle 60_000
  # How long a kind that ends or is replaced waits for the turns of its agents.
  @retire_wait 4_000

  @spec default_idle() :: pos_integer()
  def default_idle, do: @default_idle

  @doc "Checks and compiles a kind's options. Raises for a wrong one."
  @spec build(keyword()) :: {:ok, Sleepers.kind()} | {:error, Exception.t()}
  def build(opts) do
    {max_agents, opts} = Keyword.pop(opts, :max_agents)

    if opts[:durable] == false,
      do: raise(ArgumentError, "the agents of a kind are always durable")

    with {:ok, spec} <- Spec.new(Keyword.merge([durable: true, idle: @default_idle], opts)),
         :ok <- check_store(spec),
         :ok <- check_prefix(spec.entry) do
      {:ok, %{spec: spec, max_agents: max_agents, pid: nil}}
    end
  end

  @doc "Puts a kind in use on this node. Its agents that are awake come back with its code."
  @spec install(Config.t(), String.t(), Sleepers.kind()) :: :ok
  def install(platform, name, kind) do
    Sleepers.put_kind(platform, name, kind)
    retire(platform, name)
    Children.notify(platform, :waker, :sweep)
  end

  @spec uninstall(Config.t(), String.t()) :: :ok
  def uninstall(platform, name) do
    Sleepers.delete_kind(platform, name)
    retire(platform, name)
  end

  @doc "Makes this node's table agree with the store about one deployed kind."
  @spec reload(atom(), String.t()) :: :ok | {:error, Exception.t()}
  def reload(platform_name, name) do
    platform = Config.get(platform_name)

    case {Sleepers.kind(platform, name), Kinds.options(platform_name, name)} do
      {%{pid: pid}, _stored} when pid != nil -> :ok
      {_old, {:ok, nil}} -> uninstall(platform, name)
      {_old, {:ok, opts}} -> install_stored(platform, name, opts)
      {_old, {:error, error}} -> {:error, error}
    end
  end

  @doc "Installs the deployed kinds that this node lacks. It goes on past one that cannot start."
  @spec load_deployed(Config.t()) :: :ok | :incomplete | {:error, StoreError.t()}
  def load_deployed(platform) do
    with {:ok, names} <- Kinds.deployed(platform.name),
         missing = Enum.filter(names, &(Sleepers.kind(platform, &1) == nil)),
         {:ok, loaded} <- UntilError.map(missing, &load_one(platform, &1)) do
      if Enum.all?(loaded), do: :ok, else: :incomplete
    end
  end

  defp load_one(platform, name) do
    case reload(platform.name, name) do
      :ok ->
        {:ok, true}

      {:error, %StoreError{reason: :backend} = error} ->
        {:error, error}

      {:error, error} ->
        Logger.error(
          "Caxton: the kind #{inspect(name)} cannot start: #{Exception.message(error)}"
        )

        {:ok, false}
    end
  end

  defp install_stored(platform, name, opts) do
    with {:ok, kind} <- build([platform: platform.name] ++ opts),
         do: install(platform, name, kind)
  rescue
    # Its runtime has not started yet, or the platform lacks one of its tools.
    error in ArgumentError -> {:error, error}
  end

  defp check_store(spec) do
    if Opened.durable?(spec.platform),
      do: :ok,
      else: Owner.unsuitable("a kind needs a durable store, such as Caxton.Stores.SQLite")
  end

  defp check_prefix(entry(name: name, tenant: tenant)) do
    if Native.may_use_name(tenant, name <> "/"),
      do: :ok,
      else: {:error, Refusal.error(tenant, {:prefix, name <> "/"})}
  end

  defp retire(platform, name) do
    deadline = Deadline.new(@retire_wait)

    monitors =
      for {pid, agent, _row} <- Groups.members(platform, {:sleeper, :all}),
          Sleepers.kind_name(agent) == name,
          into: %{} do
        send(pid, :retire)
        {Process.monitor(pid), pid}
      end

    await_exits(monitors, deadline)
  end

  defp await_exits(monitors, _deadline) when monitors == %{}, do: :ok

  defp await_exits(monitors, deadline) do
    receive do
      {:DOWN, monitor, :process, _pid, _reason} when is_map_key(monitors, monitor) ->
        await_exits(Map.delete(monitors, monitor), deadline)
    after
      Deadline.left(deadline) -> Enum.each(Map.keys(monitors), &Process.demonitor(&1, [:flush]))
    end
  end
end

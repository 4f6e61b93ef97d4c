defmodule Caxton.Platform.Registry.Sleepers do
  @moduledoc false
  # Which names may be those of durable agents that have no process, and can be woken.
  #
  # A row of the table `kinds` is `{name, kind}`, and stands for every name that begins with that one
  # and a slash. A row of `idle_agents` is `{name}`, for one agent whose start options are stored.

  alias Caxton.Platform.{Config, Flags}
  alias Caxton.Platform.Registry.{Declared, Names}

  @typedoc "`pid` is the process that declares the kind, and nil if the platform has it in its store."
  @type kind :: %{spec: Caxton.Agent.Spec.t(), max_agents: pos_integer() | nil, pid: pid() | nil}

  @typedoc "Where the agent's start options are."
  @type origin :: {:kind, kind()} | {:declared, Caxton.Agent.Spec.t()} | :stored

  @spec find(Config.t(), String.t()) :: origin() | nil
  def find(platform, name) do
    if any?(platform) and match?({:ok, _name}, Names.validate(name)) do
      origin(platform, name, kind_of(platform, name), Declared.get(platform, name))
    end
  end

  @doc "Whether an agent whose process a monitor has seen end with this reason is only asleep."
  @spec fell_asleep?(Config.t(), String.t(), term()) :: boolean()
  def fell_asleep?(_platform, _name, {:shutdown, why}), do: why in [:asleep, :retired]
  def fell_asleep?(platform, name, :noproc), do: find(platform, name) != nil
  def fell_asleep?(_platform, _name, _reason), do: false

  @doc "Whether this node may have any such name."
  @spec any?(Config.t()) :: boolean()
  def any?(platform), do: Flags.get(platform, :has_sleepers?) == true

  @spec expect(Config.t()) :: :ok
  def expect(platform), do: Flags.put(platform, :has_sleepers?, true)

  @spec kind(Config.t(), String.t()) :: kind() | nil
  def kind(platform, name) do
    case :ets.lookup(platform.tables.kinds, name) do
      [{_name, kind}] -> kind
      [] -> nil
    end
  end

  @doc "Returns the kind that an agent's name falls under."
  @spec kind_of(Config.t(), String.t()) :: kind() | nil
  def kind_of(platform, agent) do
    if name = kind_name(agent), do: kind(platform, name)
  end

  @spec kind_name(String.t()) :: String.t() | nil
  def kind_name(agent) do
    case :binary.split(agent, "/") do
      [name, <<_, _::binary>>] -> name
      _no_id -> nil
    end
  end

  @spec kinds(Config.t()) :: [{String.t(), kind()}]
  def kinds(platform), do: Enum.sort(:ets.tab2list(platform.tables.kinds))

  @spec put_kind(Config.t(), String.t(), kind()) :: :ok
  def put_kind(platform, name, kind) do
    :ets.insert(platform.tables.kinds, {name, kind})
    Flags.put(platform, :has_durable_agents?, true)
    expect(platform)
  end

  @spec delete_kind(Config.t(), String.t()) :: true
  def delete_kind(platform, name), do: :ets.delete(platform.tables.kinds, name)

  @doc "Takes the platform's name, so that another node can call it."
  @spec put_agent(atom(), String.t()) :: :ok
  def put_agent(platform_name, name) do
    platform = Config.get(platform_name)
    :ets.insert(platform.tables.idle_agents, {name})
    Flags.put(platform, :has_durable_agents?, true)
    expect(platform)
  end

  @spec delete_agent(Config.t(), String.t()) :: true
  def delete_agent(platform, name), do: :ets.delete(platform.tables.idle_agents, name)

  @doc "Forgets what was read from the store, for a platform that is about to read it anew."
  @spec forget_stored(Config.t()) :: :ok
  def forget_stored(platform) do
    :ets.delete_all_objects(platform.tables.idle_agents)
    for {name, %{pid: nil}} <- kinds(platform), do: delete_kind(platform, name)
    :ok
  end

  defp origin(platform, name, kind, declared) do
    cond do
      declared != nil and Process.alive?(declared.supervisor) ->
        if declared.spec.idle != nil and not declared.stopped?, do: {:declared, declared.spec}

      :ets.member(platform.tables.idle_agents, name) ->
        :stored

      kind != nil ->
        {:kind, kind}

      # While the platform is still bringing its agents back, any name may be that of one.
      Flags.get(platform, :booting_since) != nil ->
        :stored

      true ->
        nil
    end
  end
end

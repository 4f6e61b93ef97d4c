defmodule Caxton.Platform.Registry.Declared do
  @moduledoc false
  # The agents that this node's supervision trees declare, whether or not they run on this node.
  #
  # A row of the table `declared` is `{name, declaration}`. `Caxton.Cluster.Declarations` decides
  # which node runs each.

  alias Caxton.Platform.{Config, Peers}

  defstruct [:spec, :supervisor, :child, stopped?: false]

  @typedoc "`child` is the process that the supervisor started, and nil if this node stands by."
  @type t :: %__MODULE__{
          spec: Caxton.Agent.Spec.t(),
          supervisor: pid(),
          child: pid() | nil,
          stopped?: boolean()
        }

  @spec put(Config.t(), String.t(), t()) :: :ok
  def put(platform, name, declaration) do
    :ets.insert(platform.tables.declared, {name, declaration})
    if declaration.child, do: Peers.publish(platform, {:stopped, name, false}), else: :ok
  end

  @spec get(Config.t(), String.t()) :: t() | nil
  def get(platform, name) do
    case :ets.lookup(platform.tables.declared, name) do
      [{_name, declaration}] -> declaration
      [] -> nil
    end
  end

  @doc "Returns the specs of the agents that should be running. It drops those of dead supervisors."
  @spec wanted(Config.t()) :: %{String.t() => Caxton.Agent.Spec.t()}
  def wanted(platform) do
    {living, orphaned} =
      platform.tables.declared
      |> :ets.tab2list()
      |> Enum.split_with(fn {_name, declaration} -> Process.alive?(declaration.supervisor) end)

    Enum.each(orphaned, &:ets.delete_object(platform.tables.declared, &1))
    for {name, %{stopped?: false, spec: spec}} <- living, into: %{}, do: {name, spec}
  end

  @doc """
  Notes why the calling agent's process is exiting.

  An agent that was stopped stays so on every node, until one of them starts it again. A child that
  its supervisor shuts down is no longer declared. After any other exit it should go on running.
  """
  @spec agent_exiting(Config.t(), String.t(), term()) :: :ok
  def agent_exiting(platform, name, :normal) do
    put_stopped(platform, name, true)
    Peers.publish(platform, {:stopped, name, true})
  end

  def agent_exiting(platform, name, :shutdown) do
    :ets.match_delete(platform.tables.declared, {name, %{child: self()}})
    :ok
  end

  def agent_exiting(_platform, _name, _reason), do: :ok

  @spec put_stopped(Config.t(), String.t(), boolean()) :: :ok
  def put_stopped(platform, name, stopped?) do
    if declaration = get(platform, name) do
      :ets.update_element(
        platform.tables.declared,
        name,
        {2, %{declaration | stopped?: stopped?}}
      )
    end

    :ok
  end
end

defmodule Caxton.Platform.Registry.Groups do
  @moduledoc false
  # Groups of processes, such as a topic's subscribers and a capability's providers.
  #
  # A membership belongs to a pid and not to a name, so cleaning up after an agent cannot touch the
  # next holder of its name.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Registry.{Entry, Names, Ownership}

  # Other nodes have a copy of the groups of these kinds.
  @shared_kinds [:topic, :capability, :watch, :follow, :clone]

  @type group :: {kind :: atom(), String.t() | :all}
  @typedoc "A group, or with `:_` all the groups of one kind."
  @type pattern :: {kind :: atom(), String.t() | :all | :_}
  @type key :: {kind :: atom(), String.t() | :all, pid()}
  @typedoc "A row of the table `groups`."
  @type row :: {key(), member_name :: String.t(), data :: term()}

  @spec join(Config.t(), group(), pid(), String.t(), term()) :: :ok
  def join(platform, {kind, id} = group, pid, name, data \\ nil) do
    Ownership.add(platform, pid, {:group, group})
    :ets.insert(platform.tables.groups, {{kind, id, pid}, name, data})
    publish(platform, {kind, id, pid})
  end

  @doc "Removes a member, and returns its name and its data if it was one."
  @spec leave(Config.t(), group(), pid()) :: {:ok, String.t(), term()} | :error
  def leave(platform, {kind, id} = group, pid) do
    Ownership.remove(platform, pid, {:group, group})

    case :ets.take(platform.tables.groups, {kind, id, pid}) do
      [{key, name, data}] ->
        publish(platform, key)
        {:ok, name, data}

      [] ->
        :error
    end
  end

  @spec members(Config.t(), pattern()) :: [{pid(), name :: String.t(), data :: term()}]
  def members(platform, {kind, id}) do
    head = {{kind, id, :"$1"}, :"$2", :"$3"}
    :ets.select(platform.tables.groups, [{head, [], [{{:"$1", :"$2", :"$3"}}]}])
  end

  @doc "Returns the members that still hold their names and that a tenant can see, with their data."
  @spec visible_members(Config.t(), Entry.tenant(), pattern()) :: [{Entry.t(), term()}]
  def visible_members(platform, tenant, pattern) do
    members =
      for {pid, name, data} <- members(platform, pattern),
          member = Names.lookup(platform, name),
          Entry.owns?(member, pid) and Entry.tenants_meet?(tenant, entry(member, :tenant)),
          do: {member, data}

    # While an agent moves, its old and its new process are both members.
    if Enum.any?(members, fn {entry(moves: moves), _data} -> moves > 0 end) do
      Enum.uniq_by(members, fn {entry(name: name), data} -> {name, data} end)
    else
      members
    end
  end

  @doc "Whether a process is in a group under this name."
  @spec member?(Config.t(), group(), pid(), String.t()) :: boolean()
  def member?(platform, {kind, id}, pid, name) do
    match?([{_key, ^name, _data}], lookup(platform, {kind, id, pid}))
  end

  @doc "Whether a group has a member. This is cheap enough for the path of every message."
  @spec any?(Config.t(), group()) :: boolean()
  def any?(platform, {kind, id}) do
    match?({^kind, ^id, _pid}, :ets.next(platform.tables.groups, {kind, id, 0}))
  end

  @spec lookup(Config.t(), key()) :: [row()]
  def lookup(platform, key), do: :ets.lookup(platform.tables.groups, key)

  @doc "Returns this node's rows that other nodes need."
  @spec shared(Config.t()) :: [row()]
  def shared(platform), do: select_shared(platform, {:==, {:node, :"$1"}, {:node}})

  @doc "Inserts copies of another node's rows."
  @spec put_remote(Config.t(), [row()]) :: true
  def put_remote(platform, rows), do: :ets.insert(platform.tables.groups, rows)

  @spec delete_remote(Config.t(), key()) :: true
  def delete_remote(platform, key), do: :ets.delete(platform.tables.groups, key)

  @doc "Removes and returns the rows of one other node, or of all other nodes."
  @spec take_remote(Config.t(), node() | :all) :: [row()]
  def take_remote(platform, node) do
    rows = select_shared(platform, node_guard(node))
    Enum.each(rows, fn {key, _name, _data} -> delete_remote(platform, key) end)
    rows
  end

  defp node_guard(:all), do: {:"/=", {:node, :"$1"}, {:node}}
  defp node_guard(node), do: {:==, {:node, :"$1"}, {:const, node}}

  defp select_shared(platform, guard) do
    Enum.flat_map(@shared_kinds, fn kind ->
      :ets.select(platform.tables.groups, [{{{kind, :_, :"$1"}, :_, :_}, [guard], [:"$_"]}])
    end)
  end

  defp publish(platform, {kind, _id, _pid} = key) when kind in @shared_kinds do
    Peers.publish(platform, {:group, key})
  end

  defp publish(_platform, _local_key), do: :ok
end

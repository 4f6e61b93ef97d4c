defmodule Caxton.Platform.Registry.Groups do
  @moduledoc false
  # Groups of processes: a topic's subscribers, a capability's providers, and so on.
  #
  # Rows belong to a pid and not to a name, so cleaning up after an agent cannot touch its successor.

  alias Caxton.Platform.{Config, Peers}

  # The kinds that other nodes have a copy of.
  @shared [:topic, :capability, :watch, :follow, :clone]

  @type group :: {kind :: atom(), key :: String.t() | :all}

  @spec join(Config.t(), group(), pid(), String.t(), term()) :: :ok
  def join(platform, {kind, key} = group, pid, name, data \\ nil) do
    own(platform, pid, group)
    :ets.insert(platform.index, {{kind, key, pid}, name, data})
    publish(platform, {kind, key, pid})
  end

  @doc "Gives the member's name and data, if it was one."
  @spec leave(Config.t(), group(), pid()) :: {String.t(), term()} | nil
  def leave(platform, {kind, key} = group, pid) do
    :ets.delete(platform.index, {:of, pid, group})

    case :ets.take(platform.index, {kind, key, pid}) do
      [{row, name, data}] -> tap({name, data}, fn _ -> publish(platform, row) end)
      [] -> nil
    end
  end

  @doc "The key `:_` stands for every key."
  @spec members(Config.t(), {atom(), String.t() | atom()}) :: [
          {pid(), name :: String.t(), data :: term()}
        ]
  def members(platform, {kind, key}) do
    :ets.select(platform.index, [
      {{{kind, key, :"$1"}, :"$2", :"$3"}, [], [{{:"$1", :"$2", :"$3"}}]}
    ])
  end

  @doc "Cheaper than `members/2`, for the path of every message."
  @spec any?(Config.t(), group()) :: boolean()
  def any?(platform, {kind, key}),
    do: match?({^kind, ^key, _pid}, :ets.next(platform.index, {kind, key, 0}))

  @doc "Notes something to clean up when `pid` dies, and has the janitor watch it."
  @spec own(Config.t(), pid(), group()) :: :ok
  def own(platform, pid, group) do
    first? = not match?({:of, ^pid, _group}, :ets.next(platform.index, {:of, pid, 0}))
    :ets.insert(platform.index, {{:of, pid, group}})
    janitor = first? && Config.whereis(platform, :janitor)
    if janitor, do: send(janitor, {:watch, pid})
    :ok
  end

  @spec owned(Config.t(), pid()) :: [group()]
  def owned(platform, pid), do: :ets.select(platform.index, [{{{:of, pid, :"$1"}}, [], [:"$1"]}])

  @spec owners(Config.t()) :: [pid()]
  def owners(platform),
    do: platform.index |> :ets.select([{{{:of, :"$1", :_}}, [], [:"$1"]}]) |> Enum.dedup()

  @doc "This node's rows that others need."
  @spec shared(Config.t()) :: [tuple()]
  def shared(platform), do: rows(platform, {:==, {:node, :"$1"}, {:node}})

  @doc "Removes and gives the rows of one other node, or of all."
  @spec drop_remote(Config.t(), node() | :all) :: [tuple()]
  def drop_remote(platform, node) do
    guard =
      if node == :all,
        do: {:"/=", {:node, :"$1"}, {:node}},
        else: {:==, {:node, :"$1"}, {:const, node}}

    for row <- rows(platform, guard), :ets.delete(platform.index, elem(row, 0)), do: row
  end

  defp rows(platform, guard),
    do:
      Enum.flat_map(
        @shared,
        &:ets.select(platform.index, [{{{&1, :_, :"$1"}, :_, :_}, [guard], [:"$_"]}])
      )

  defp publish(platform, key),
    do: if(elem(key, 0) in @shared, do: Peers.publish(platform, {:row, key}), else: :ok)
end

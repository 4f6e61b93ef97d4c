defmodule Caxton.Platform.Index do
  @moduledoc false
  # Groups of processes: a topic's subscribers, a capability's providers, and so on.
  #
  # Rows belong to a pid and not to a name, so cleaning up after an agent cannot touch its successor.

  alias Caxton.Platform.Config

  @type group :: {kind :: atom(), key :: String.t() | :all}

  @spec join(Config.t(), group(), pid(), String.t(), term()) :: :ok
  def join(platform, {kind, key} = group, pid, name, data \\ nil) do
    own(platform, pid, group)
    :ets.insert(platform.index, {{kind, key, pid}, name, data})
    :ok
  end

  @doc "Gives the member's name and data, if it was one."
  @spec leave(Config.t(), group(), pid()) :: {String.t(), term()} | nil
  def leave(platform, {kind, key} = group, pid) do
    :ets.delete(platform.index, {:of, pid, group})
    with [{_key, name, data}] <- :ets.take(platform.index, {kind, key, pid}), do: {name, data}, else: ([] -> nil)
  end

  @doc "The key `:_` stands for every key."
  @spec members(Config.t(), {atom(), String.t() | atom()}) :: [{pid(), name :: String.t(), data :: term()}]
  def members(platform, {kind, key}) do
    :ets.select(platform.index, [{{{kind, key, :"$1"}, :"$2", :"$3"}, [], [{{:"$1", :"$2", :"$3"}}]}])
  end

  @doc "Cheaper than `members/2`, for the path of every message."
  @spec any?(Config.t(), group()) :: boolean()
  def any?(platform, {kind, key}), do: match?({^kind, ^key, _pid}, :ets.next(platform.index, {kind, key, 0}))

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
  def owners(platform), do: platform.index |> :ets.select([{{{:of, :"$1", :_}}, [], [:"$1"]}]) |> Enum.dedup()
end

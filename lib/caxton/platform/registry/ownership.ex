defmodule Caxton.Platform.Registry.Ownership do
  @moduledoc false
  # Records which names and memberships each local process has, so that they can go when it exits.
  #
  # A row of the table `ownership` is `{{pid, possession}}`.

  alias Caxton.Platform.{Children, Config}

  @type possession :: {:name, String.t()} | {:group, Caxton.Platform.Registry.Groups.group()}

  @doc "Records a possession. For the first of a process, it has the janitor watch that process."
  @spec add(Config.t(), pid(), possession()) :: :ok
  def add(platform, pid, possession) do
    first? = not match?({^pid, _possession}, :ets.next(platform.tables.ownership, {pid, 0}))
    :ets.insert(platform.tables.ownership, {{pid, possession}})
    if first?, do: Children.notify(platform, :janitor, {:watch, pid}), else: :ok
  end

  @spec remove(Config.t(), pid(), possession()) :: true
  def remove(platform, pid, possession),
    do: :ets.delete(platform.tables.ownership, {pid, possession})

  @spec names(Config.t(), pid()) :: [String.t()]
  def names(platform, pid), do: select(platform, {pid, {:name, :"$1"}})

  @spec groups(Config.t(), pid()) :: [Caxton.Platform.Registry.Groups.group()]
  def groups(platform, pid), do: select(platform, {pid, {:group, :"$1"}})

  @spec owners(Config.t()) :: [pid()]
  def owners(platform), do: platform |> select({:"$1", :_}) |> Enum.dedup()

  defp select(platform, key), do: :ets.select(platform.tables.ownership, [{{key}, [], [:"$1"]}])
end

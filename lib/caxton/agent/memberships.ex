defmodule Caxton.Agent.Memberships do
  @moduledoc false
  # Keeps the platform's groups in step with the topics, watches and capabilities of a guest.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Agent.Committed
  alias Caxton.Platform.{Advertisements, Config, Peers}
  alias Caxton.Platform.Registry.{Entry, Groups}

  @doc "Leaves the groups that are only in `old`, and joins those that are new or changed."
  @spec update(Config.t(), Entry.t(), map(), map()) :: :ok
  def update(_platform, _entry, same, same), do: :ok

  def update(platform, entry, old, new) do
    for {group, _data} <- old, not is_map_key(new, group), do: leave(platform, entry, group)

    for {group, data} <- new, Map.fetch(old, group) != {:ok, data} do
      join(platform, entry, group, data)
    end

    Peers.sync(platform)
  end

  @doc "Joins the groups of an agent that is moving here. Watchers see no change, so none is told."
  @spec take_over(Config.t(), Entry.t(), Committed.t()) :: :ok
  def take_over(platform, entry(name: name, pid: pid, tenant: tenant), committed) do
    Enum.each(committed.groups, fn
      {{:capability, _name} = group, capability} ->
        Groups.join(platform, group, pid, name, {tenant, capability})

      {group, nil} ->
        Groups.join(platform, group, pid, name)
    end)

    if committed.metrics != %{} do
      Groups.join(platform, {:metrics, :all}, pid, name, committed.metrics)
    end

    Peers.sync(platform)
  end

  defp join(platform, entry, {:capability, _name}, capability) do
    Advertisements.advertise(platform, entry, capability)
  end

  defp join(platform, entry(name: name, pid: pid), group, nil) do
    Groups.join(platform, group, pid, name)
  end

  defp leave(platform, entry(pid: pid), {:capability, name}) do
    Advertisements.withdraw(platform, pid, name)
  end

  defp leave(platform, entry(pid: pid), group), do: Groups.leave(platform, group, pid)
end

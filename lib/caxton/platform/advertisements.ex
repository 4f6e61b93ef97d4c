defmodule Caxton.Platform.Advertisements do
  @moduledoc false
  # Adds capabilities to the directory and removes them, and tells the agents that watch it.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Message
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Delivery.Router
  alias Caxton.Platform.Registry.{Capabilities, Entry, Groups}

  @type event :: :registered | :deregistered

  @spec advertise(Config.t(), Entry.t(), Capabilities.t()) :: :ok
  def advertise(platform, entry(name: agent, pid: pid, tenant: tenant), capability) do
    Groups.join(platform, {:capability, capability["name"]}, pid, agent, {tenant, capability})
    tell_all_watchers(platform, :registered, agent, tenant, capability)
  end

  @spec withdraw(Config.t(), pid(), String.t()) :: :ok
  def withdraw(platform, pid, name) do
    case Groups.leave(platform, {:capability, name}, pid) do
      {:ok, agent, {tenant, capability}} ->
        tell_all_watchers(platform, :deregistered, agent, tenant, capability)

      :error ->
        :ok
    end
  end

  @doc "Tells this node's watchers of the capabilities that came or went with another node."
  @spec announce(Config.t(), event(), [Groups.row()]) :: :ok
  def announce(platform, event, rows) do
    for {{:capability, _name, _pid}, agent, {tenant, capability}} <- rows do
      local =
        for entry(node: nil) = watcher <- watchers(platform, tenant, capability), do: watcher

      tell(platform, local, event, agent, capability)
    end

    :ok
  end

  defp tell_all_watchers(platform, event, agent, tenant, capability) do
    case watchers(platform, tenant, capability) do
      [] ->
        :ok

      watchers ->
        # A watcher on another node must be able to find what it is told of.
        Peers.sync(platform)
        tell(platform, watchers, event, agent, capability)
    end
  end

  defp watchers(platform, tenant, capability) do
    for key <- [capability["name"], :all],
        {watcher, _data} <- Groups.visible_members(platform, tenant, {:watch, key}),
        uniq: true,
        do: watcher
  end

  defp tell(platform, watchers, event, agent, capability) do
    content = %{"event" => Atom.to_string(event), "agent" => agent, "capability" => capability}
    message = %Message{performative: :inform, content: content}

    Enum.each(watchers, fn entry(name: name) ->
      Router.send(platform, Entry.system("df"), [name], message)
    end)
  end
end

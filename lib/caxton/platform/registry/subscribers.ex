defmodule Caxton.Platform.Registry.Subscribers do
  @moduledoc false
  # The topics of durable agents, whether or not those agents are running.
  #
  # A membership of a group ends with its process. These rows end only when the agent unsubscribes or
  # is stopped, so a publish still finds an agent that is failing over. Every node has them all.
  #
  # A row of the table `subscribers` is `{{topic, name}, tenant}`, and one of `subscriptions` is
  # `{name, tenant, topics}`.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Registry.{Entry, Names}

  @type subscription :: {name :: String.t(), Entry.tenant(), topics :: [String.t()]}

  @doc "Replaces an agent's topics on every node."
  @spec put(Config.t(), String.t(), Entry.tenant(), [String.t()]) :: :ok
  def put(platform, name, tenant, topics) do
    if topics == [] and topics(platform, name) == [] do
      :ok
    else
      put_here(platform, {name, tenant, topics})
      Peers.publish(platform, {:subscription, {name, tenant, topics}})
    end
  end

  @doc "Replaces an agent's topics on this node."
  @spec put_here(Config.t(), subscription()) :: :ok
  def put_here(%Config{tables: tables} = platform, {name, tenant, topics} = subscription) do
    dropped = topics(platform, name) -- topics
    :ets.insert(tables.subscribers, for(topic <- topics, do: {{topic, name}, tenant}))

    if topics == [] do
      :ets.delete(tables.subscriptions, name)
    else
      :ets.insert(tables.subscriptions, subscription)
    end

    Enum.each(dropped, &:ets.delete(tables.subscribers, {&1, name}))
  end

  @doc "Removes the topics of an agent that was found to be stopped, unless it has started since."
  @spec forget_here(Config.t(), String.t()) :: :ok
  def forget_here(platform, name) do
    if Names.lookup(platform, name) == nil, do: put_here(platform, {name, nil, []}), else: :ok
  end

  @doc """
  Adds topics that were learned at second hand, from the store or from another node.

  The agent may have left them since. If it runs on another node, that node is asked to correct them.
  """
  @spec merge_here(Config.t(), subscription()) :: :ok
  def merge_here(platform, {name, tenant, topics} = subscription) do
    known = topics(platform, name)
    added = topics -- known
    put_here(platform, {name, tenant, added ++ known})

    case Names.lookup(platform, name) do
      entry(node: node) when node != nil and added != [] ->
        Peers.publish(platform, {:hearsay, subscription})

      _nothing_to_ask ->
        :ok
    end
  end

  @spec all(Config.t()) :: [subscription()]
  def all(platform), do: :ets.tab2list(platform.tables.subscriptions)

  @spec topics(Config.t(), String.t()) :: [String.t()]
  def topics(platform, name) do
    case :ets.lookup(platform.tables.subscriptions, name) do
      [{_name, _tenant, topics}] -> topics
      [] -> []
    end
  end

  @doc "Returns the names of a topic's durable subscribers that a tenant can see."
  @spec names(Config.t(), Entry.tenant(), String.t()) :: [String.t()]
  def names(platform, tenant, topic) do
    for [name, own_tenant] <- :ets.match(platform.tables.subscribers, {{topic, :"$1"}, :"$2"}),
        Entry.tenants_meet?(tenant, own_tenant),
        do: name
  end
end

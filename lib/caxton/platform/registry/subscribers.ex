defmodule Caxton.Platform.Registry.Subscribers do
  @moduledoc false
  # The topics of durable agents, whether or not those agents are running.
  #
  # A membership of a group ends with its process. These rows end only when the agent unsubscribes or
  # is stopped, so a publish still finds an agent that is failing over. Every node has them all.
  #
  # A row of the table `subscribers` is `{{topic, name}, tenant}`, and one of `subscriptions` is
  # `{name, tenant, topics}`.

  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Registry.Entry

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

  @doc "Adds topics that were learned at second hand, from the store or from another node."
  @spec merge_here(Config.t(), subscription()) :: :ok
  def merge_here(platform, {name, tenant, topics}) do
    put_here(platform, {name, tenant, Enum.uniq(topics ++ topics(platform, name))})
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

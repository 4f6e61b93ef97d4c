defmodule Caxton.FIPA.Services do
  @moduledoc false
  # The process that answers peers' messages to `df` and `ams`, as FIPA's SC00023 specifies.

  use GenServer

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Message, Processes}
  alias Caxton.FIPA.{Content, Descriptions, Gateway, Link, Registry}
  alias Caxton.Platform.{Children, Config}
  alias Caxton.Platform.Delivery.Router
  alias Caxton.Platform.Registry.{Entry, Groups, Names}
  alias Caxton.Web.Availability

  defstruct [:platform, registry: %{}, subscriptions: %{}]

  @typedoc "`known` has the lower-case names of the agents that matched when it was last told."
  @type subscription :: %{
          message: Message.t(),
          peer: Link.peer(),
          template: term(),
          known: MapSet.t(String.t())
        }

  @type t :: %__MODULE__{
          platform: atom(),
          registry: Registry.t(),
          subscriptions: %{
            {subscriber :: String.t(), conversation_id :: String.t() | nil} => subscription()
          }
        }

  @max_results 1_000
  @max_subscriptions 1_000
  @max_subscription_bytes 16 * 1024

  @questions [:request, :subscribe, :query_ref, :query_if, :cfp]
  @transport "fipa.mts.mtp.http.std"

  @spec start_link(atom()) :: GenServer.on_start()
  def start_link(platform), do: GenServer.start_link(__MODULE__, platform, hibernate_after: 1_000)

  @spec started?(Config.t()) :: boolean()
  def started?(platform), do: whereis(platform) != nil

  @doc "Answers a message. The HTTP request waits for this, so messages cannot pile up here."
  @spec serve(Config.t(), Link.peer(), Message.t()) :: :ok
  def serve(platform, peer, message),
    do: GenServer.call(whereis(platform), {:serve, peer, message}, :infinity)

  defp whereis(platform), do: Children.whereis(platform, :fipa_services)

  @impl true
  def init(name) do
    Processes.label({:caxton_fipa_services, name})
    platform = Config.get(name)
    Children.register(platform, :fipa_services, self())

    with :ok <- Gateway.open_home(platform, Link.get(name).name) do
      Groups.join(platform, {:watch, :all}, self(), entry(Names.caller(platform), :name))
      {:ok, %__MODULE__{platform: name}}
    end
  end

  @impl true
  def handle_call({:serve, peer, message}, _from, state) do
    message = %{message | content: Descriptions.fold_names(message.content)}
    {:reply, :ok, update(state, fn _platform -> handle_message(state, peer, message) end)}
  end

  # Our directory reports each capability that comes or goes.
  @impl true
  def handle_info({:caxton, %{sender: "df", content: %{"agent" => name}}}, state),
    do: {:noreply, update(state, &capability_changed(state, &1, name))}

  def handle_info({:timeout, timer, {:lease, key}}, state),
    do: {:noreply, update(state, fn _platform -> expire(state, key, timer) end)}

  def handle_info(_other, state), do: {:noreply, state}

  # Once the platform has stopped, nobody can be answered or notified.
  defp update(state, fun) do
    case Availability.unless_stopped(state.platform, fun) do
      {:ok, updated} -> updated
      {:error, _stopped} -> state
    end
  end

  # Subscribers hear of a peer's agent once, when it registers, and not for each capability.
  defp capability_changed(state, platform, name) do
    if Gateway.kind(platform, name) == :peer, do: state, else: publish(state, "df", name)
  end

  defp expire(state, {service, name} = key, timer) do
    case Registry.expire(state.registry, link(state), key, timer) do
      {:ok, registry} -> publish(%{state | registry: registry}, service, name)
      :stale -> state
    end
  end

  ## Messages

  defp handle_message(state, peer, message) do
    case parse(message) do
      {:change, verb, description} ->
        change(state, peer, message, verb, description)

      {:search, template, limit} ->
        found = search(state, peer, message.receiver, template, :all)
        reply_result(state, message, Enum.take(found, limit))
        state

      :describe_platform ->
        reply_result(state, message, [platform_description(link(state))])
        state

      {:subscribe, template} ->
        subscribe(state, peer, message, template)

      {:unsubscribe, subscriber} ->
        unsubscribe(state, peer, {subscriber, message.conversation_id})

      :not_understood ->
        content = %{"@type" => "unrecognised-value", "@args" => ["content"]}
        reply(state, message, :not_understood, content)
        state

      :ignore ->
        state
    end
  end

  defp parse(%Message{performative: :request, content: %{"@type" => "action"} = content}) do
    case content["action"] do
      %{"@type" => verb} = action -> parse_action(verb, Map.get(action, "@args", []))
      _other -> :not_understood
    end
  end

  defp parse(%Message{performative: :subscribe, content: %{"@type" => "iota"} = content}) do
    case content["proposition"] do
      %{"action" => %{"action" => %{"@type" => "search", "@args" => [template | _]}}} ->
        {:subscribe, template}

      _other ->
        :not_understood
    end
  end

  defp parse(%Message{performative: :cancel, sender: sender}), do: {:unsubscribe, sender}

  # The peer's AMS could not deliver a notice, because the subscriber has gone.
  defp parse(%{performative: :failure, sender: "ams@" <> _, content: %{"receiver" => name}}),
    do: {:unsubscribe, name}

  defp parse(%Message{performative: question}) when question in @questions, do: :not_understood
  defp parse(_no_question), do: :ignore

  defp parse_action(verb, [description]) when verb in ~w(register modify deregister),
    do: {:change, verb, description}

  defp parse_action("search", [template | constraints]),
    do: {:search, template, limit(constraints)}

  defp parse_action("get-description", []), do: :describe_platform
  defp parse_action(_verb, _arguments), do: :not_understood

  # In FIPA the default is one result, and a negative number asks for all.
  defp limit([%{"max-results" => most}]) when is_integer(most) and most < 0, do: @max_results
  defp limit([%{"max-results" => most}]) when is_integer(most), do: min(most, @max_results)
  defp limit(_none), do: 1

  defp change(state, peer, %Message{receiver: service} = message, verb, description) do
    case Registry.change(state.registry, link(state), peer, service, verb, description) do
      {:ok, registry, name} ->
        reply(state, message, :inform, %{"@type" => "done", "action" => message.content})
        publish(%{state | registry: registry}, service, name)

      {:error, exception} ->
        reply(state, message, :failure, [message.content, exception])
        state
    end
  end

  defp search(state, peer, service, template, name) do
    state.registry
    |> Registry.descriptions(link(state), peer, service, name)
    |> Enum.filter(&Descriptions.matches?(template, &1))
  end

  defp platform_description(link) do
    service = %{
      "@type" => "ap-service",
      "name" => @transport,
      "type" => @transport,
      "addresses" => [link.address]
    }

    %{"@type" => "ap-description", "name" => link.name, "ap-services" => [service]}
  end

  ## Subscriptions

  defp subscribe(state, peer, message, template) do
    if map_size(state.subscriptions) < @max_subscriptions and
         :erlang.external_size(message) < @max_subscription_bytes do
      found = search(state, peer, message.receiver, template, :all)
      if found != [], do: notify(state, message, Enum.take(found, @max_results))

      known = MapSet.new(found, &Link.fold(&1["name"]["name"]))
      subscription = %{message: message, peer: peer, template: template, known: known}
      put_in(state.subscriptions[{message.sender, message.conversation_id}], subscription)
    else
      reply(state, message, :refuse, "unwilling-to-perform")
      state
    end
  end

  defp unsubscribe(state, peer, key) do
    case state.subscriptions do
      %{^key => %{peer: ^peer}} -> %{state | subscriptions: Map.delete(state.subscriptions, key)}
      _none_of_this_peer -> state
    end
  end

  # Tells the service's subscribers that an agent's description has changed.
  defp publish(state, service, name) do
    subscriptions =
      Map.new(state.subscriptions, fn {key, subscription} ->
        if subscription.message.receiver == service do
          {key, publish_to(state, subscription, service, name)}
        else
          {key, subscription}
        end
      end)

    %{state | subscriptions: subscriptions}
  end

  defp publish_to(state, subscription, service, name) do
    aid = Link.frame(link(state), name)
    folded = Link.fold(aid["name"])

    case search(state, subscription.peer, service, subscription.template, name) do
      [description | _others] ->
        notify(state, subscription.message, [description])
        %{subscription | known: MapSet.put(subscription.known, folded)}

      [] ->
        # As in JADE, an agent that has ceased to match is reported with only its name.
        if MapSet.member?(subscription.known, folded) do
          description = %{"@type" => "#{service}-agent-description", "name" => aid}
          notify(state, subscription.message, [description])
        end

        %{subscription | known: MapSet.delete(subscription.known, folded)}
    end
  end

  ## Replies

  defp notify(state, message, found) do
    reply(state, message, :inform, %{"@type" => "=", "left" => message.content, "right" => found})
  end

  defp reply_result(state, message, value) do
    content = %{"@type" => "result", "action" => message.content, "value" => value}
    reply(state, message, :inform, content)
  end

  defp reply(state, message, performative, content) do
    language = if Content.language(message) == :sl, do: message.language, else: "fipa-sl0"
    reply = Message.reply(message, performative, Descriptions.with_sets(List.wrap(content)))
    reply = %{reply | language: language}

    from = Entry.system(message.receiver)
    Router.send(Config.get(state.platform), from, List.wrap(reply.receiver), reply)
    :ok
  end

  defp link(state), do: Link.get(state.platform)
end

defmodule Caxton.FIPA.Services do
  @moduledoc false
  # `df` and `ams`, as peers talk to them: FIPA's SC00023.

  use GenServer

  import Caxton.Platform.Registry.Entry

  alias Caxton.Message
  alias Caxton.FIPA.{Descriptions, Link, Registry}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Router
  alias Caxton.Platform.Registry.{Entry, Groups, Names}

  @max_results 1_000
  @max_subscriptions 1_000
  @max_subscription_bytes 16 * 1024

  # A subscription is kept by its sender and conversation, with the names that it has been told of.
  defstruct [:platform, registry: %{}, subscriptions: %{}]

  @spec start_link(atom()) :: GenServer.on_start()
  def start_link(platform), do: GenServer.start_link(__MODULE__, platform, hibernate_after: 1_000)

  @doc "The request waits, so that they cannot pile up here."
  @spec serve(atom(), Link.peer(), Message.t()) :: :ok
  def serve(platform, peer, message),
    do:
      GenServer.call(
        Config.whereis(Config.get(platform), :fipa_services),
        {peer, message},
        :infinity
      )

  @impl true
  def init(name) do
    platform = Config.get(name)
    Config.announce(platform, :fipa_services, self())

    with :ok <-
           Names.open_door(
             platform,
             entry(name: "@" <> Link.get(name).name, pid: self(), door: :home)
           ) do
      Groups.join(platform, {:watch, :all}, self(), entry(Names.caller(platform), :name))
      {:ok, %__MODULE__{platform: name}}
    end
  end

  @impl true
  def handle_call({peer, message}, _from, services),
    do:
      {:reply, :ok,
       take(services, peer, %{message | content: Descriptions.folded(message.content)})}

  @impl true
  def handle_info({:caxton, %{sender: "df", content: %{"agent" => name}}}, services) do
    # A peer's agent is told of as a whole, when it registers.
    foreign? =
      match?(entry(door: {:peer, _module}), Names.lookup(Config.get(services.platform), name))

    {:noreply, if(foreign?, do: services, else: changed(services, "df", name))}
  end

  def handle_info({:expire, {service, name} = key, description}, services) do
    if match?(%{description: ^description}, services.registry[key]) do
      {:noreply,
       changed(
         %{services | registry: Registry.remove(services.registry, link(services), key)},
         service,
         name
       )}
    else
      {:noreply, services}
    end
  end

  def handle_info(_other, services), do: {:noreply, services}

  defp take(
         services,
         peer,
         %{
           performative: :request,
           content: %{"@type" => "action", "action" => %{"@type" => verb} = action}
         } = message
       ),
       do: act(services, peer, message, verb, Map.get(action, "@args", []))

  defp take(
         services,
         peer,
         %{
           performative: :subscribe,
           content: %{
             "@type" => "iota",
             "proposition" => %{
               "action" => %{"action" => %{"@type" => "search", "@args" => [template | _]}}
             }
           }
         } = message
       ) do
    if map_size(services.subscriptions) < @max_subscriptions and
         :erlang.external_size(message) < @max_subscription_bytes do
      found = find(services, peer, message.receiver, template, nil)
      if found != [], do: notify(services, message, Enum.take(found, @max_results))

      subscription = %{
        message: message,
        peer: peer,
        template: template,
        told: MapSet.new(found, &Link.fold(&1["name"]["name"]))
      }

      put_in(services.subscriptions[{message.sender, message.conversation_id}], subscription)
    else
      reply(services, message, :refuse, "unwilling-to-perform")
    end
  end

  defp take(services, _peer, %{performative: :cancel} = message),
    do:
      update_in(
        services.subscriptions,
        &Map.delete(&1, {message.sender, message.conversation_id})
      )

  # The subscriber has gone.
  defp take(
         services,
         peer,
         %{performative: :failure, sender: "ams@" <> _, content: %{"receiver" => name}} = message
       ) do
    update_in(
      services.subscriptions,
      &Map.reject(&1, fn {key, each} ->
        key == {name, message.conversation_id} and each.peer == peer
      end)
    )
  end

  defp take(services, _peer, %{performative: performative} = message)
       when performative in [:request, :subscribe, :query_ref, :query_if, :cfp],
       do: misunderstand(services, message)

  defp take(services, _peer, _no_question), do: services

  defp act(services, peer, %{receiver: service} = message, verb, [description])
       when verb in ~w(register modify deregister) do
    case Registry.change(services.registry, link(services), peer, service, verb, description) do
      {:ok, registry, name} ->
        if verb != "deregister", do: lease({service, name}, description)

        %{services | registry: registry}
        |> reply(message, :inform, %{"@type" => "done", "action" => message.content})
        |> changed(service, name)

      {:error, exception} ->
        reply(services, message, :failure, [message.content, exception])
    end
  end

  defp act(services, peer, message, "search", [template | constraints]) do
    most =
      case constraints do
        [%{"max-results" => most}] when is_integer(most) ->
          if most < 0, do: @max_results, else: min(most, @max_results)

        _none ->
          1
      end

    result(
      services,
      message,
      Enum.take(find(services, peer, message.receiver, template, nil), most)
    )
  end

  defp act(services, _peer, message, "get-description", []) do
    transport = "fipa.mts.mtp.http.std"

    service = %{
      "@type" => "ap-service",
      "name" => transport,
      "type" => transport,
      "addresses" => [link(services).address]
    }

    result(services, message, [
      %{"@type" => "ap-description", "name" => link(services).name, "ap-services" => [service]}
    ])
  end

  defp act(services, _peer, message, _verb, _arguments), do: misunderstand(services, message)

  defp lease(key, %{"lease-time" => %{"@date" => iso}} = description) do
    {:ok, until, 0} = DateTime.from_iso8601(iso)
    left = DateTime.diff(until, DateTime.utc_now(), :millisecond)
    if left < 2 ** 32, do: Process.send_after(self(), {:expire, key, description}, max(left, 0))
  end

  defp lease(_key, _description), do: nil

  defp find(services, peer, service, template, name) do
    Enum.filter(
      Registry.descriptions(services.registry, link(services), peer, service, name),
      &Descriptions.matches?(template, &1)
    )
  end

  # One that no longer fits is told of with nothing but its name, as JADE does.
  defp changed(services, service, name) do
    update_in(services.subscriptions, fn all ->
      Map.new(all, fn
        {key, %{message: %{receiver: ^service} = message} = each} ->
          aid = Link.frame(link(services), name)

          {found, folded} =
            {find(services, each.peer, service, each.template, name), Link.fold(aid["name"])}

          gone =
            if folded in each.told,
              do: [%{"@type" => "#{service}-agent-description", "name" => aid}],
              else: []

          if found ++ gone != [], do: notify(services, message, Enum.take(found ++ gone, 1))

          {key,
           %{
             each
             | told:
                 if(found == [],
                   do: MapSet.delete(each.told, folded),
                   else: MapSet.put(each.told, folded)
                 )
           }}

        other ->
          other
      end)
    end)
  end

  defp notify(services, message, found),
    do:
      reply(services, message, :inform, %{
        "@type" => "=",
        "left" => message.content,
        "right" => found
      })

  defp result(services, message, value),
    do:
      reply(services, message, :inform, %{
        "@type" => "result",
        "action" => message.content,
        "value" => value
      })

  defp misunderstand(services, message),
    do:
      reply(services, message, :not_understood, %{
        "@type" => "unrecognised-value",
        "@args" => ["content"]
      })

  defp reply(services, message, performative, content) do
    reply = Message.reply(message, performative, Descriptions.with_sets(List.wrap(content)))

    reply = %{
      reply
      | language:
          if(Caxton.FIPA.Content.language(message) == :sl, do: message.language, else: "fipa-sl0")
    }

    Router.send(
      Config.get(services.platform),
      Entry.system(message.receiver),
      List.wrap(reply.receiver),
      reply
    )

    services
  end

  defp link(services), do: Link.get(services.platform)
end

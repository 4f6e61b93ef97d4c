defmodule Caxton.FIPA.Inbound do
  @moduledoc false
  # Handles the requests that peers post to the transport.
  #
  # As FIPA specifies, any readable message from a peer is answered with 200. If the message then
  # cannot be delivered, its sender gets a `failure`.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Message, Telemetry, UntilError}
  alias Caxton.Durable.Sending
  alias Caxton.FIPA.{Envelope, Gateway, Link, Services, Translation}
  alias Caxton.Message.Fields
  alias Caxton.Platform.Delivery.{DeadLetter, RateLimits, Router}
  alias Caxton.Platform.Registry.{Entry, Names}
  alias Caxton.Web.{Availability, Request, Response}

  # Agents trust that the platform set these params, so a peer may not set them.
  @reserved_params ["topic", "idempotency_key"]

  @headers [
    {"content-type", "text/plain; charset=utf-8"},
    {"x-content-type-options", "nosniff"},
    {"cache-control", "no-cache"}
  ]

  @spec handle(atom(), Request.t()) :: Response.t()
  def handle(platform_name, request) do
    case Availability.if_running(platform_name, &serve(&1, request)) do
      {:ok, :ok} -> {200, @headers, "OK\r\n"}
      {:ok, {:error, status, why}} -> refuse(platform_name, request, status, why)
      {:error, _stopped} -> refuse(platform_name, request, 503, "the platform is not running")
    end
  end

  defp refuse(platform_name, request, status, why) do
    Telemetry.refusal(platform_name, :fipa, %{status: status, reason: why, peer: request.peer})
    allow = if status == 405, do: [{"allow", "POST"}], else: []
    {status, allow ++ @headers, [why, "\r\n"]}
  end

  defp serve(platform, %Request{body: {:read, body}} = request) do
    with {:ok, link} <- fetch_link(platform),
         :ok <- check_request(platform, link, request),
         {:ok, message, receivers} <- Envelope.read(request.headers["content-type"] || "", body),
         {:ok, peer, message} <- identify(platform, link, message) do
      Enum.each(receivers, &deliver(platform, link, peer, &1, message))
    end
  end

  # The services start last. A platform that was stopped and started again has forgotten them.
  defp fetch_link(platform) do
    link = Link.get(platform.name)

    if link != nil and Services.started?(platform) do
      {:ok, link}
    else
      {:error, 503, "the transport is starting, or must be started again after its platform"}
    end
  end

  defp check_request(platform, link, request) do
    cond do
      not RateLimits.within?(platform, {:fipa, request.peer}, link.rate) ->
        {:error, 429, "too many requests"}

      request.method != "POST" ->
        {:error, 405, "only POST is served"}

      true ->
        :ok
    end
  end

  ## The sender

  defp identify(platform, link, message) do
    with {:ok, peer, sender} <- check_sender(platform, link, message.sender),
         {:ok, reply_to} <- check_reply_to(platform, link, peer, message.reply_to),
         {:ok, message} <- check_fields(%{message | reply_to: reply_to}) do
      {:ok, peer, Router.stamp(message, Link.sender(peer, sender))}
    end
  end

  defp check_sender(platform, link, aid) do
    case peer_agent(platform, link, aid) do
      {:peer, peer, name} -> {:ok, peer, name}
      _ours_or_unknown -> {:error, 403, "the sender must be an agent of a configured peer"}
    end
  end

  defp check_reply_to(_platform, _link, _peer, nil), do: {:ok, nil}

  # Replies must go back to the same peer. Otherwise a peer could make an exported agent write to
  # a hidden one.
  defp check_reply_to(platform, link, peer, aids) do
    checked =
      UntilError.map(aids, fn aid ->
        case peer_agent(platform, link, aid) do
          {:peer, ^peer, name} -> {:ok, name}
          _elsewhere -> {:error, "reply-to must name agents of the sender's platform"}
        end
      end)

    case checked do
      {:ok, names} -> {:ok, names}
      {:error, why} -> {:error, 403, why}
    end
  end

  defp check_fields(message) do
    params = Map.drop(message.params, @reserved_params)

    case Fields.merge(%Message{}, %{message | receiver: nil, params: params}) do
      {:ok, message} -> {:ok, message}
      {:error, why} -> {:error, 400, why}
    end
  end

  defp peer_agent(_platform, _link, nil), do: :unknown

  defp peer_agent(platform, link, %{name: full_name}) do
    case locate_valid(link, full_name) do
      # One of our own agents may have a name that ends like a peer's. No peer may send as it.
      {:peer, peer, name} ->
        if Gateway.kind(platform, name) == :peer, do: {:peer, peer, name}, else: :unknown

      _ours_or_unknown ->
        :unknown
    end
  end

  defp locate_valid(link, name) do
    if Fields.label?(name, 255) and not String.match?(name, ~r/\p{Cc}/u) do
      Link.locate(link, name)
    else
      :unknown
    end
  end

  ## Delivery

  defp deliver(platform, link, peer, receiver, message) do
    case {resolve(platform, link, peer, receiver, message), Translation.inward(link, message)} do
      {{:agent, to, in_reply_to}, {:ok, translated}} ->
        case post(platform, peer, to, %{translated | in_reply_to: in_reply_to}) do
          [] -> :ok
          [error] -> Router.report(platform, translated, %{error | receiver: receiver})
        end

      {{:agent, to, in_reply_to}, {:error, error}} ->
        reject_content(platform, to, receiver, message, error)
        tell_asker(platform, peer, to, %{message | in_reply_to: in_reply_to}, error)

      {{:service, name}, {:ok, translated}} ->
        Services.serve(platform, peer, %{translated | receiver: name})

      {{:service, name}, {:error, error}} ->
        reject_content(platform, Entry.system(name), receiver, message, error)

      {:unknown, _content} ->
        reject_receiver(platform, receiver, message)
    end
  end

  # Returns the errors.
  defp post(platform, peer, entry(name: name), message) do
    Sending.send(platform, Link.sender(peer, message.sender), [name], message, :plain, %{})
  end

  # The detail has the words that JADE's AMS uses for the same failure.
  defp reject_receiver(platform, receiver, message) do
    error = DeadLetter.record(platform, message, receiver, :unknown_receiver, "Agent not found")
    Router.report(platform, message, error)
  end

  defp reject_content(platform, to, receiver, message, error) do
    DeadLetter.record(platform, message, receiver, :invalid_message)
    Router.complain(platform, to, message, :not_understood, invalid_content(error))
  end

  # If an unreadable message is a reply, the agent that waits for it gets `not-understood` too.
  defp tell_asker(_platform, _peer, _to, %Message{in_reply_to: nil}, _error), do: :ok

  defp tell_asker(platform, peer, to, reply, error) do
    notice = %{
      reply
      | performative: :not_understood,
        content: invalid_content(error),
        ontology: nil
    }

    post(platform, peer, to, notice)
  end

  defp invalid_content(error),
    do: %{"error" => "invalid_content", "message" => Exception.message(error)}

  defp resolve(platform, link, peer, receiver, message) do
    case Link.locate(link, receiver) do
      {:home, name} ->
        case Names.lookup(platform, name) do
          entry(name: ^name) = to -> resolve_agent(link, peer, to, message)
          nil -> resolve_service(Link.fold(name))
          _under_another_name -> :unknown
        end

      _elsewhere ->
        :unknown
    end
  end

  defp resolve_service(name) when name in ["ams", "df"], do: {:service, name}
  defp resolve_service(_name), do: :unknown

  # A hidden agent takes only sealed replies. For other messages, a peer cannot tell it from an
  # agent that does not exist.
  defp resolve_agent(link, peer, entry(name: name) = to, message) do
    visible? = Entry.sees?(Link.sender(peer, message.sender), to)

    case {Gateway.kind(to), Link.unseal(link, name, peer, message.in_reply_to)} do
      {kind, {:ok, token}} when kind in [:exported, :hidden] -> {:agent, to, token}
      {:exported, :error} when visible? -> {:agent, to, message.in_reply_to}
      _unreachable -> :unknown
    end
  end
end

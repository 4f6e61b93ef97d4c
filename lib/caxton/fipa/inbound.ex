defmodule Caxton.FIPA.Inbound do
  @moduledoc false
  # The handler of the transport's requests. It answers 200 for a peer's message that it can read, and says by a
  # `failure` if that cannot be delivered, as FIPA has it.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{DeliveryError, Message, Native, Telemetry}
  alias Caxton.FIPA.{ACL, Link, Services, Translation, Syntax}
  alias Caxton.Message.Fields
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Policy, Router}
  alias Caxton.Platform.Registry.{Entry, Names}
  alias Caxton.Web.Request

  @max_receivers 100
  # The platform's own, which agents trust.
  @reserved_params ["topic", "idempotency_key"]

  @spec handle(atom(), Request.t()) :: Request.response()
  def handle(platform, request) do
    with %Link{} = link <- Link.get(platform) || {503, "the transport is starting"},
         true <-
           Policy.within_rate?(Config.get(platform), {:fipa, request.peer}, link.rate) ||
             {429, "too many requests"},
         true <- request.method == "POST" || {405, "only POST is served"},
         {:ok, receivers, message} <- open(request),
         {:ok, peer, message} <- identify(link, message) do
      Enum.each(receivers, &deliver(link, peer, &1, message))
      respond(200, "OK")
    else
      {status, why} ->
        Telemetry.refusal(platform, :fipa, %{status: status, reason: why, peer: request.peer})
        respond(status, why)
    end
  end

  defp respond(status, text) do
    {status,
     [
       {"content-type", "text/plain; charset=utf-8"},
       {"x-content-type-options", "nosniff"},
       {"cache-control", "no-cache"}
     ], [text, "\r\n"]}
  end

  defp open(%{body: body} = request) do
    with [_, boundary] <-
           Regex.run(
             ~r/\Amultipart\/.*boundary\s*=\s*"?([^";\s][^";]{0,199})/i,
             request.headers["content-type"] || ""
           ) ||
             {415, "the body must be a multipart with a boundary"},
         {:ok, envelope} <-
           Syntax.read(Native.read_envelope(body, String.trim_trailing(boundary))),
         %{"receivers" => receivers, "payload" => %{"start" => start, "end" => stop}} = envelope,
         true <-
           envelope["representation"] in [nil, "fipa.acl.rep.string.std"] ||
             {415, "only fipa.acl.rep.string.std is read"},
         true <-
           length(receivers) <= @max_receivers ||
             {400, "a message may have #{@max_receivers} receivers, and no more"},
         {:ok, text} <-
           in_utf8(
             binary_part(body, start, stop - start),
             Link.fold(envelope["charset"] || "utf-8")
           ),
         {:ok, message, bytes?} <- ACL.read(text) do
      {:ok, Enum.uniq(receivers), if(bytes?, do: %{message | encoding: "binary"}, else: message)}
    else
      {:error, error} -> {400, Exception.message(error)}
      refusal -> refusal
    end
  end

  defp in_utf8(text, charset) when charset in ~w(utf-8 utf8 us-ascii ascii), do: {:ok, text}

  defp in_utf8(text, charset) when charset in ~w(iso-8859-1 latin1),
    do: {:ok, :unicode.characters_to_binary(text, :latin1)}

  defp in_utf8(_text, _charset), do: {415, "the charset must be UTF-8, ISO-8859-1 or ASCII"}

  # Replies go back to the same peer, so that an exported agent cannot be made to write to a hidden one.
  defp identify(link, message) do
    with {:peer, peer, sender} <- foreign(link, message.sender),
         reply_to = Enum.map(message.reply_to || [], &foreign(link, &1)),
         true <-
           Enum.all?(reply_to, &match?({:peer, ^peer, _name}, &1)) ||
             {403, "reply-to must name agents of the sender's platform"},
         reply_to = if(reply_to != [], do: Enum.map(reply_to, &elem(&1, 2))),
         params = Map.drop(message.params, @reserved_params),
         {:ok, message} <-
           Fields.merge(%Message{}, %{message | reply_to: reply_to, receiver: nil, params: params}) do
      {:ok, peer, Router.stamp(message, Link.sender(peer, sender))}
    else
      {:error, why} -> {400, why}
      {status, why} -> {status, why}
      :unknown -> {403, "the sender must be an agent of a configured peer"}
    end
  end

  defp foreign(link, %{name: name}) do
    with true <- Fields.label?(name, 255) and not (name =~ ~r/\p{Cc}/u),
         {:peer, _peer, name} = place <- Link.place(link, name),
         entry(door: {:peer, _module}) <- Names.lookup(Config.get(link.platform), name) do
      place
    else
      _ours_or_unknown -> :unknown
    end
  end

  defp foreign(_link, nil), do: :unknown

  defp deliver(link, peer, receiver, message) do
    {platform, from} = {Config.get(link.platform), Link.sender(peer, message.sender)}

    case {reach(link, peer, Link.place(link, receiver), message),
          Translation.inward(link, message)} do
      {nil, _content} ->
        Router.dead_letter(platform, message, receiver, :unknown_receiver)

        Router.report(platform, message, %DeliveryError{
          reason: :unknown_receiver,
          receiver: receiver,
          detail: "Agent not found"
        })

      {{to, token}, {:error, error}} ->
        fault = %{"error" => "invalid_content", "message" => Exception.message(error)}
        Router.dead_letter(platform, message, receiver, :invalid_message)
        Router.complain(platform, to, message, :not_understood, fault)

        # Whoever waits for a reply that makes no sense is told so too.
        if token && entry(to, :pid) do
          told = %{
            message
            | performative: :not_understood,
              content: fault,
              in_reply_to: token,
              ontology: nil
          }

          Router.deliver(platform, from, {:ok, to, nil}, told, :plain)
        end

      {{entry(name: service, pid: nil), _token}, {:ok, message}} ->
        Services.serve(link.platform, peer, %{message | receiver: service})

      {{to, token}, {:ok, message}} ->
        with {:error, error} <-
               Router.deliver(
                 platform,
                 from,
                 {:ok, to, nil},
                 %{message | in_reply_to: token},
                 :plain
               ),
             do: Router.report(platform, message, %{error | receiver: receiver})
    end
  end

  # The receiver, and what the message replies to. To a peer, a hidden agent is no different from none.
  defp reach(link, peer, {:home, name}, %{in_reply_to: token} = message) do
    to = Names.lookup(Config.get(link.platform), name)

    case {to, Link.unseal(link, name, peer, token)} do
      {nil, _seal} ->
        if Link.fold(name) in ["ams", "df"], do: {Entry.system(Link.fold(name)), token}

      {entry(name: ^name, door: door), {:ok, token}} when is_boolean(door) ->
        {to, token}

      {entry(name: ^name, door: true), :error} ->
        if Entry.sees?(Link.sender(peer, message.sender), to), do: {to, token}

      _hidden ->
        nil
    end
  end

  defp reach(_link, _peer, _elsewhere, _message), do: nil
end

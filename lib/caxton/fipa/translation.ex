defmodule Caxton.FIPA.Translation do
  @moduledoc false
  # Converts a message's content between the form that our agents use and the form that a FIPA
  # platform expects.

  alias Caxton.Message
  alias Caxton.FIPA.{Content, Frames, Link}
  alias Caxton.Platform.Config

  # With these, JADE gives a reason in free text, but keeps the language of the question.
  @free_text [:failure, :not_understood, :refuse, :agree]

  # In these, an action is one that the sender would perform.
  @senders_action [:propose, :agree, :refuse, :failure]

  @spec inward(Link.t(), Message.t()) :: {:ok, Message.t()} | {:error, Exception.t()}
  def inward(link, message) do
    case Content.from_text(message) do
      {:ok, content} -> {:ok, from_fipa(link, %{message | content: content})}
      {:error, _unreadable} when message.performative in @free_text -> {:ok, message}
      {:error, error} -> {:error, error}
    end
  end

  @spec outward(Link.t(), Message.t()) :: {:ok, Message.t()} | {:error, String.t()}
  def outward(link, message) do
    case message do
      %{sender: "ams", performative: :failure, content: %{"error" => _, "receiver" => _}} ->
        {:ok, %{message | content: to_mts_error(link, message), language: "fipa-sl"}}

      %{content: content, encoding: encoding} when content == nil or encoding == "binary" ->
        {:ok, message}

      _data ->
        to_language(link, message)
    end
  end

  defp ontology(link, message) do
    if Content.language(message) == :sl do
      Config.get(link.platform).ontologies[message.ontology]
    end
  end

  ## Inward

  defp from_fipa(link, message) do
    case message do
      %{
        sender: "ams@" <> _platform,
        performative: :failure,
        content: [_action, %{"@type" => "MTS-error", "@args" => [%{"name" => receiver}, cause]}]
      } ->
        %{message | content: from_mts_error(receiver, cause)}

      _other ->
        unwrap(message, ontology(link, message))
    end
  end

  # Gives the failure from a peer's AMS the same content as a failure from ours.
  defp from_mts_error(receiver, cause) do
    text =
      case cause do
        %{"@args" => [text]} when is_binary(text) -> text
        _other -> "the message was not delivered"
      end

    # JADE sends every cause as an `internal-error`, so only its text shows which cause it was.
    error = if String.contains?(text, "not found"), do: "unknown_receiver", else: "noproc"
    %{"error" => error, "message" => text, "receiver" => receiver}
  end

  defp unwrap(message, nil), do: message

  # An ontology describes the frame, and not the SL operator around it.
  defp unwrap(message, ontology) do
    case Frames.from_sl(message.content, ontology) do
      %{"@type" => "action", "action" => action} ->
        %{message | content: action}

      %{"@type" => "result", "value" => value} ->
        %{message | content: value}

      %{"@type" => "done", "action" => %{"action" => action}}
      when message.performative == :inform ->
        %{message | performative: :inform_done, content: action}

      content ->
        %{message | content: content}
    end
  end

  ## Outward

  defp to_mts_error(link, %Message{content: %{"receiver" => receiver} = content} = message) do
    name = if is_binary(receiver), do: receiver, else: "unknown"
    aid = %{"@type" => "agent-identifier", "name" => name}

    [
      action(link, message.receiver, %{"@type" => "ACLMessage"}),
      %{"@type" => "MTS-error", "@args" => [aid, internal_error(content["message"])]}
    ]
  end

  defp to_language(link, message) do
    case Content.language(message) do
      :json ->
        with {:ok, text} <- Content.json(message.content), do: {:ok, %{message | content: text}}

      :sl ->
        {:ok, %{message | content: message |> to_sl(link) |> complete_aids(link)}}

      :other ->
        {:ok, message}
    end
  end

  defp to_sl(%Message{content: %{"error" => _kind, "message" => text} = content}, _link)
       when not is_map_key(content, "@type"),
       do: internal_error(text)

  # A reply inherits SL from its question. So text that cannot be SL is meant as an SL string.
  defp to_sl(%Message{content: text, in_reply_to: question}, _link)
       when is_binary(text) and text != "" and question != nil do
    if String.starts_with?(String.trim_leading(text), "("), do: text, else: [text]
  end

  defp to_sl(message, link) do
    case ontology(link, message) do
      nil ->
        message.content

      ontology ->
        frame = Frames.to_sl(message.content, ontology)
        if Frames.action?(frame, ontology), do: wrap_action(link, message, frame), else: frame
    end
  end

  defp wrap_action(link, message, frame) do
    case message.performative do
      :inform_done -> %{"@type" => "done", "action" => action(link, message.sender, frame)}
      performative when performative in @senders_action -> action(link, message.sender, frame)
      _other -> action(link, message.receiver, frame)
    end
  end

  defp action(link, actor, frame),
    do: %{"@type" => "action", "actor" => Link.frame(link, actor), "action" => frame}

  defp internal_error(text), do: %{"@type" => "internal-error", "@args" => [text]}

  # An identifier that has only a short name gets our platform's name and address.
  defp complete_aids(%{"@type" => "agent-identifier", "name" => name} = aid, link)
       when map_size(aid) == 2 and is_binary(name) do
    if String.contains?(name, "@") do
      aid
    else
      Map.merge(aid, %{"name" => "#{name}@#{link.name}", "addresses" => [link.address]})
    end
  end

  defp complete_aids(%{} = data, link) when not is_struct(data),
    do: Map.new(data, fn {key, value} -> {key, complete_aids(value, link)} end)

  defp complete_aids(data, link) when is_list(data), do: Enum.map(data, &complete_aids(&1, link))
  defp complete_aids(data, _link), do: data
end

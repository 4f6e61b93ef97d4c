defmodule Caxton.FIPA.Translation do
  @moduledoc false
  # A message's content as our agents have it, and as a FIPA platform expects it.

  alias Caxton.Message
  alias Caxton.FIPA.{Content, Frames, Link}
  alias Caxton.Platform.Config

  @spec inward(Link.t(), Message.t()) :: {:ok, Message.t()} | {:error, Exception.t()}
  def inward(link, message) do
    with {:ok, content} <- Content.from_text(message) do
      {:ok, from_data(%{message | content: content}, ontology(link, message))}
    else
      # JADE gives its reasons in whatever text it likes, under the language of the question.
      _ when message.performative in [:failure, :not_understood, :refuse, :agree] ->
        {:ok, from_data(message, nil)}

      error ->
        error
    end
  end

  @spec outward(Link.t(), Message.t()) :: {:ok, Message.t()} | {:error, String.t()}
  def outward(
        link,
        %{
          sender: "ams",
          performative: :failure,
          content: %{"error" => _, "receiver" => lost} = content
        } = message
      ) do
    action = %{
      "@type" => "action",
      "actor" => Link.frame(link, message.receiver),
      "action" => %{"@type" => "ACLMessage"}
    }

    error = %{"@type" => "MTS-error", "@args" => [identifier(lost), reason(content["message"])]}
    {:ok, %{message | content: [action, error], language: "fipa-sl"}}
  end

  def outward(_link, %{content: content, encoding: encoding} = message)
      when content == nil or encoding == "binary",
      do: {:ok, message}

  def outward(link, message) do
    case Content.language(message) do
      :json ->
        with {:ok, text} <- Content.json(message.content), do: {:ok, %{message | content: text}}

      :sl ->
        {:ok,
         %{message | content: message |> to_data(link, ontology(link, message)) |> address(link)}}

      :other ->
        {:ok, message}
    end
  end

  defp ontology(link, message),
    do:
      (Content.language(message) == :sl && Config.get(link.platform).ontologies[message.ontology]) ||
        nil

  defp from_data(
         %{
           sender: "ams@" <> _,
           performative: :failure,
           content: [_action, %{"@type" => "MTS-error", "@args" => [%{"name" => name}, why]}]
         } = message,
         _ontology
       ) do
    text =
      with %{"@args" => [text]} when is_binary(text) <- why,
           do: text,
           else: (_ -> "the message was not delivered")

    %{
      message
      | content: %{
          "error" => if(text =~ "not found", do: "unknown_receiver", else: "noproc"),
          "message" => text,
          "receiver" => name
        }
    }
  end

  defp from_data(message, nil), do: message

  # What the ontology describes is the frame, and not the operator around it.
  defp from_data(message, ontology) do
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

  defp to_data(%{content: %{"error" => _kind, "message" => text} = content}, _link, _ontology)
       when not is_map_key(content, "@type"),
       do: reason(text)

  # A reply's language is the question's, so text that cannot be SL is meant as a string.
  defp to_data(%{content: <<_, _::binary>> = text, in_reply_to: question}, _link, _ontology)
       when question != nil,
       do: if(String.starts_with?(String.trim_leading(text), "("), do: text, else: [text])

  defp to_data(message, _link, nil), do: message.content

  defp to_data(message, link, ontology) do
    content = Frames.to_sl(message.content, ontology)
    action = &%{"@type" => "action", "actor" => Link.frame(link, &1), "action" => content}

    cond do
      not Frames.action?(content, ontology) ->
        content

      message.performative == :inform_done ->
        %{"@type" => "done", "action" => action.(message.sender)}

      message.performative in [:propose, :agree, :refuse, :failure] ->
        action.(message.sender)

      true ->
        action.(message.receiver)
    end
  end

  defp reason(text), do: %{"@type" => "internal-error", "@args" => [text]}

  defp identifier(name),
    do: %{"@type" => "agent-identifier", "name" => if(is_binary(name), do: name, else: "unknown")}

  # An identifier with no more than one of our short names is made whole.
  defp address(%{"@type" => "agent-identifier", "name" => name} = aid, link)
       when map_size(aid) == 2 and is_binary(name) do
    if name =~ "@" do
      aid
    else
      %{
        "@type" => "agent-identifier",
        "name" => "#{name}@#{link.name}",
        "addresses" => [link.address]
      }
    end
  end

  defp address(%{} = data, link) when not is_struct(data),
    do: Map.new(data, fn {key, value} -> {key, address(value, link)} end)

  defp address(data, link) when is_list(data), do: Enum.map(data, &address(&1, link))
  defp address(data, _link), do: data
end

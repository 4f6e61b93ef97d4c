defmodule Caxton.FIPA.ACL do
  @moduledoc false
  # Converts between a message and the maps that native/caxton_fipa reads and writes.

  alias Caxton.{Message, Native, Options, UntilError}
  alias Caxton.FIPA.{AID, Content, Syntax}
  alias Caxton.Message.Fields

  # The fields that are plain text, each with its name on the wire.
  @labels %{
    reply_with: "reply-with",
    in_reply_to: "in-reply-to",
    encoding: "encoding",
    language: "language",
    ontology: "ontology",
    protocol: "protocol",
    conversation_id: "conversation-id"
  }

  # The fields that name agents, by each key that a caller may use for them.
  @parties %{
    :sender => :sender,
    :receiver => :receiver,
    :reply_to => :reply_to,
    "sender" => :sender,
    "receiver" => :receiver,
    "reply_to" => :reply_to
  }

  @doc "Reads a message, and says whether its content was marked as bytes."
  @spec read(binary()) :: {:ok, Message.t(), :text | :bytes} | {:error, Caxton.DecodeError.t()}
  def read(text) do
    with {:ok, acl} <- Syntax.read(Native.read_acl(text, System.os_time(:millisecond))) do
      message = to_message(acl)

      if acl["base64"] do
        {:ok, %{message | content: Base.decode64!(message.content)}, :bytes}
      else
        {:ok, message, :text}
      end
    end
  end

  @spec write(Message.fields()) :: {:ok, binary()} | {:error, String.t()}
  def write(fields) do
    with {:ok, message} <- validate(fields),
         {:ok, message} <- Content.to_text(message),
         {:ok, sender} <- from_sender(message.sender),
         {:ok, receiver} <- from_aids(List.wrap(message.receiver)),
         {:ok, reply_to} <- from_aids(List.wrap(message.reply_to)) do
      message
      |> from_message()
      |> Map.merge(%{sender: sender, receiver: receiver, reply_to: reply_to})
      |> Syntax.write("message", &Native.write_acl/1)
    end
  end

  ## Reading

  defp to_message(acl) do
    message = %Message{
      performative: Fields.performative!(acl["performative"]),
      sender: if(acl["sender"], do: to_aid(acl["sender"])),
      receiver: to_aids(acl["receiver"]),
      reply_to: to_aids(acl["reply_to"]),
      content: acl["content"],
      reply_by: if(acl["reply_by"], do: DateTime.from_unix!(acl["reply_by"], :millisecond)),
      params: acl["params"]
    }

    labels = for {field, name} <- @labels, do: {field, acl["labels"][name]}
    struct!(message, labels)
  end

  defp to_aids([]), do: nil
  defp to_aids(aids), do: Enum.map(aids, &to_aid/1)

  defp to_aid(aid) do
    %AID{
      name: aid["name"],
      addresses: aid["addresses"],
      resolvers: Enum.map(aid["resolvers"], &to_aid/1),
      params: aid["params"]
    }
  end

  ## Writing

  # A message from `read/1` may have longer labels and more params than the platform allows. It
  # must still be possible to write it, so those fields are not checked.
  defp validate(%Message{} = message) do
    {unchecked, rest} = message |> Map.from_struct() |> Enum.split_with(&unchecked?/1)
    with {:ok, message} <- validate(rest), do: {:ok, struct!(message, unchecked)}
  end

  # `Fields.merge/2` does not know AIDs, so the fields that name agents are checked later.
  defp validate(fields) when (is_map(fields) and not is_struct(fields)) or is_list(fields) do
    {parties, rest} = Enum.split_with(fields, &party?/1)
    parties = for {key, value} <- parties, do: {@parties[key], value}
    with {:ok, message} <- Fields.merge(%Message{}, rest), do: {:ok, struct!(message, parties)}
  end

  defp validate(other), do: Fields.merge(%Message{}, other)

  defp unchecked?({:params, params}), do: is_map(params)
  defp unchecked?({field, value}), do: is_map_key(@labels, field) and is_binary(value)

  defp party?({key, _value}), do: is_map_key(@parties, key)
  defp party?(_other), do: false

  defp from_message(%Message{content: content} = message) do
    bytes? = is_binary(content) and (message.encoding == "binary" or not String.valid?(content))

    labels =
      for {field, value} <- Map.take(message, Map.keys(@labels)), value != nil, into: %{} do
        {@labels[field], value}
      end

    %{
      performative: message.performative |> known_to_jade() |> Fields.spell(),
      content: if(bytes?, do: Base.encode64(content), else: content),
      base64: bytes?,
      reply_by: if(message.reply_by, do: DateTime.to_unix(message.reply_by, :millisecond)),
      labels: labels,
      params: Map.new(message.params, fn {name, value} -> {name, Content.param(value)} end)
    }
  end

  defp known_to_jade(:query), do: :query_ref
  defp known_to_jade(:inform_done), do: :inform
  defp known_to_jade(performative), do: performative

  defp from_sender(nil), do: {:ok, nil}
  defp from_sender(sender), do: from_aid(sender)

  defp from_aids(aids), do: UntilError.map(aids, &from_aid/1)

  defp from_aid(name) when is_binary(name), do: {:ok, %{name: name}}

  defp from_aid(%AID{} = aid) do
    with :ok <- check_aid(aid),
         {:ok, resolvers} <- from_aids(aid.resolvers) do
      {:ok, %{name: aid.name, addresses: aid.addresses, resolvers: resolvers, params: aid.params}}
    end
  end

  defp from_aid(other), do: expected("a name or a %Caxton.FIPA.AID{}", other)

  defp check_aid(aid) do
    cond do
      not is_binary(aid.name) ->
        expected("an AID's name to be a string", aid.name)

      not strings?(aid.addresses) ->
        expected("an AID's addresses to be a list of strings", aid.addresses)

      not is_list(aid.resolvers) ->
        expected("an AID's resolvers to be a list", aid.resolvers)

      not (is_map(aid.params) and strings?(Map.values(aid.params))) ->
        expected("an AID's params to be a map of strings", aid.params)

      true ->
        :ok
    end
  end

  defp strings?(list), do: is_list(list) and Enum.all?(list, &is_binary/1)

  defp expected(what, value), do: {:error, "expected #{what}, got: #{Options.show(value)}"}
end

defmodule Caxton.Message.Guest do
  @moduledoc false
  # Converts a message to and from the forms in which a guest reads it.
  #
  # A message enters a turn as a "row": the list of its fields' values, in a fixed order.

  alias Caxton.{Codec, Message}
  alias Caxton.Codec.Bytes
  alias Caxton.Message.{Fields, Performative}

  # This order must match `row/1` below, and native/caxton_wire/src/abi.rs.
  @order ~w(id performative sender receiver content conversation_id reply_with in_reply_to
            reply_to reply_by protocol ontology language encoding timestamp params)a
  @content_index Enum.find_index(@order, &(&1 == :content))

  @doc "Returns the message as a map of its fields, without the empty ones."
  @spec fields(Message.t()) :: map()
  def fields(%Message{} = message) do
    message = %{
      message
      | performative: Performative.spell(message.performative),
        content: content(message.content, message.encoding),
        params: params(message.params)
    }

    :maps.filter(fn key, value -> value != nil and key != :__struct__ end, message)
  end

  @doc "Returns the message without its content, and with only its trace params, for a turn."
  @spec head(Message.t()) :: Message.t()
  def head(message), do: %{message | content: nil, params: Message.trace_params(message.params)}

  @doc "Converts a decoded row to a map with string keys, without the empty fields."
  @spec named(list()) :: map()
  def named(row) do
    for {name, value} <- Enum.zip(@order, row), value != nil, into: %{} do
      {Atom.to_string(name), value}
    end
  end

  @doc "Encodes the message as a row of at most `limit` bytes."
  @spec encode(Message.t(), pos_integer()) :: {:ok, binary()} | {:error, Caxton.RuntimeError.t()}
  def encode(message, limit) do
    case Codec.encode(row(message), "message", 1, limit) do
      {:ok, _wire} = encoded -> encoded
      {:error, row_error} -> {:error, name_the_field(row_error, message, limit)}
    end
  end

  @doc "Returns the message's content as a guest gets it."
  @spec content(Message.t()) :: term()
  def content(message), do: content(message.content, message.encoding)

  @doc "Encodes the message as the three parts of a row, of which its encoded content is the second."
  @spec encode_around(Message.t(), binary()) :: [binary()]
  def encode_around(message, content) do
    {first, [nil | last]} = Enum.split(row(%{message | content: nil}), @content_index)
    Codec.list_around(first, content, last)
  end

  # A row's error names a field by its index. Encoding the map gives the same error by name.
  defp name_the_field(row_error, message, limit) do
    case Codec.encode(fields(message), "message", 1, limit) do
      {:error, error} -> error
      {:ok, _wire} -> row_error
    end
  end

  @doc "Decodes the output of `encode/2`. The message is not checked a second time."
  @spec decode(binary()) :: Message.t()
  def decode(wire) do
    message = struct!(Message, Enum.zip(@order, Codec.decode!(wire)))

    %{
      Fields.put_content(message, message.content)
      | performative: Performative.cast!(message.performative),
        reply_by: parse_time(message.reply_by),
        timestamp: parse_time(message.timestamp),
        params: message.params || %{}
    }
  end

  # One match reads all the fields faster than a lookup for each does.
  defp row(%{
         id: id,
         performative: performative,
         sender: sender,
         receiver: receiver,
         content: content,
         conversation_id: conversation_id,
         reply_with: reply_with,
         in_reply_to: in_reply_to,
         reply_to: reply_to,
         reply_by: reply_by,
         protocol: protocol,
         ontology: ontology,
         language: language,
         encoding: encoding,
         timestamp: timestamp,
         params: params
       }) do
    [
      id,
      Performative.spell(performative),
      sender,
      receiver,
      content(content, encoding),
      conversation_id,
      reply_with,
      in_reply_to,
      reply_to,
      reply_by,
      protocol,
      ontology,
      language,
      encoding,
      timestamp,
      params(params)
    ]
  end

  defp content(content, encoding) when is_binary(content) do
    if encoding != "binary" and is_binary(:unicode.characters_to_binary(content)) do
      content
    else
      %Bytes{data: content}
    end
  end

  defp content(content, _encoding), do: content

  defp params(params) when map_size(params) == 0, do: nil
  defp params(params), do: params

  defp parse_time(nil), do: nil

  defp parse_time(text) do
    {:ok, time, _offset} = DateTime.from_iso8601(text)
    time
  end
end

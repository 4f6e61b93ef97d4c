defmodule Caxton.Message.Guest do
  @moduledoc false
  # A message as a guest reads it.

  alias Caxton.{Codec, Message}
  alias Caxton.Message.Fields
  alias Caxton.Sandbox.Bytes

  # As in native/caxton_wire/src/abi.rs.
  @order ~w(id performative sender receiver content conversation_id reply_with in_reply_to reply_to reply_by protocol
            ontology language encoding timestamp params)a

  @doc "Its fields, without the empty ones."
  @spec fields(Message.t()) :: map()
  def fields(%Message{} = message) do
    message = %{
      message
      | performative: Fields.spell(message.performative),
        content: content(message.content, message.encoding)
    }

    :maps.filter(
      fn key, value ->
        value != nil and key != :__struct__ and not (key == :params and value == %{})
      end,
      message
    )
  end

  @doc "What a turn's host needs of it: all but its content, and of its params only the trace."
  @spec head(Message.t()) :: Message.t()
  def head(message), do: %{message | content: nil, params: trace(message.params)}

  @spec trace(map()) :: map()
  def trace(%{"traceparent" => <<_::binary-55>> = traceparent}),
    do: %{"traceparent" => :binary.copy(traceparent)}

  def trace(_params), do: %{}

  @doc "The list of its fields as a map."
  @spec named(list()) :: map()
  def named(fields),
    do:
      for(
        {name, value} <- Enum.zip(@order, fields),
        value != nil,
        into: %{},
        do: {"#{name}", value}
      )

  @doc "As it enters a turn: the list of its fields."
  @spec encode(Message.t(), pos_integer()) :: {:ok, binary()} | {:error, Caxton.RuntimeError.t()}
  def encode(message, limit) do
    # The list's error would name a field by its place.
    with {:error, _} = error <- Codec.encode(row(message), "message", 1, limit),
         {:ok, _wire} <- Codec.encode(fields(message), "message", 1, limit),
         do: error
  end

  @doc "The other way, for a message that we encoded. It has been accepted, so it is not checked again."
  @spec decode(binary()) :: Message.t()
  def decode(wire) do
    message = struct!(Message, Enum.zip(@order, Codec.decode!(wire)))

    %{
      Fields.put_content(message, message.content)
      | performative: Fields.performative!(message.performative),
        reply_by: message.reply_by && moment(message.reply_by),
        timestamp: moment(message.timestamp),
        params: message.params || %{}
    }
  end

  variables = Enum.map(@order, &Macro.var(&1, nil))

  defp row(%{unquote_splicing(Enum.zip(@order, variables))}) do
    {performative, content, params} =
      {Fields.spell(performative), content(content, encoding), if(params != %{}, do: params)}

    unquote(variables)
  end

  defp moment(text), do: with({:ok, moment, _offset} <- DateTime.from_iso8601(text), do: moment)

  defp content(content, encoding) when is_binary(content) do
    if encoding == "binary" or not is_binary(:unicode.characters_to_binary(content)),
      do: %Bytes{data: content},
      else: content
  end

  defp content(content, _encoding), do: content
end

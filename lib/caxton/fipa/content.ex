defmodule Caxton.FIPA.Content do
  @moduledoc false
  # Between a message's data and its text on the wire, by its language.

  alias Caxton.{Codec, Message, Native}
  alias Caxton.FIPA.{SL, Syntax}

  @spec language(Message.t()) :: :sl | :json | :other
  def language(%{language: name}) do
    case String.downcase(name || "", :ascii) do
      "fipa-sl" <> _level -> :sl
      json when json in ["json", "application/json"] -> :json
      _other -> :other
    end
  end

  @doc "Leaves a binary as it is."
  @spec to_text(Message.t()) :: {:ok, Message.t()} | {:error, String.t()}
  def to_text(%{content: content} = message) when is_binary(content) or content == nil,
    do: {:ok, message}

  def to_text(message) do
    written =
      if language(message) == :sl,
        do: Syntax.write(message.content, "content", &Native.write_sl/1),
        else: json(message.content)

    with {:ok, text} <- written,
         do: {:ok, %{message | content: text, language: message.language || "json"}}
  end

  @spec from_text(Message.t()) :: {:ok, term()} | {:error, Exception.t()}
  def from_text(%{content: content, encoding: encoding})
      when content in [nil, ""] or encoding == "binary",
      do: {:ok, content}

  def from_text(message) do
    case language(message) do
      :sl -> SL.decode(message.content)
      :json -> Codec.from_json(message.content)
      :other -> {:ok, message.content}
    end
  end

  @doc "In ASCII, which is all that survives JADE's default charset."
  @spec json(term()) :: {:ok, binary()} | {:error, String.t()}
  def json(data),
    do:
      Syntax.write(data, "content", &{:ok, for(<<char::utf8 <- &1>>, into: "", do: ascii(char))})

  @spec param(term()) :: term()
  def param(value) when is_binary(value), do: value

  def param(value) do
    with {:ok, text} <- json(value) do
      text
    else
      _refused_later -> value
    end
  end

  defp ascii(char) when char < 128, do: <<char>>

  defp ascii(char),
    do:
      for(<<(unit::binary-2 <- <<char::utf16>>)>>,
        into: "",
        do: "\\u" <> Base.encode16(unit, case: :lower)
      )
end

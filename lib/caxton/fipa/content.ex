defmodule Caxton.FIPA.Content do
  @moduledoc false
  # Converts between a message's content and its text on the wire, according to its language.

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

  @doc "Writes the content as SL or JSON, unless it is a binary already."
  @spec to_text(Message.t()) :: {:ok, Message.t()} | {:error, String.t()}
  def to_text(%{content: content} = message) when is_binary(content) or content == nil,
    do: {:ok, message}

  def to_text(message) do
    with {:ok, text} <- write(language(message), message.content) do
      {:ok, %{message | content: text, language: message.language || "json"}}
    end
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

  @doc "Writes JSON in ASCII, because JADE's default charset garbles any other character."
  @spec json(term()) :: {:ok, binary()} | {:error, String.t()}
  def json(data), do: Syntax.write(data, "content", &{:ok, to_ascii(&1)})

  @doc "Returns a param as text. A value that is not data stays, and fails with its message."
  @spec param(term()) :: term()
  def param(value) when is_binary(value), do: value

  def param(value) do
    case json(value) do
      {:ok, text} -> text
      {:error, _why} -> value
    end
  end

  defp write(:sl, content), do: Syntax.write(content, "content", &Native.write_sl/1)
  defp write(_language, content), do: json(content)

  defp to_ascii(json), do: for(<<char::utf8 <- json>>, into: "", do: escape(char))

  defp escape(char) when char < 128, do: <<char>>

  defp escape(char) do
    utf16 = <<char::utf16>>
    for <<unit::binary-2 <- utf16>>, into: "", do: "\\u" <> Base.encode16(unit, case: :lower)
  end
end

defmodule Caxton.FIPA do
  @moduledoc """
  FIPA's string encoding of a message, as JADE reads and writes it. The [JADE](jade.md) guide
  explains how to connect the two platforms.

      iex> text = ~s[(INFORM :sender (agent-identifier :name a@jade) :content "(on 1)")]
      iex> {:ok, message} = Caxton.FIPA.decode(text)
      iex> {message.performative, message.sender.name, message.content, message.ontology}
      {:inform, "a@jade", "(on 1)", nil}
      iex> cfp = Caxton.FIPA.encode(performative: :cfp, receiver: "b@jade", content: "ink")
      iex> IO.iodata_to_binary(cfp)
      ~s[(cfp\\n :receiver (set (agent-identifier :name b@jade))\\n :content "ink"\\n)]
  """

  alias Caxton.{DecodeError, Message}
  alias Caxton.FIPA.ACL

  @doc """
  Writes a message, or a keyword list or a map of its fields. Raises `ArgumentError` if the
  message cannot be written.

  `sender`, `receiver` and `reply_to` take names and `Caxton.FIPA.AID`s. Text content is written
  as it is, and bytes as Base64. Other content is written as SL if that is its `language`, and
  otherwise as JSON.

  `:query` becomes `query-ref` and `:inform_done` becomes `inform`, since JADE knows neither. The
  encoding has no fields for `id` and `timestamp`, so they are left out.
  """
  @spec encode(Message.fields()) :: iodata()
  def encode(message) do
    case ACL.write(message) do
      {:ok, text} -> text
      {:error, why} -> raise ArgumentError, why
    end
  end

  @doc """
  Reads a message in UTF-8 or ISO 8859-1, in any letter case and spacing.

  `sender` is a `Caxton.FIPA.AID`, and `receiver` and `reply_to` are lists of them. Text content
  stays a string, and Base64 content is decoded to bytes. `params` has the `X-` parameters,
  without that prefix. A field that the text lacks is `nil`.
  """
  @spec decode(iodata()) :: {:ok, Message.t()} | {:error, DecodeError.t()}
  def decode(text) do
    with {:ok, message, _content_type} <- ACL.read(IO.iodata_to_binary(text)) do
      {:ok, message}
    end
  end
end

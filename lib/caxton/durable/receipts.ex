defmodule Caxton.Durable.Receipts do
  @moduledoc false
  # Remembers which messages a durable agent has handled, so that a repeat has no effect.
  #
  # A mark has the number of the last message from one durable sender. A receipt stands for one
  # idempotency key or one publish, and expires. Both have keys of their own, which are read only
  # when a message needs them.

  alias Caxton.{Message, StoreError}
  alias Caxton.Codec.Bytes
  alias Caxton.Durable.{Journal, Keys}
  alias Caxton.Message.Guest
  alias Caxton.Platform.Delivery.{Envelope, Outgoing}

  @max_cached_marks 1_000

  @typedoc "The reply to the first message, or `:unanswered` if there is none to give again."
  @type first_reply :: :unanswered | Message.t()

  @doc "Says whether a message is new, or repeats one that has been handled."
  @spec check(Journal.t(), Envelope.t()) ::
          {:new | {:repeat, first_reply()}, Journal.t()} | {:error, StoreError.t()}
  def check(journal, %Envelope{origin: {sender, stream, number}}) do
    with {:ok, journal} <- cache_mark(journal, sender) do
      case journal.marks[sender] do
        [^stream, latest] when number <= latest -> {{:repeat, :unanswered}, journal}
        _earlier_or_none -> {:new, journal}
      end
    end
  end

  def check(journal, %Envelope{once: {key, _ttl}}) do
    case Journal.read(journal, [Keys.receipt(Journal.name(journal), key)]) do
      {:ok, [nil]} -> {:new, journal}
      {:ok, [receipt]} -> {{:repeat, first_reply(receipt)}, journal}
      {:error, error} -> {:error, error}
    end
  end

  def check(journal, _envelope), do: {:new, journal}

  @doc "Notes that a message has been handled by a turn that sends these messages."
  @spec record(Journal.t(), Envelope.t(), [Outgoing.t()]) :: Journal.t()
  def record(journal, envelope, sends), do: journal |> skip(envelope) |> remember(envelope, sends)

  @doc "Notes only that a message has been read. The next write of the head stores that."
  @spec skip(Journal.t(), Envelope.t()) :: Journal.t()
  def skip(journal, %Envelope{sequence_key: key}) when is_binary(key) do
    journal = Journal.update_head(journal, read: key)
    %{journal | trash: [Keys.inbox(Journal.name(journal), key) | journal.trash]}
  end

  def skip(journal, _not_from_the_inbox), do: journal

  defp remember(journal, %Envelope{origin: {sender, stream, number}}, _sends) do
    journal = Journal.put(journal, Keys.mark(Journal.name(journal), sender), [stream, number])
    %{journal | marks: Map.put(journal.marks, sender, [stream, number])}
  end

  defp remember(journal, %Envelope{once: {key, ttl}} = envelope, sends) do
    Journal.put(journal, Keys.receipt(Journal.name(journal), key), receipt(envelope, sends), ttl)
  end

  defp remember(journal, _envelope, _sends), do: journal

  # Only a caller's own key can come again with an ask, so only then is the reply kept.
  defp receipt(%Envelope{once: {"caller " <> _, _ttl}, head: head} = envelope, sends) do
    case Enum.find(sends, &final_reply?(&1.message, head)) do
      nil -> if envelope.asked?, do: "unanswered", else: "done"
      %Outgoing{message: reply} -> encode_reply(%{reply | timestamp: head.timestamp})
    end
  end

  defp receipt(_envelope, _sends), do: "done"

  defp final_reply?(message, question) do
    message.in_reply_to == (question.reply_with || question.id) and message.performative != :agree
  end

  defp encode_reply(reply) do
    case Guest.encode(%{reply | receiver: nil}, 2 ** 62) do
      {:ok, wire} -> %Bytes{data: wire}
      {:error, _invalid} -> "unanswered"
    end
  end

  defp first_reply("unanswered"), do: :unanswered
  defp first_reply("done"), do: %Message{performative: :inform}
  defp first_reply(%Bytes{data: wire}), do: Guest.decode(wire)

  defp cache_mark(%Journal{marks: marks} = journal, sender) when is_map_key(marks, sender),
    do: {:ok, journal}

  defp cache_mark(journal, sender) do
    with {:ok, [mark]} <- Journal.read(journal, [Keys.mark(Journal.name(journal), sender)]) do
      marks = if map_size(journal.marks) < @max_cached_marks, do: journal.marks, else: %{}
      {:ok, %{journal | marks: Map.put(marks, sender, mark)}}
    end
  end
end

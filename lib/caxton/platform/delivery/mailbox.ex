defmodule Caxton.Platform.Delivery.Mailbox do
  @moduledoc false
  # The counters of a guest's or a gateway's mailbox.
  #
  # Senders use them to keep the mailbox within its bounds, and others read its status and totals,
  # without a message to its process.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Platform.Registry.Entry

  @type t :: :atomics.atomics_ref()
  @type status :: :starting | :running | :suspended | :stopping | :moving
  @type totals :: %{optional(:turns | :failures | :fuel) => non_neg_integer()}

  # The index of each counter.
  @waiting 1
  @bytes 2
  @status 3
  @busy 4
  @has_asked 5
  @turns 6
  @failures 7
  @fuel 8
  @totals %{turns: @turns, failures: @failures, fuel: @fuel}

  @spec new(status()) :: t()
  def new(status) do
    mailbox = :atomics.new(8, [])
    put_status(mailbox, status)
    mailbox
  end

  @doc """
  Reserves room for a message of `size` bytes.

  A message for an empty mailbox is never too large here, since `max_input` bounds it.
  """
  @spec admit(Entry.t(), non_neg_integer()) :: :ok | {:error, :mailbox_full | :noproc | :moving}
  def admit(entry(mailbox: mailbox, max_mailbox: max_waiting, max_bytes: max_bytes), size) do
    # The counts rise before the status is read, so an agent that closes its mailbox sees them.
    waiting = :atomics.add_get(mailbox, @waiting, 1)
    bytes = :atomics.add_get(mailbox, @bytes, size)
    full? = waiting > max_waiting or (bytes > max_bytes and waiting > 1)

    case decode_status(:atomics.get(mailbox, @status)) do
      :stopping -> refuse(mailbox, size, :noproc)
      :moving -> refuse(mailbox, size, :moving)
      _open when full? -> refuse(mailbox, size, :mailbox_full)
      _open -> :ok
    end
  end

  @doc "Counts a message that was accepted before a restart or a move, and so cannot be refused."
  @spec restore(t(), non_neg_integer()) :: :ok
  def restore(mailbox, size) do
    :atomics.add(mailbox, @waiting, 1)
    :atomics.add(mailbox, @bytes, size)
  end

  @doc "Frees the room of a message that has left the mailbox."
  @spec take(t(), non_neg_integer()) :: :ok
  def take(mailbox, size) do
    :atomics.sub(mailbox, @waiting, 1)
    :atomics.sub(mailbox, @bytes, size)
  end

  @doc "The most milliseconds for which a move keeps a mailbox closed."
  @spec longest_move() :: pos_integer()
  def longest_move, do: 10_000

  @doc "Returns how many messages wait for an agent of this node."
  @spec waiting(Entry.t()) :: non_neg_integer()
  def waiting(entry(kind: :process, pid: pid)) do
    case Process.info(pid, :message_queue_len) do
      {:message_queue_len, length} -> length
      nil -> 0
    end
  end

  def waiting(entry(mailbox: mailbox)), do: :atomics.get(mailbox, @waiting)

  @doc "Returns the messages that wait, plus one if a turn is under way. It is 0 for other nodes."
  @spec load(Entry.t()) :: non_neg_integer()
  def load(entry(node: node)) when node != nil, do: 0
  def load(entry(kind: :process) = entry), do: waiting(entry)
  def load(entry(mailbox: mailbox) = entry), do: waiting(entry) + :atomics.get(mailbox, @busy)

  @doc "Whether a running guest has nothing to do but the one message that has just been admitted."
  @spec idle?(t()) :: boolean()
  def idle?(mailbox) do
    :atomics.get(mailbox, @waiting) == 1 and :atomics.get(mailbox, @busy) == 0 and
      decode_status(:atomics.get(mailbox, @status)) == :running
  end

  @spec put_busy(t(), boolean()) :: :ok
  def put_busy(mailbox, true), do: :atomics.put(mailbox, @busy, 1)
  def put_busy(mailbox, false), do: :atomics.put(mailbox, @busy, 0)

  @doc "Adds a turn that has ended to the totals."
  @spec count_turn(t(), non_neg_integer(), :ok | :failed) :: :ok
  def count_turn(mailbox, fuel, outcome) do
    :atomics.add(mailbox, @turns, 1)
    if outcome == :failed, do: :atomics.add(mailbox, @failures, 1)
    :atomics.add(mailbox, @fuel, fuel)
  end

  @spec totals(Entry.t()) :: totals()
  def totals(entry(kind: :process)), do: %{}

  def totals(entry(mailbox: mailbox)) do
    Map.new(@totals, fn {total, index} -> {total, :atomics.get(mailbox, index)} end)
  end

  @spec put_totals(t(), totals()) :: :ok
  def put_totals(mailbox, totals) do
    Enum.each(totals, fn {total, value} -> :atomics.put(mailbox, @totals[total], value) end)
  end

  @doc "Notes that a guest has waited for another agent."
  @spec note_ask(Entry.t()) :: :ok
  def note_ask(entry(kind: :guest, node: nil, mailbox: mailbox)) do
    :atomics.put(mailbox, @has_asked, 1)
  end

  def note_ask(_entry), do: :ok

  @doc "Returns false for a guest or gateway of this node that has never waited for an agent."
  @spec may_wait?(Entry.t()) :: boolean()
  def may_wait?(entry(kind: kind, node: nil, mailbox: mailbox)) when kind in [:guest, :gateway] do
    :atomics.get(mailbox, @has_asked) == 1
  end

  def may_wait?(_entry), do: true

  @doc "Returns an agent's status. A process, and an agent of another node, count as running."
  @spec status(Entry.t()) :: status()
  def status(entry(kind: kind, node: nil, mailbox: mailbox)) when kind in [:guest, :gateway] do
    decode_status(:atomics.get(mailbox, @status))
  end

  def status(_entry), do: :running

  @spec put_status(t(), status()) :: :ok
  def put_status(mailbox, status), do: :atomics.put(mailbox, @status, encode_status(status))

  defp encode_status(:starting), do: 0
  defp encode_status(:running), do: 1
  defp encode_status(:suspended), do: 2
  defp encode_status(:stopping), do: 3
  defp encode_status(:moving), do: 4

  defp decode_status(0), do: :starting
  defp decode_status(1), do: :running
  defp decode_status(2), do: :suspended
  defp decode_status(3), do: :stopping
  defp decode_status(4), do: :moving

  defp refuse(mailbox, size, reason) do
    take(mailbox, size)
    {:error, reason}
  end
end

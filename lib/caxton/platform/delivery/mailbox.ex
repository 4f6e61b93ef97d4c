defmodule Caxton.Platform.Delivery.Mailbox do
  @moduledoc false
  # The counters of a guest's or a gateway's mailbox.
  #
  # Senders use them to keep the mailbox within its bounds, and others read its status and totals,
  # without a message to its process.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Platform.Delivery.{Account, Envelope}
  alias Caxton.Platform.Registry.Entry
  alias Caxton.Tenant.Refusal

  @type t :: Account.t()
  @type status :: :starting | :running | :suspended | :stopping | :moving
  @type totals :: %{optional(:turns | :failures | :fuel) => non_neg_integer()}

  @compile {:inline, counters: 1, decode_status: 1}

  # The index of each counter. The first two are those of `Account`.
  @waiting 3
  @bytes 4
  @status 5
  @busy 6
  @has_asked 7
  @turns 8
  @failures 9
  @fuel 10
  @totals %{turns: @turns, failures: @failures, fuel: @fuel}

  @spec new(status(), String.t() | nil) :: t()
  def new(status, tenant) do
    mailbox = {:atomics.new(10, []), tenant}
    put_status(mailbox, status)
    mailbox
  end

  @doc """
  Reserves room and memory for a message.

  A message for an empty mailbox is never too large here, since `max_input` bounds it.
  """
  @spec admit(Entry.t(), Envelope.t()) ::
          :ok | {:error, :mailbox_full | :noproc | :moving} | {:no_memory, Refusal.t()}
  def admit(entry(mailbox: mailbox, max_mailbox: max_waiting, max_bytes: max_bytes), envelope) do
    size = Envelope.size(envelope)
    # The counts rise before the status is read, so an agent that closes its mailbox sees them.
    waiting = :atomics.add_get(counters(mailbox), @waiting, 1)
    bytes = :atomics.add_get(counters(mailbox), @bytes, size)
    full? = waiting > max_waiting or (bytes > max_bytes and waiting > 1)

    case decode_status(:atomics.get(counters(mailbox), @status)) do
      :stopping -> refuse(mailbox, size, :noproc)
      :moving -> refuse(mailbox, size, :moving)
      _open when full? -> refuse(mailbox, size, :mailbox_full)
      _open -> hold_memory(mailbox, envelope, size)
    end
  end

  @doc """
  Counts the memory of a message that was accepted before a restart or a move, if it fits.

  It cannot be refused, and if it took the room of the turns that must handle it, they would never
  run. So what does not fit is left out of the count.
  """
  @spec hold(t(), Envelope.t()) :: Envelope.t()
  def hold(mailbox, envelope) do
    %{envelope | counted?: Account.try_hold(mailbox, Envelope.memory(envelope)) == :ok}
  end

  @doc "Frees the memory of a message that is done with."
  @spec free(t(), Envelope.t()) :: :ok
  def free(_mailbox, %Envelope{counted?: false}), do: :ok
  def free(mailbox, envelope), do: Account.free(mailbox, Envelope.memory(envelope))

  @doc "Gives back what the holder of a name counts for in its tenant's quotas."
  @spec close(Entry.t()) :: :ok
  def close(entry(mailbox: nil)), do: :ok
  def close(entry(mailbox: mailbox)), do: Account.close(mailbox)

  @doc "Counts a message that was accepted before a restart or a move, and so cannot be refused."
  @spec restore(t(), non_neg_integer()) :: :ok
  def restore(mailbox, size) do
    :atomics.add(counters(mailbox), @waiting, 1)
    :atomics.add(counters(mailbox), @bytes, size)
  end

  @doc "Frees the room of a message that has left the mailbox."
  @spec take(t(), non_neg_integer()) :: :ok
  def take(mailbox, size) do
    :atomics.sub(counters(mailbox), @waiting, 1)
    :atomics.sub(counters(mailbox), @bytes, size)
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

  def waiting(entry(mailbox: mailbox)), do: :atomics.get(counters(mailbox), @waiting)

  @doc "Returns the messages that wait, plus one if a turn is under way. It is 0 for other nodes."
  @spec load(Entry.t()) :: non_neg_integer()
  def load(entry(node: node)) when node != nil, do: 0
  def load(entry(kind: :process) = entry), do: waiting(entry)

  def load(entry(mailbox: mailbox) = entry),
    do: waiting(entry) + :atomics.get(counters(mailbox), @busy)

  @doc "Whether a running guest has nothing to do but the one message that has just been admitted."
  @spec idle?(t()) :: boolean()
  def idle?(mailbox) do
    :atomics.get(counters(mailbox), @waiting) == 1 and :atomics.get(counters(mailbox), @busy) == 0 and
      decode_status(:atomics.get(counters(mailbox), @status)) == :running
  end

  @spec put_busy(t(), boolean()) :: :ok
  def put_busy(mailbox, true), do: :atomics.put(counters(mailbox), @busy, 1)
  def put_busy(mailbox, false), do: :atomics.put(counters(mailbox), @busy, 0)

  @doc "Adds a turn that has ended to the totals."
  @spec count_turn(t(), non_neg_integer(), :ok | :failed) :: :ok
  def count_turn(mailbox, fuel, outcome) do
    :atomics.add(counters(mailbox), @turns, 1)
    if outcome == :failed, do: :atomics.add(counters(mailbox), @failures, 1)
    :atomics.add(counters(mailbox), @fuel, fuel)
  end

  @spec totals(Entry.t()) :: totals()
  def totals(entry(kind: :process)), do: %{}

  def totals(entry(mailbox: mailbox)) do
    Map.new(@totals, fn {total, index} -> {total, :atomics.get(counters(mailbox), index)} end)
  end

  @spec put_totals(t(), totals()) :: :ok
  def put_totals(mailbox, totals) do
    Enum.each(totals, fn {total, value} ->
      :atomics.put(counters(mailbox), @totals[total], value)
    end)
  end

  @doc "Notes that a guest has waited for another agent."
  @spec note_ask(Entry.t()) :: :ok
  def note_ask(entry(kind: :guest, node: nil, mailbox: mailbox)) do
    :atomics.put(counters(mailbox), @has_asked, 1)
  end

  def note_ask(_entry), do: :ok

  @doc "Returns false for a guest or gateway of this node that has never waited for an agent."
  @spec may_wait?(Entry.t()) :: boolean()
  def may_wait?(entry(kind: kind, node: nil, mailbox: mailbox)) when kind in [:guest, :gateway] do
    :atomics.get(counters(mailbox), @has_asked) == 1
  end

  def may_wait?(_entry), do: true

  @doc "Returns an agent's status. A process, and an agent of another node, count as running."
  @spec status(Entry.t()) :: status()
  def status(entry(kind: kind, node: nil, mailbox: mailbox)) when kind in [:guest, :gateway] do
    decode_status(:atomics.get(counters(mailbox), @status))
  end

  def status(_entry), do: :running

  @spec put_status(t(), status()) :: :ok
  def put_status(mailbox, status),
    do: :atomics.put(counters(mailbox), @status, encode_status(status))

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

  defp counters({counters, _tenant}), do: counters

  defp hold_memory(mailbox, envelope, size) do
    with {:error, refusal} <- Account.try_hold(mailbox, Envelope.memory(envelope)) do
      take(mailbox, size)
      {:no_memory, refusal}
    end
  end

  defp refuse(mailbox, size, reason) do
    take(mailbox, size)
    {:error, reason}
  end
end

defmodule Caxton.Platform.Delivery.Mailbox do
  @moduledoc false
  # The counters by which senders keep a guest's mailbox within its bounds and others read its totals, without
  # asking its process.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Platform.Registry.Entry

  @type t :: :atomics.atomics_ref()

  @waiting 1
  @bytes 2
  @status 3
  @busy 4
  @turns 5
  @failures 6
  @fuel 7
  @has_asked 8
  @statuses [:starting, :running, :suspended, :stopping, :moving]
  @stopping 3
  @moving 4

  @spec new(atom()) :: t()
  def new(status), do: tap(:atomics.new(8, []), &put_status(&1, status))

  @doc "Takes a place for a message. The first is never too large, since `max_input` has its own say."
  @spec admit(Entry.t(), non_neg_integer()) :: :ok | {:error, :mailbox_full | :noproc | :moving}
  def admit(entry(mailbox: mailbox, max_mailbox: max_waiting, max_bytes: max_bytes), size) do
    waiting = :atomics.add_get(mailbox, @waiting, 1)
    bytes = :atomics.add_get(mailbox, @bytes, size)

    status = :atomics.get(mailbox, @status)

    cond do
      status == @stopping ->
        refuse(mailbox, size, :noproc)

      status == @moving ->
        refuse(mailbox, size, :moving)

      waiting > max_waiting or (bytes > max_bytes and waiting > 1) ->
        refuse(mailbox, size, :mailbox_full)

      true ->
        :ok
    end
  end

  @doc "The most milliseconds for which a move keeps the mailbox closed, once the mail under way is in."
  @spec longest_move() :: pos_integer()
  def longest_move, do: 10_000

  @doc "For mail that was accepted before a restart, and cannot be refused."
  @spec restore(t(), non_neg_integer()) :: :ok
  def restore(mailbox, size), do: take(mailbox, -size, -1)

  @spec take(t(), integer(), integer()) :: :ok
  def take(mailbox, size, count \\ 1) do
    :atomics.sub(mailbox, @waiting, count)
    :atomics.sub(mailbox, @bytes, size)
  end

  @spec waiting(Entry.t()) :: non_neg_integer()
  def waiting(entry(mailbox: nil, pid: pid)) do
    with {:message_queue_len, length} <- Process.info(pid, :message_queue_len) do
      length
    else
      nil -> 0
    end
  end

  def waiting(entry(mailbox: mailbox)), do: :atomics.get(mailbox, @waiting)

  @doc "What waits, and the turn under way."
  @spec load(Entry.t()) :: non_neg_integer()
  def load(entry(node: node)) when node != nil, do: 0
  def load(entry(mailbox: nil) = entry), do: waiting(entry)
  def load(entry(mailbox: mailbox) = entry), do: waiting(entry) + :atomics.get(mailbox, @busy)

  @spec count(t(), non_neg_integer(), boolean()) :: :ok
  def count(mailbox, fuel, failed?) do
    :atomics.add(mailbox, @turns, 1)
    if failed?, do: :atomics.add(mailbox, @failures, 1)
    :atomics.add(mailbox, @fuel, fuel)
  end

  @spec totals(Entry.t()) :: %{optional(:turns | :failures | :fuel) => non_neg_integer()}
  def totals(entry(mailbox: nil)), do: %{}

  def totals(entry(mailbox: mailbox)),
    do: Map.new(places(), fn {total, place} -> {total, :atomics.get(mailbox, place)} end)

  @spec put_totals(t(), map()) :: :ok
  def put_totals(mailbox, totals),
    do: Enum.each(totals, fn {total, value} -> :atomics.put(mailbox, places()[total], value) end)

  @spec busy(t(), boolean()) :: :ok
  def busy(mailbox, busy?), do: :atomics.put(mailbox, @busy, if(busy?, do: 1, else: 0))

  @spec note_ask(Entry.t()) :: :ok
  def note_ask(entry(mailbox: mailbox)),
    do: if(is_reference(mailbox), do: :atomics.put(mailbox, @has_asked, 1), else: :ok)

  @doc "False for a guest of this node that has never asked, and so waits for nobody."
  @spec may_wait?(Entry.t()) :: boolean()
  def may_wait?(entry(mailbox: mailbox)),
    do: not is_reference(mailbox) or :atomics.get(mailbox, @has_asked) == 1

  @spec status(Entry.t()) :: atom()
  def status(entry(mailbox: mailbox)) when mailbox in [nil, :remote], do: :running
  def status(entry(mailbox: mailbox)), do: Enum.at(@statuses, :atomics.get(mailbox, @status))

  @spec put_status(t(), atom()) :: :ok
  def put_status(mailbox, status),
    do: :atomics.put(mailbox, @status, Enum.find_index(@statuses, &(&1 == status)))

  defp places, do: [turns: @turns, failures: @failures, fuel: @fuel]

  defp refuse(mailbox, size, reason) do
    take(mailbox, size)
    {:error, reason}
  end
end

defmodule Caxton.Durable.AbsentReceivers do
  @moduledoc false
  # Decides what becomes of the mail in an outbox whose receiver is not running.
  #
  # If the receiver may run again, its queue is parked, and costs the sender's turns nothing.
  # Otherwise the mail becomes the sender's dead letters.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Backoff, Deadline, Log}
  alias Caxton.Durable.{Journal, Outbox, OutboxItems, Posting, Roster}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Address, DeadLetter}
  alias Caxton.Platform.Registry.{Entry, Names, Sleepers, Subscribers}

  # Only the store can say that a parked receiver has been erased. It is asked less and less often.
  @recheck_backoff {1_000, 60_000}

  @doc "Whether the receiver runs. One that is asleep is woken, and counts as running at once."
  @spec running?(Journal.t(), String.t()) :: boolean()
  def running?(journal, receiver) do
    targets = Address.resolve(Config.get(journal.store), journal.entry, [receiver], 0)
    match?([{:ok, _entry, nil}], targets)
  end

  @doc "Parks or gives up each of these receivers, which the caller has taken from the outbox."
  @spec sort(Journal.t(), [String.t()]) :: Journal.t()
  def sort(journal, []), do: journal

  def sort(journal, receivers) do
    case Roster.statuses(journal.store, entry(journal.entry, :tenant), receivers) do
      {:ok, statuses} -> Enum.reduce(receivers, journal, &sort_one(&2, &1, statuses[&1]))
      {:error, _try_later} -> OutboxItems.set_aside(journal, receivers, :busy)
    end
  end

  @doc "Sorts the parked receivers anew, if it is time to."
  @spec recheck(Journal.t()) :: Journal.t()
  def recheck(%Journal{outbox: %Outbox{parked: []}} = journal),
    do: put_in(journal.outbox.rechecks, {0, nil})

  def recheck(%Journal{outbox: %Outbox{rechecks: {count, due}} = outbox} = journal) do
    next = {count + 1, Deadline.new(Backoff.delay(count + 1, @recheck_backoff))}

    cond do
      due == nil ->
        put_in(journal.outbox.rechecks, next)

      Deadline.passed?(due) ->
        sort(%{journal | outbox: %{outbox | parked: [], rechecks: next}}, outbox.parked)

      true ->
        journal
    end
  end

  # The receiver may have started while its status was being read.
  defp sort_one(journal, receiver, status) do
    if status in [:away, :stopped] or running?(journal, receiver) or awaited?(journal, receiver) do
      OutboxItems.set_aside(journal, [receiver], :parked)
    else
      case OutboxItems.read(journal, Outbox.numbers(journal.outbox, receiver)) do
        {:ok, items} -> give_up(journal, receiver, status, items)
        {:error, _try_later} -> OutboxItems.set_aside(journal, [receiver], :busy)
      end
    end
  end

  # A kind's new agent that a quota or an outage keeps from starting may start later.
  defp awaited?(%Journal{entry: from} = journal, receiver) do
    case Sleepers.kind_of(Config.get(journal.store), receiver) do
      %{spec: %{entry: to}} ->
        Entry.sees?(from, to) and match?({:ok, _}, Names.validate(receiver))

      nil ->
        false
    end
  end

  defp give_up(journal, receiver, status, items_by_number) do
    items = items_by_number |> Map.values() |> Enum.sort_by(& &1.number)

    if Enum.any?(items, & &1.topic) do
      Subscribers.forget_here(Config.get(journal.store), receiver)
    end

    why = if status == :ended, do: "has stopped itself", else: "does not exist"
    text = "#{inspect(receiver)} #{why}, so #{length(items)} messages to it are dead letters"
    Log.agent(:warning, Journal.name(journal), text)

    journal = update_in(journal.outbox, &Outbox.drop(&1, receiver))

    items
    |> Enum.reduce(journal, &keep(&2, OutboxItems.message(&1, receiver), status))
    |> OutboxItems.remove_receivers(Enum.map(items, &{&1, receiver}))
  end

  # An agent that ends itself may have very many senders. None is at fault, so none gets a failure.
  defp keep(journal, message, :ended) do
    error = record(journal, message, :noproc, "the receiver has stopped itself")
    Posting.keep_unsent(journal, message, error)
  end

  defp keep(journal, message, :unknown) do
    error = record(journal, message, :unknown_receiver, nil)
    journal |> Posting.bounce(message, error) |> Posting.keep_unsent(message, error)
  end

  defp record(journal, message, reason, detail),
    do: DeadLetter.record(Config.get(journal.store), message, message.receiver, reason, detail)
end

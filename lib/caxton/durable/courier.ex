defmodule Caxton.Durable.Courier do
  @moduledoc false
  # Delivers a durable agent's outbox, in the agent's own process.
  #
  # It goes in waves. A wave gives each of many receivers its first message at once, so that their
  # writes share the store's syncs, and each receiver's messages keep their order.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Bounded, Deadline, Log}
  alias Caxton.Durable.{AbsentReceivers, Journal, Outbox, OutboxItems, Posting}
  alias Caxton.Message.Guest
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Address, Router, SharedContent}
  alias Caxton.Platform.Registry.Entry

  @wave 250
  # The milliseconds for which a backlog may keep the agent from other things.
  @backlog_round 100
  # A turn's reply waits this long at most for the rest of its mail.
  @before_reply 1_000

  @doc "Sends a turn's mail: what it added to the outbox, and the deliveries that bypass that."
  @spec after_turn(Journal.t(), [Posting.delivery()]) :: Journal.t()
  def after_turn(journal, deliveries) do
    journal = journal |> send_fresh(Deadline.new(@before_reply)) |> move_out_of_head()
    journal = store_dead_letters(journal)
    platform = Config.get(journal.store)

    for [{_target, message, role} | _] = same_message <- Enum.chunk_by(deliveries, &message_id/1) do
      targets = for {target, _message, _role} <- same_message, do: target
      Router.deliver_or_report(platform, journal.entry, targets, message, role)
    end

    send_fresh(journal, :infinity)
  end

  @doc "Tries again the receivers that had to wait, and sends for a short while."
  @spec send_backlog(Journal.t()) :: Journal.t()
  def send_backlog(%Journal{outbox: %Outbox{count: 0}} = journal), do: journal

  def send_backlog(%Journal{outbox: outbox} = journal) do
    {back, parked} = Enum.split_with(outbox.parked, &AbsentReceivers.running?(journal, &1))
    outbox = Outbox.make_ready(%{outbox | busy: [], parked: parked}, outbox.busy ++ back)

    %{journal | outbox: outbox}
    |> AbsentReceivers.recheck()
    |> send_until(Deadline.new(@backlog_round))
  end

  @doc "Returns the milliseconds after which `send_backlog/1` has something to do, or nil."
  @spec next_round(Outbox.t()) :: non_neg_integer() | nil
  def next_round(%Outbox{count: 0}), do: nil

  def next_round(outbox) do
    cond do
      not :queue.is_empty(outbox.ready) -> 10
      outbox.busy != [] -> 250
      # Looking each name up costs no store call, but there may be very many.
      true -> max(250, div(map_size(outbox.queues), 20))
    end
  end

  defp message_id({_target, message, _role}), do: message.id

  # `info` counts a dead letter at once, so whoever then reads the store must find it.
  defp store_dead_letters(%Journal{events: []} = journal), do: journal

  defp store_dead_letters(journal) do
    case Journal.sync(journal) do
      {:ok, journal} -> journal
      {:error, _the_next_commit_tries_again} -> journal
    end
  end

  # The turn that has left much mail waiting pays for copying it, and not the turn after it.
  defp move_out_of_head(journal) do
    case Journal.lighten(journal) do
      {:ok, journal} -> journal
      {:error, _the_next_commit_tries_again} -> journal
    end
  end

  # Makes as many deliveries as the turn has added, so that an outbox grows only while its
  # receivers hold it up.
  defp send_fresh(%Journal{outbox: %Outbox{fresh: 0}} = journal, _deadline), do: journal

  defp send_fresh(journal, deadline) do
    if Deadline.passed?(deadline) do
      journal
    else
      case send_wave(journal) do
        {:sent, count, journal} ->
          send_fresh(update_in(journal.outbox.fresh, &max(&1 - count, 0)), deadline)

        {:done, journal} ->
          put_in(journal.outbox.fresh, 0)
      end
    end
  end

  defp send_until(journal, deadline) do
    case send_wave(journal) do
      {:sent, _count, journal} ->
        if Deadline.passed?(deadline), do: journal, else: send_until(journal, deadline)

      {:done, journal} ->
        journal
    end
  end

  # An item must be committed before it is sent, or a crash could give its number out again.
  defp send_wave(%Journal{head: head, written: written} = journal)
       when head.sent > written.sent do
    case Journal.sync(journal) do
      {:ok, journal} -> send_wave(journal)
      {:error, _try_later} -> stall(journal)
    end
  end

  defp send_wave(journal) do
    case Outbox.take_ready(journal.outbox, @wave) do
      {[], _outbox} -> {:done, journal}
      {receivers, outbox} -> send_to(%{journal | outbox: outbox}, receivers)
    end
  end

  defp send_to(journal, receivers) do
    {running, absent} = Enum.split_with(receivers, &AbsentReceivers.running?(journal, &1))

    case send_first_items(journal, running) do
      {:ok, journal} -> {:sent, length(running), AbsentReceivers.sort(journal, absent)}
      {:stalled, journal} -> stall(OutboxItems.set_aside(journal, absent, :busy))
    end
  end

  # When the store fails or hangs, the next wave would do no better.
  defp stall(journal), do: {:done, update_in(journal.outbox, &Outbox.set_all_aside/1)}

  defp send_first_items(journal, []), do: {:ok, journal}

  defp send_first_items(journal, receivers) do
    numbers = Enum.map(receivers, &Outbox.first(journal.outbox, &1))

    case OutboxItems.read(journal, Enum.uniq(numbers)) do
      {:ok, items} ->
        attempts = Enum.zip_with(receivers, numbers, &{&1, items[&2]})
        results = attempt_all(journal, attempts)
        journal = settle(journal, Enum.zip(attempts, results))
        timed_out? = Enum.any?(results, &match?({:later, %{reason: :timeout}}, &1))
        if timed_out?, do: {:stalled, journal}, else: {:ok, journal}

      {:error, _try_later} ->
        {:stalled, OutboxItems.set_aside(journal, receivers, :busy)}
    end
  end

  defp attempt_all(journal, attempts) do
    # Each process gets only what it needs, since the journal can be large.
    sender = %{store: journal.store, entry: journal.entry, stream: journal.head.stream}
    slim = for {receiver, item} <- attempts, do: {receiver, item && %{item | receivers: []}}
    sender = Map.put(sender, :shared, share_contents(sender, slim))
    largest = Enum.max([0 | for({_receiver, %{wire: wire}} <- slim, do: byte_size(wire))])

    slim
    |> Enum.chunk_every(SharedContent.wave(largest))
    |> Enum.flat_map(&attempt_at_once(sender, &1))
  end

  defp attempt_at_once(sender, [one]), do: [attempt(sender, one)]

  defp attempt_at_once(sender, many) do
    for {:ok, result} <- Bounded.map(many, &attempt(sender, &1), :infinity), do: result
  end

  # Returns the shared content of each item that goes to several receivers, by the item's number.
  defp share_contents(_sender, [_only_attempt]), do: %{}

  defp share_contents(sender, attempts) do
    found = for {receiver, %Outbox.Item{} = item} <- attempts, do: {receiver, item}

    for {number, [{_receiver, item}, _ | _] = same} <- Enum.group_by(found, &item_number/1),
        into: %{} do
      receivers = for {receiver, _item} <- same, do: receiver
      targets = Address.resolve(Config.get(sender.store), sender.entry, receivers, :leave_asleep)
      {number, SharedContent.new(sender.entry, Guest.decode(item.wire), targets)}
    end
  end

  defp item_number({_receiver, item}), do: item.number

  defp attempt(%{entry: entry(name: name)}, {receiver, nil}) do
    Log.agent(:error, name, "the store has lost a message of its outbox to #{inspect(receiver)}")
  end

  defp attempt(sender, {receiver, item}) do
    platform = Config.get(sender.store)
    message = Guest.decode(item.wire)
    own? = item.kind == :sent and message.sender != "ams"
    from = if own?, do: sender.entry, else: Entry.system("ams")
    role = if item.kind == :redelivered_ask, do: :ask, else: :plain
    origin = {item.origin, sender.stream, item.number}
    opts = %{origin: origin, retries?: true, shared: sender.shared[item.number]}

    case Address.resolve(platform, sender.entry, [receiver]) do
      [{:ok, to, nil}] ->
        Router.deliver(platform, from, {:ok, to, item.topic}, message, role, opts)

      [_unknown_or_refused] ->
        {:later, nil}
    end
  end

  defp settle(journal, outcomes) do
    journal = Enum.reduce(outcomes, journal, &settle_queue/2)

    ended =
      for {{receiver, %Outbox.Item{} = item}, result} <- outcomes,
          not match?({:later, _error}, result),
          do: {item, receiver}

    OutboxItems.remove_receivers(journal, ended)
  end

  defp settle_queue({{receiver, _item}, {:later, _error}}, journal),
    do: OutboxItems.set_aside(journal, [receiver], :busy)

  defp settle_queue({{receiver, _item}, :ok}, journal),
    do: update_in(journal.outbox, &Outbox.pop(&1, receiver))

  defp settle_queue({{receiver, item}, {:error, error}}, journal) do
    text = "a message is a dead letter: #{Exception.message(error)}"
    Log.agent(:warning, Journal.name(journal), text)
    message = OutboxItems.message(item, receiver)

    update_in(journal.outbox, &Outbox.pop(&1, receiver))
    |> Posting.bounce(message, error)
    |> Posting.keep_unsent(message, error)
  end
end

defmodule Caxton.Durable.Redelivery do
  @moduledoc false
  # Gives dead letters another try, or discards them.

  alias Caxton.Agent.{Committed, Spec}
  alias Caxton.Durable.{Commit, DeadLetters, Journal, Outbox, OutboxItems, Parts}
  alias Caxton.Message.Guest

  @type error :: :not_found | :timer_in_use | Caxton.StoreError.t()

  # One write of the head carries this many messages, each of which may be large.
  @batch 16

  @doc """
  Puts messages into the outbox, from which they arrive exactly once, and sets timers anew.

  A message keeps its id and a timer its due time, so their tools get the same idempotency keys.

  Each batch is a commit of its own, so the caller must keep the returned journal after an error
  too. A timer that is in use stays a dead letter, and does not hold up the others.
  """
  @spec redeliver(Journal.t(), Spec.t(), Committed.t(), String.t() | :all) ::
          {:ok | {:error, error()}, Journal.t(), Committed.t()}
  def redeliver(journal, spec, committed, which) do
    case DeadLetters.select(journal, which) do
      {:ok, ids} ->
        context = %{spec: spec, in_use: timers_in_use(journal, committed)}
        redeliver_batches(Enum.chunk_every(ids, @batch), {:ok, journal, committed}, context)

      {:error, :not_found} ->
        {{:error, :not_found}, journal, committed}
    end
  end

  @spec discard(Journal.t(), String.t() | :all) :: {:ok, Journal.t()} | {:error, error()}
  def discard(journal, which) do
    with {:ok, ids} <- DeadLetters.select(journal, which) do
      Journal.sync(DeadLetters.remove(journal, ids))
    end
  end

  # Setting one of these again would lose a ring: the only one, or one that is being retried.
  defp timers_in_use(journal, committed) do
    retried = Commit.retried_timer(journal)

    for {name, {due, every}} <- committed.timers,
        every == nil or {:timer, name, due} in retried,
        do: name
  end

  defp redeliver_batches([], progress, _context), do: progress

  defp redeliver_batches([ids | rest], {result, journal, committed}, context) do
    case redeliver_batch(ids, journal, committed, context) do
      {:ok, journal, committed, [] = _left} ->
        redeliver_batches(rest, {result, journal, committed}, context)

      {:ok, journal, committed, _left} ->
        redeliver_batches(rest, {{:error, :timer_in_use}, journal, committed}, context)

      {:error, error} ->
        {{:error, error}, journal, committed}
    end
  end

  defp redeliver_batch(ids, journal, committed, context) do
    with {:ok, journal} <- Journal.lighten(journal),
         {:ok, subjects} <- DeadLetters.subjects(journal, ids) do
      {left, free} = Enum.split_with(Enum.zip(ids, subjects), &in_use?(&1, context))
      {ids, subjects} = Enum.unzip(free)

      journal = Enum.reduce(subjects, DeadLetters.remove(journal, ids), &post/2)
      committed = Enum.reduce(subjects, committed, &set_timer/2)
      parts = Parts.from_committed(committed, context.spec.capabilities)

      with {:ok, journal} <- Journal.write(journal, Map.merge(journal.values, parts)) do
        {:ok, journal, committed, left}
      end
    end
  end

  defp in_use?({_id, {:timer, name, _due}}, context), do: name in context.in_use
  defp in_use?(_message, _context), do: false

  defp post({:mail, wire, asked?}, journal) do
    kind = if asked?, do: :redelivered_ask, else: :redelivered
    item = %Outbox.Item{wire: wire, receivers: [Journal.name(journal)], kind: kind}
    OutboxItems.add(journal, item)
  end

  defp post({:unsent, wire}, journal) do
    OutboxItems.add(journal, %Outbox.Item{wire: wire, receivers: [Guest.decode(wire).receiver]})
  end

  defp post(_timer_or_lost, journal), do: journal

  # Several failed rings of one timer come to a single ring, as missed rings do.
  defp set_timer({:timer, name, due}, committed) do
    {_next, every} = Map.get(committed.timers, name, {due, nil})
    put_in(committed.timers[name], {due, every})
  end

  defp set_timer(_message_or_lost, committed), do: committed
end

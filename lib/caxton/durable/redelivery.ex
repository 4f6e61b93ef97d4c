defmodule Caxton.Durable.Redelivery do
  @moduledoc false
  # Gives dead letters another try, or discards them. Either is one write of the journal.

  alias Caxton.Agent.{Committed, Spec}
  alias Caxton.Durable.{DeadLetters, Journal, Outbox, OutboxItems, Parts}
  alias Caxton.Message.Guest
  alias Caxton.UntilError

  @type error :: :not_found | :timer_in_use | Caxton.StoreError.t()

  @doc """
  Puts messages into the outbox, from which they arrive exactly once, and sets timers anew.

  A message keeps its id and a timer its due time, so their tools get the same idempotency keys.
  """
  @spec redeliver(Journal.t(), Spec.t(), Committed.t(), String.t() | :all) ::
          {:ok, Journal.t(), Committed.t()} | {:error, error()}
  def redeliver(journal, spec, committed, which) do
    with {:ok, ids} <- DeadLetters.select(journal, which),
         {:ok, journal} <- Journal.lighten(journal),
         {:ok, subjects} <- DeadLetters.subjects(journal, ids),
         {:ok, timers} <- set_timers(committed.timers, subjects),
         committed = %{committed | timers: timers},
         journal = Enum.reduce(subjects, DeadLetters.remove(journal, ids), &post/2),
         values = Map.merge(journal.values, Parts.from_committed(committed, spec.capabilities)),
         {:ok, journal} <- Journal.write(journal, values) do
      {:ok, journal, committed}
    end
  end

  @spec discard(Journal.t(), String.t() | :all) :: {:ok, Journal.t()} | {:error, error()}
  def discard(journal, which) do
    with {:ok, ids} <- DeadLetters.select(journal, which) do
      Journal.sync(DeadLetters.remove(journal, ids))
    end
  end

  defp post({:mail, wire, asked?}, journal) do
    kind = if asked?, do: :redelivered_ask, else: :redelivered

    OutboxItems.add(journal, %Outbox.Item{
      wire: wire,
      receivers: [Journal.name(journal)],
      kind: kind
    })
  end

  defp post({:unsent, wire}, journal) do
    OutboxItems.add(journal, %Outbox.Item{wire: wire, receivers: [Guest.decode(wire).receiver]})
  end

  defp post({:timer, _name, _due}, journal), do: journal

  # Several failed rings of one timer come to a single ring, as missed rings do.
  defp set_timers(timers, subjects) do
    rings = for {:timer, name, due} <- subjects, into: %{}, do: {name, due}

    UntilError.reduce(rings, timers, fn {name, due}, timers ->
      case timers[name] do
        nil -> {:ok, Map.put(timers, name, {due, nil})}
        {_next, nil} -> {:error, :timer_in_use}
        {_next, every} -> {:ok, Map.put(timers, name, {due, every})}
      end
    end)
  end
end

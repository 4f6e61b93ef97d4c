defmodule Caxton.Durable.Upkeep do
  @moduledoc false
  # What a durable agent does for its journal between turns, and when it stops.

  alias Caxton.Durable.{Courier, DeadLetters, Journal, Roster, Sleep}
  alias Caxton.StoreError

  @interval 250

  @doc "Returns the milliseconds after which `compact/1` has something to do, or nil."
  @spec next_compaction(Journal.t()) :: non_neg_integer() | nil
  def next_compaction(journal) do
    untidy? =
      journal.dirty? or journal.trash != [] or journal.head.deferred != %{} or
        Journal.unused_programs(journal) != []

    expiry = DeadLetters.next_expiry(journal)
    until_expiry = expiry && max(expiry - System.system_time(:millisecond), @interval)
    delays = [if(untidy?, do: @interval), Courier.next_round(journal.outbox), until_expiry]
    delays |> Enum.reject(&is_nil/1) |> Enum.min(fn -> nil end)
  end

  @doc """
  Sends some of the outbox, and clears the store of what is done with.

  What fails is left for the next time. A busy agent's deferred writes wait, since its next turns
  will probably replace them.
  """
  @spec compact(Journal.t()) :: {:ok, Journal.t()} | :fenced
  def compact(journal) do
    journal = journal |> Courier.send_backlog() |> DeadLetters.expire()
    flush = if journal.active?, do: &Journal.lighten/1, else: &Journal.flush/1

    case run_steps(%{journal | active?: false}, [flush, &Journal.sync/1, &tidy/1]) do
      {{:error, %StoreError{reason: :fenced}}, _journal} -> :fenced
      {_result, journal} -> {:ok, journal}
    end
  end

  @doc """
  Records that the agent has stopped, so that it does not come back and gets no more publishes.

  Its next start runs the code that it gives, whatever was reloaded.
  """
  @spec close(Journal.t()) :: {:ok | {:error, StoreError.t()}, Journal.t()}
  def close(%Journal{head: head} = journal) do
    journal =
      journal
      |> Courier.send_backlog()
      |> Journal.update_head(status: closed_status(head.status), reloaded: nil, listed: nil)
      |> Journal.update_head(
        declared: if(head.code == head.declared, do: head.declared, else: "")
      )

    # The first write is the stop. If the rest fails, the agent's next recovery finishes it.
    with {:ok, journal} <- run_steps(journal, [&write_keeping_programs(&1, head)]) do
      journal = %{journal | trash: Sleep.reminders(journal) ++ journal.trash}

      {_result, journal} =
        run_steps(journal, [&Journal.flush/1, &delist/1, &Journal.sync/1, &tidy/1])

      {:ok, journal}
    end
  end

  defp closed_status(status) when status in [:ending, :ended], do: :ended
  defp closed_status(:new), do: :new
  defp closed_status(_status), do: :stopped

  # The stored start options name their program until they are deleted.
  defp write_keeping_programs(journal, old_head) do
    Journal.sync(Journal.update_head(journal, listed: old_head.listed))
  end

  defp delist(journal) do
    with :ok <- Roster.delist(journal.store, Journal.name(journal)) do
      {:ok, Journal.update_head(journal, listed: nil)}
    end
  end

  defp tidy(journal), do: Journal.release_programs(Journal.empty_trash(journal))

  # Returns the journal as far as it got.
  defp run_steps(journal, []), do: {:ok, journal}

  defp run_steps(journal, [step | rest]) do
    case step.(journal) do
      {:ok, journal} -> run_steps(journal, rest)
      {:error, error} -> {{:error, error}, journal}
    end
  end
end

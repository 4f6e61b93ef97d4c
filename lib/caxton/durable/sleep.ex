defmodule Caxton.Durable.Sleep do
  @moduledoc false
  # What a durable agent stores when it falls asleep, and what can be read of it while it sleeps.

  alias Caxton.{Store, StoreError}
  alias Caxton.Agent.Committed
  alias Caxton.Durable.{Deferred, Head, Journal, Keys, Owner, Parts, Records, Reminders, Tasks}
  alias Caxton.Store.Binaries

  @doc """
  Records that the agent has no mail and nothing to do before `due`. Returns its reminder, if any.

  The agent's process must accept no more mail, even after an error, because the write may have
  happened and the next one to wake it would then not look into its inbox.
  """
  @spec fall(Journal.t(), integer() | nil) :: Store.result(Store.key() | nil)
  def fall(%Journal{store: store, head: head} = journal, due) do
    reminder = due && Keys.due(due, head.epoch, Journal.name(journal))

    with {:ok, journal} <- Journal.flush(journal),
         :ok <- Reminders.put(store, List.wrap(reminder)),
         asleep = Journal.update_head(journal, slept: head.epoch, reminder: reminder),
         {:ok, asleep} <- Journal.sync(asleep),
         :ok <- Binaries.delete(store, (reminders(journal) -- [reminder]) ++ asleep.trash) do
      {:ok, reminder}
    end
  end

  @doc "Returns the keys that would have this agent woken."
  @spec reminders(Journal.t()) :: [Store.key()]
  def reminders(journal), do: Head.reminders(journal.head, Journal.name(journal))

  @doc "Deletes a reminder that has done its work, unless the agent still needs it."
  @spec settle(Journal.t(), Store.key()) :: :ok | {:error, StoreError.t()}
  def settle(%Journal{store: store, head: head} = journal, key) do
    name = Journal.name(journal)

    if key == Keys.awake(head.epoch, name) do
      :ok
    else
      with :ok <- Owner.check(store, name, head.epoch), do: Binaries.delete(store, [key])
    end
  end

  @doc "Reads what an agent with no process has committed. Returns nil unless it is to run again."
  @spec peek(Store.name(), String.t()) ::
          Store.result(
            %{committed: Committed.t(), tenant: String.t() | nil, dead_letters: non_neg_integer()}
            | nil
          )
  def peek(store, name) do
    case Records.read(store, Keys.journal(name)) do
      {:ok, %{format: 2, value: %{"status" => "running"} = value}} ->
        read(store, name, Head.from_data(value))

      {:ok, _absent_or_stopped} ->
        {:ok, nil}

      {:error, error} ->
        {:error, error}
    end
  end

  defp read(store, name, head) do
    with {:ok, values} <- Parts.load(store, head),
         {:ok, keys} <- Deferred.list(head.deferred, store, Keys.work(name)),
         {:ok, tasks} <- Tasks.load(store, name, head, keys) do
      {_groups, offered} = values["groups"]

      {:ok,
       %{
         committed: %{Parts.to_committed(values, offered) | tasks: tasks},
         tenant: head.tenant,
         dead_letters: Enum.count(keys, &String.starts_with?(&1, Keys.dead_letter(name, "")))
       }}
    end
  end
end

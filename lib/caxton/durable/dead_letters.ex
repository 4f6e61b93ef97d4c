defmodule Caxton.Durable.DeadLetters do
  @moduledoc false
  # The messages and timers that a durable agent has failed at for good, and the messages that it
  # could not deliver. Each has a key of its own, whose id begins with the time of its failure.

  alias Caxton.{DeliveryError, RuntimeError, Store}
  alias Caxton.Codec.Bytes
  alias Caxton.Durable.{Deferred, Head, Journal, Keys, Records}
  alias Caxton.Message.Guest

  @typedoc "`:unsent` is a message of the agent's own, whose `receiver` never got it."
  @type subject ::
          {:mail, wire :: binary(), asked? :: boolean()}
          | {:timer, name :: String.t(), due :: integer()}
          | {:unsent, wire :: binary()}

  @doc "Keeps a dead letter from the next write of the head on, and drops the oldest if need be."
  @spec keep(Journal.t(), subject(), Exception.t(), pos_integer()) :: Journal.t()
  def keep(journal, subject, error, attempts) do
    number = journal.head.buried + 1
    id = "#{pad(now(), 13)}-#{pad(number, 6)}"
    data = %{subject: subject_to_data(subject), error: error_to_data(error), attempts: attempts}

    journal =
      journal
      |> Journal.update_head(buried: number)
      |> Journal.put(key(journal, id), data)
      |> add_event(:kept, %{id: id, error: error})

    drop_excess(%{journal | dead_letters: journal.dead_letters ++ [id]})
  end

  @doc "Drops the dead letters that are past their age, or beyond a bound that has been lowered."
  @spec expire(Journal.t()) :: Journal.t()
  def expire(journal) do
    oldest_kept = now() - journal.dead_letter_limits.max_age
    {expired, kept} = Enum.split_while(journal.dead_letters, &(failed_at(&1) <= oldest_kept))
    %{journal | dead_letters: kept} |> drop(expired, :too_old) |> drop_excess()
  end

  @doc "Returns the Unix milliseconds from which `expire/1` has something to drop, or nil."
  @spec next_expiry(Journal.t()) :: integer() | nil
  def next_expiry(%Journal{dead_letters: []}), do: nil

  def next_expiry(%Journal{dead_letters: [oldest | _]} = journal) do
    if excess(journal) > 0 do
      now()
    else
      failed_at(oldest) + journal.dead_letter_limits.max_age
    end
  end

  @doc "Returns all the ids, or the given one if the agent has it."
  @spec select(Journal.t(), String.t() | :all) :: {:ok, [String.t()]} | {:error, :not_found}
  def select(journal, :all), do: {:ok, journal.dead_letters}

  def select(journal, id) do
    if id in journal.dead_letters, do: {:ok, [id]}, else: {:error, :not_found}
  end

  @doc "Removes dead letters with the next write of the head, and emits no event."
  @spec remove(Journal.t(), [String.t()]) :: Journal.t()
  def remove(journal, ids) do
    journal = Enum.reduce(ids, journal, &Journal.delete(&2, key(journal, &1)))
    %{journal | dead_letters: journal.dead_letters -- ids}
  end

  @doc "Returns what each dead letter is of, or nil for one that the store has lost."
  @spec subjects(Journal.t(), [String.t()]) :: Store.result([subject() | nil])
  def subjects(journal, ids) do
    with {:ok, found} <- Journal.read(journal, Enum.map(ids, &key(journal, &1))) do
      {:ok, for(data <- found, do: if(data, do: subject_from_data(data["subject"])))}
    end
  end

  @doc """
  Reads an agent's dead letters from the store, the oldest first. The agent need not be running.

  It returns nil if no agent is stored under the name. `after` is an id, or "" for the start.
  """
  @spec list(Store.name(), String.t(), %{after: String.t(), limit: pos_integer()}) ::
          Store.result([Caxton.Agent.dead_letter()] | nil)
  def list(store, name, opts) do
    # The head is read first, so a dead letter that leaves it meanwhile is found under its own key.
    case Records.read(store, Keys.journal(name)) do
      {:ok, %{format: 2, value: head}} -> list(store, name, Head.from_data(head).deferred, opts)
      {:ok, %{format: 1}} -> {:ok, []}
      absent_or_error -> absent_or_error
    end
  end

  defp list(store, name, deferred, opts) do
    prefix = Keys.dead_letter(name, "")

    with {:ok, all_keys} <- Deferred.list(deferred, store, prefix) do
      all_keys
      |> Enum.map(&String.replace_prefix(&1, prefix, ""))
      |> Enum.drop_while(&(&1 <= opts.after))
      |> Enum.take(opts.limit)
      |> read_page(store, name, deferred)
    end
  end

  # A dead letter is nil if it has been removed since it was listed.
  defp read_page(ids, store, name, deferred) do
    keys = Enum.map(ids, &Keys.dead_letter(name, &1))

    with {:ok, found} <- Deferred.read(deferred, store, keys) do
      {:ok, for({id, data} <- Enum.zip(ids, found), data != nil, do: describe(id, data))}
    end
  end

  defp describe(id, data) do
    {message, timer} =
      case subject_from_data(data["subject"]) do
        {:mail, wire, _asked?} -> {Guest.decode(wire), nil}
        {:unsent, wire} -> {Guest.decode(wire), nil}
        {:timer, name, _due} -> {nil, name}
      end

    %{
      id: id,
      message: message,
      timer: timer,
      error: error_from_data(data["error"]),
      attempts: data["attempts"],
      failed_at: DateTime.from_unix!(failed_at(id), :millisecond)
    }
  end

  defp drop_excess(journal) do
    {oldest, kept} = Enum.split(journal.dead_letters, excess(journal))
    drop(%{journal | dead_letters: kept}, oldest, :too_many)
  end

  defp excess(journal), do: max(length(journal.dead_letters) - journal.dead_letter_limits.max, 0)

  defp drop(journal, ids, reason) do
    Enum.reduce(ids, journal, fn id, journal ->
      journal
      |> Journal.delete(key(journal, id))
      |> add_event(:dropped, %{id: id, reason: reason})
    end)
  end

  defp add_event(journal, event, metadata),
    do: %{journal | events: [{event, metadata} | journal.events]}

  defp key(journal, id), do: Keys.dead_letter(Journal.name(journal), id)
  defp now, do: System.system_time(:millisecond)
  defp pad(number, digits), do: String.pad_leading(Integer.to_string(number), digits, "0")
  defp failed_at(<<milliseconds::binary-13, _::binary>>), do: String.to_integer(milliseconds)

  defp subject_to_data({:mail, wire, asked?}), do: ["mail", %Bytes{data: wire}, asked?]
  defp subject_to_data({:timer, name, due}), do: ["timer", name, due]
  defp subject_to_data({:unsent, wire}), do: ["unsent", %Bytes{data: wire}]

  defp subject_from_data(["mail", %Bytes{data: wire}, asked?]), do: {:mail, wire, asked?}
  defp subject_from_data(["timer", name, due]), do: {:timer, name, due}
  defp subject_from_data(["unsent", %Bytes{data: wire}]), do: {:unsent, wire}

  defp error_to_data(%DeliveryError{} = error), do: Map.take(error, [:reason, :receiver, :detail])

  defp error_to_data(%RuntimeError{} = error),
    do: Map.take(error, [:kind, :message, :stack, :logs, :retry?])

  defp error_to_data(error),
    do: error_to_data(%RuntimeError{kind: :trap, message: Exception.message(error)})

  # The atoms are this library's own, so their number is bounded.
  defp error_from_data(%{"reason" => reason} = data) do
    %DeliveryError{
      reason: String.to_atom(reason),
      receiver: data["receiver"],
      detail: data["detail"]
    }
  end

  defp error_from_data(%{"kind" => kind} = data) do
    %RuntimeError{
      kind: String.to_atom(kind),
      message: data["message"],
      stack: data["stack"],
      logs: data["logs"],
      retry?: data["retry?"]
    }
  end
end

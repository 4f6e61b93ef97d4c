defmodule Caxton.Durable.Reminders do
  @moduledoc false
  # The keys by which agents that can sleep are found when they have work, without a scan of them all.
  #
  # An agent has an `awake` key for as long as it may accept mail, so it is found after a crash. One
  # that sleeps has a `due` key for its first timer or task. Each key has the epoch of the process
  # that wrote it, so no process deletes the key of a later one by mistake.

  alias Caxton.{Store, StoreError, UntilError}
  alias Caxton.Durable.{Keys, Records}
  alias Caxton.Store.Binaries

  @page 500
  # A search stops after about so many keys, and the next one finds the rest.
  @most 50_000

  @type wanted :: (Store.key() -> boolean())

  @spec put(Store.name(), [Store.key()]) :: :ok | {:error, StoreError.t()}
  def put(_store, []), do: :ok
  def put(store, keys), do: Binaries.put(store, for(key <- keys, do: {key, Records.pack(true)}))

  @doc "Returns the wanted `awake` keys."
  @spec awake(Store.name(), wanted()) :: Store.result([Store.key()])
  def awake(store, wanted?), do: all_pages(store, Keys.awake(), nil, wanted?, [])

  @doc """
  Returns the wanted `due` keys up to a time.

  A store lists by prefix, and in no promised order. So where a prefix has more than a page of keys,
  this looks at each of its next digits that is not past the time.
  """
  @spec due(Store.name(), integer(), wanted()) :: Store.result([Store.key()])
  def due(store, time, wanted?) do
    search(store, Keys.due(), Keys.due(time), &(Keys.due_time(&1) <= time and wanted?.(&1)), [])
  end

  @doc "Whether a search that found these keys may have left some out."
  @spec cut_short?([Store.key()]) :: boolean()
  def cut_short?(keys), do: length(keys) >= @most

  defp search(store, prefix, last, wanted?, found) do
    cond do
      cut_short?(found) ->
        {:ok, found}

      prefix == last or not String.starts_with?(last, prefix) ->
        all_pages(store, prefix, nil, wanted?, found)

      true ->
        case Binaries.list(store, prefix, nil, @page) do
          {:ok, {keys, nil}} -> {:ok, Enum.filter(keys, wanted?) ++ found}
          {:ok, _first_page} -> search_digits(store, prefix, last, wanted?, found)
          {:error, error} -> {:error, error}
        end
    end
  end

  defp search_digits(store, prefix, last, wanted?, found) do
    prefixes =
      for <<digit <- "0123456789ABCDEF">>, prefix <> <<digit>> <= last, do: prefix <> <<digit>>

    UntilError.reduce(prefixes, found, &search(store, &1, last, wanted?, &2))
  end

  defp all_pages(store, prefix, cursor, wanted?, found) do
    with {:ok, {keys, next}} <- Binaries.list(store, prefix, cursor, @page) do
      found = Enum.filter(keys, wanted?) ++ found

      if next == nil or cut_short?(found),
        do: {:ok, found},
        else: all_pages(store, prefix, next, wanted?, found)
    end
  end
end

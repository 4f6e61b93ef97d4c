defmodule Caxton.Durable.OutboxItems do
  @moduledoc false
  # Keeps the stored items of a journal's outbox in step with the outbox's index in memory.

  alias Caxton.{Message, Store}
  alias Caxton.Durable.{Journal, Keys, Outbox}
  alias Caxton.Message.Guest
  alias Caxton.Platform.Delivery.Router

  @doc "Gives an item the next number and adds it, whatever the outbox's limits."
  @spec add(Journal.t(), Outbox.Item.t()) :: Journal.t()
  def add(journal, item) do
    item = %{item | number: journal.head.sent + 1, origin: Journal.name(journal)}

    %{journal | outbox: Outbox.add(journal.outbox, item)}
    |> Journal.update_head(sent: item.number)
    |> put(item)
  end

  @doc "Returns the items by their numbers. One that the store has lost is left out."
  @spec read(Journal.t(), [pos_integer()]) :: Store.result(%{pos_integer() => Outbox.Item.t()})
  def read(journal, numbers) do
    with {:ok, found} <- Journal.read(journal, Enum.map(numbers, &key(journal, &1))) do
      items = for data <- found, data != nil, do: Outbox.item_from_data(data)
      {:ok, Map.new(items, &{&1.number, &1})}
    end
  end

  @doc "Returns an item's message, addressed to one of its receivers."
  @spec message(Outbox.Item.t(), String.t()) :: Message.t()
  def message(item, receiver), do: Router.address(Guest.decode(item.wire), receiver, item.topic)

  @spec set_aside(Journal.t(), [String.t()], :busy | :parked) :: Journal.t()
  def set_aside(journal, receivers, why),
    do: update_in(journal.outbox, &Outbox.set_aside(&1, receivers, why))

  @doc "Takes each receiver off its item, and deletes the items that have none left."
  @spec remove_receivers(Journal.t(), [{Outbox.Item.t(), String.t()}]) :: Journal.t()
  def remove_receivers(journal, pairs) do
    pairs
    |> Enum.group_by(fn {item, _receiver} -> item.number end)
    |> Enum.reduce(journal, fn {_number, [{item, _receiver} | _] = same_item}, journal ->
      case item.receivers -- for({_item, receiver} <- same_item, do: receiver) do
        [] -> delete(journal, item)
        left -> put(journal, %{item | receivers: left})
      end
    end)
  end

  defp put(journal, item),
    do: Journal.put(journal, key(journal, item.number), Outbox.item_to_data(item))

  # Most items are delivered before they have been copied out of the head, and leave nothing.
  defp delete(journal, item) do
    journal = update_in(journal.outbox, &Outbox.free(&1, item))

    if item.number > journal.copied_through do
      Journal.cancel(journal, key(journal, item.number))
    else
      Journal.delete(journal, key(journal, item.number))
    end
  end

  defp key(journal, number), do: Keys.outbox(Journal.name(journal), number)
end

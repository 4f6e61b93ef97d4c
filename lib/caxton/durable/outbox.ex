defmodule Caxton.Durable.Outbox do
  @moduledoc false
  # The index of a durable agent's unsent mail, with a queue for each receiver. It is pure.
  #
  # The messages themselves are in the store. A receiver that must wait holds up only its own queue.

  alias Caxton.Codec.Bytes

  defmodule Item do
    @moduledoc false
    # One stored message, and those who have yet to accept it.

    defstruct [:number, :origin, :wire, :topic, receivers: [], kind: :sent]

    @typedoc """
    A receiver knows a repeat by `origin`, which is the sender's name, and by `number`. A redelivered
    message has passed its receiver's policy before.
    """
    @type t :: %__MODULE__{
            number: pos_integer() | nil,
            origin: String.t() | nil,
            wire: binary(),
            topic: String.t() | nil,
            receivers: [String.t()],
            kind: :sent | :redelivered | :redelivered_ask
          }
  end

  defstruct queues: %{},
            ready: :queue.new(),
            busy: [],
            parked: [],
            count: 0,
            bytes: 0,
            fresh: 0,
            rechecks: {0, nil}

  @type queue :: %{
          items: :queue.queue({number :: pos_integer(), bytes :: non_neg_integer()}),
          count: pos_integer(),
          bytes: non_neg_integer()
        }

  @typedoc """
  Each receiver is in one of three lists. A `ready` one is to be tried now, a `busy` one has refused
  for the moment, and a `parked` one is not running.

  `count` is the number of deliveries that wait, and `bytes` the size of their messages. `fresh`
  counts those that the last turn added. `rechecks` has how often the store has been asked about the
  parked receivers, and when to ask again.
  """
  @type t :: %__MODULE__{
          queues: %{String.t() => queue()},
          ready: :queue.queue(String.t()),
          busy: [String.t()],
          parked: [String.t()],
          count: non_neg_integer(),
          bytes: non_neg_integer(),
          fresh: non_neg_integer(),
          rechecks: {non_neg_integer(), integer() | nil}
        }

  @kinds Map.new(~w(sent redelivered redelivered_ask)a, &{Atom.to_string(&1), &1})

  @spec add(t(), Item.t()) :: t()
  def add(outbox, %Item{number: number, wire: wire, receivers: receivers}) do
    outbox = %{
      outbox
      | count: outbox.count + length(receivers),
        bytes: outbox.bytes + byte_size(wire)
    }

    Enum.reduce(receivers, outbox, &enqueue(&2, &1, number, byte_size(wire)))
  end

  @doc "Returns how many messages wait for a receiver, and their bytes."
  @spec waiting(t(), String.t()) :: {non_neg_integer(), non_neg_integer()}
  def waiting(outbox, receiver) do
    case outbox.queues do
      %{^receiver => queue} -> {queue.count, queue.bytes}
      %{} -> {0, 0}
    end
  end

  @doc "Takes up to `limit` ready receivers. The caller must give each to `pop/2` or `set_aside/3`."
  @spec take_ready(t(), pos_integer()) :: {[String.t()], t()}
  def take_ready(outbox, limit), do: take_ready(outbox, limit, [])

  @doc "Returns the number of the first message for a receiver."
  @spec first(t(), String.t()) :: pos_integer()
  def first(outbox, receiver) do
    {number, _bytes} = :queue.get(outbox.queues[receiver].items)
    number
  end

  @doc "Returns the numbers of all the messages for a receiver."
  @spec numbers(t(), String.t()) :: [pos_integer()]
  def numbers(outbox, receiver) do
    for {number, _bytes} <- :queue.to_list(outbox.queues[receiver].items), do: number
  end

  @doc "Removes a receiver's first message, and makes the receiver ready if it has more."
  @spec pop(t(), String.t()) :: t()
  def pop(outbox, receiver) do
    queue = outbox.queues[receiver]
    {{:value, {_number, bytes}}, items} = :queue.out(queue.items)
    outbox = %{outbox | count: outbox.count - 1}

    if queue.count == 1 do
      %{outbox | queues: Map.delete(outbox.queues, receiver)}
    else
      queue = %{items: items, count: queue.count - 1, bytes: queue.bytes - bytes}
      make_ready(put_in(outbox.queues[receiver], queue), [receiver])
    end
  end

  @doc "Removes all the messages of a receiver that is in none of the three lists."
  @spec drop(t(), String.t()) :: t()
  def drop(outbox, receiver) do
    {queue, queues} = Map.pop!(outbox.queues, receiver)
    %{outbox | queues: queues, count: outbox.count - queue.count}
  end

  @doc "Notes that an item has no receiver left."
  @spec free(t(), Item.t()) :: t()
  def free(outbox, item), do: %{outbox | bytes: outbox.bytes - byte_size(item.wire)}

  @spec set_aside(t(), [String.t()], :busy | :parked) :: t()
  def set_aside(outbox, receivers, :busy), do: %{outbox | busy: receivers ++ outbox.busy}
  def set_aside(outbox, receivers, :parked), do: %{outbox | parked: receivers ++ outbox.parked}

  @doc "Makes every ready receiver wait for the next round."
  @spec set_all_aside(t()) :: t()
  def set_all_aside(outbox),
    do: set_aside(%{outbox | ready: :queue.new()}, :queue.to_list(outbox.ready), :busy)

  @spec make_ready(t(), [String.t()]) :: t()
  def make_ready(outbox, receivers),
    do: %{outbox | ready: Enum.reduce(receivers, outbox.ready, &:queue.in/2)}

  @spec item_to_data(Item.t()) :: list()
  def item_to_data(item) do
    [item.number, item.origin, %Bytes{data: item.wire}, item.receivers, item.topic, item.kind]
  end

  @spec item_from_data(list()) :: Item.t()
  def item_from_data([number, origin, %Bytes{data: wire}, receivers, topic, kind]) do
    %Item{
      number: number,
      origin: origin,
      wire: wire,
      receivers: receivers,
      topic: topic,
      kind: @kinds[kind]
    }
  end

  defp enqueue(outbox, receiver, number, bytes) do
    case outbox.queues do
      %{^receiver => queue} ->
        items = :queue.in({number, bytes}, queue.items)

        put_in(outbox.queues[receiver], %{
          items: items,
          count: queue.count + 1,
          bytes: queue.bytes + bytes
        })

      %{} ->
        queue = %{items: :queue.from_list([{number, bytes}]), count: 1, bytes: bytes}
        make_ready(put_in(outbox.queues[receiver], queue), [receiver])
    end
  end

  defp take_ready(outbox, 0, taken), do: {Enum.reverse(taken), outbox}

  defp take_ready(outbox, limit, taken) do
    case :queue.out(outbox.ready) do
      {{:value, receiver}, ready} ->
        take_ready(%{outbox | ready: ready}, limit - 1, [receiver | taken])

      {:empty, _ready} ->
        take_ready(outbox, 0, taken)
    end
  end
end

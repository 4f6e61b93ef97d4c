defmodule Caxton.Durable.Posting do
  @moduledoc false
  # Sorts the mail of a durable agent's turn, before that turn commits.
  #
  # Mail for durable agents, and for names that nobody holds just now, goes into the outbox. All
  # other mail is delivered once, straight after the commit.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{DeliveryError, Message, RuntimeError, UntilError}
  alias Caxton.Agent.Spec
  alias Caxton.Durable.{DeadLetters, Journal, Outbox, OutboxItems}
  alias Caxton.Message.{Complaint, Guest}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Address, DeadLetter, Outgoing, Router}
  alias Caxton.Platform.Registry.{Entry, Names}

  @mib 1024 * 1024
  @max_for_one %{count: 10_000, bytes: 64 * @mib}
  @max_for_all %{count: 500_000, bytes: 256 * @mib}
  # An item is written anew as its receivers accept it, so it must not have too many.
  @receivers_per_item 1_000

  @typedoc "A message that is not stored."
  @type delivery :: {Address.target(), Message.t(), Router.role()}

  @doc "Adds a turn's mail to the outbox, and returns the deliveries for all other receivers."
  @spec post(Journal.t(), Spec.t(), [Outgoing.t()]) ::
          {:ok, Journal.t(), [delivery()]} | {:error, RuntimeError.t()}
  def post(journal, _spec, []), do: {:ok, journal, []}

  def post(journal, spec, sends) do
    platform = Config.get(spec.platform)
    context = %{platform: platform, from: spec.entry, limits: limits(spec.caps, sends)}

    with {:ok, {posted, deliveries}} <-
           UntilError.reduce(sends, {journal, []}, &post_one(&1, &2, context)) do
      fresh = posted.outbox.count - journal.outbox.count
      {:ok, put_in(posted.outbox.fresh, fresh), Enum.reverse(deliveries)}
    end
  end

  @doc "Adds the `failure` from `ams` that tells the agent of a message which was not delivered."
  @spec bounce(Journal.t(), Message.t(), DeliveryError.t()) :: Journal.t()
  def bounce(journal, message, error) do
    if Complaint.allowed?(message) and DeadLetter.worth_reporting?(error) do
      failure = Message.reply(message, :failure, DeadLetter.explain(error))
      {:ok, wire} = encode(Router.stamp(failure, Entry.system("ams")))
      OutboxItems.add(journal, %Outbox.Item{wire: wire, receivers: [Journal.name(journal)]})
    else
      journal
    end
  end

  @doc "Keeps a message of the agent's own as a dead letter."
  @spec keep_unsent(Journal.t(), Message.t(), DeliveryError.t()) :: Journal.t()
  def keep_unsent(journal, message, error) do
    {:ok, wire} = encode(message)
    DeadLetters.keep(journal, {:unsent, wire}, error, 1)
  end

  # A lone `failure` has twice the room, so that a turn which found none can say so.
  defp limits(caps, sends) do
    factor = if match?([%Outgoing{message: %{performative: :failure}}], sends), do: 2, else: 1
    scale = &%{count: factor * &1.count, bytes: factor * max(&1.bytes, 8 * caps.max_output)}
    %{one: scale.(@max_for_one), all: scale.(@max_for_all)}
  end

  defp post_one(%Outgoing{role: role} = outgoing, {journal, deliveries}, context) do
    message = Router.stamp(outgoing.message, context.from)

    targets =
      Address.resolve_with_absent(context.platform, context.from, outgoing.to, :leave_asleep)

    by_way = Enum.group_by(targets, &way(&1, role, journal.outbox))
    [direct, nowhere, stored] = Enum.map([:direct, :nowhere, :outbox], &Map.get(by_way, &1, []))

    deliveries = Enum.reduce(direct, deliveries, &[{&1, message, role} | &2])
    journal = Enum.reduce(nowhere, journal, &bounce_unknown(&2, context, message, &1))
    by_topic = Enum.group_by(stored, &topic/1, &receiver/1)

    with {:ok, journal} <- UntilError.reduce(by_topic, journal, &store(&2, message, &1, context)) do
      {:ok, {journal, deliveries}}
    end
  end

  defp way(_target, :answer, _outbox), do: :direct

  # Mail may wait from when the receiver was absent, and later mail must not overtake it.
  defp way({:ok, entry(name: name) = entry, _topic}, _role, outbox) do
    {waiting, _bytes} = Outbox.waiting(outbox, name)
    if Entry.durable?(entry) or waiting > 0, do: :outbox, else: :direct
  end

  defp way({:absent, _name, _topic}, _role, _outbox), do: :outbox

  defp way({:unknown, name}, _role, _outbox) when is_binary(name) and byte_size(name) in 1..255 do
    if Names.anonymous?(name), do: :nowhere, else: :outbox
  end

  defp way({:unknown, _address}, _role, _outbox), do: :nowhere

  defp topic({:unknown, _name}), do: nil
  defp topic({_found, _receiver, topic}), do: topic

  defp receiver({:ok, entry(name: name), _topic}), do: name
  defp receiver({:absent, name, _topic}), do: name
  defp receiver({:unknown, name}), do: name

  defp bounce_unknown(journal, context, message, {:unknown, address}) do
    error = DeadLetter.record(context.platform, message, address, :unknown_receiver)
    bounce(journal, message, error)
  end

  defp store(journal, message, {topic, receivers}, context) do
    with {:ok, wire} <- encode(message) do
      {fitting, full} =
        Enum.split_with(Enum.uniq(receivers), &room_for?(journal, &1, wire, context))

      items =
        for chunk <- Enum.chunk_every(fitting, @receivers_per_item),
            do: %Outbox.Item{wire: wire, receivers: chunk, topic: topic}

      with {:ok, journal} <-
             UntilError.reduce(full, journal, &overflow(&2, message, &1, topic, context)) do
        UntilError.reduce(items, journal, &add_within(&2, &1, context.limits.all))
      end
    end
  end

  defp add_within(journal, item, limit) do
    %Journal{outbox: outbox} = journal = OutboxItems.add(journal, item)
    fits? = outbox.count <= limit.count and outbox.bytes <= limit.bytes
    if fits?, do: {:ok, journal}, else: no_room("")
  end

  defp room_for?(journal, receiver, wire, %{limits: %{one: limit}}) do
    {count, bytes} = Outbox.waiting(journal.outbox, receiver)
    count < limit.count and bytes + byte_size(wire) <= limit.bytes
  end

  # A subscriber that stays away must not stop a topic for all the others.
  defp overflow(journal, message, receiver, topic, context) do
    if topic != nil and Names.lookup(context.platform, receiver) == nil do
      message = Router.address(message, receiver, topic)
      error = DeadLetter.record(context.platform, message, receiver, :mailbox_full)
      {:ok, keep_unsent(journal, message, error)}
    else
      no_room(" to #{inspect(receiver)}")
    end
  end

  defp no_room(where) do
    message = "the agent's outbox has no room for this turn's mail#{where}"
    {:error, %RuntimeError{kind: :overloaded, message: message}}
  end

  defp encode(message), do: Guest.encode(message, 2 ** 62)
end

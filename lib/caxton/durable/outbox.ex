defmodule Caxton.Durable.Outbox do
  @moduledoc false
  # A durable agent's mail to other durable agents.
  #
  # Each message is stored with the turn that sent it, and is sent until it is accepted. Its receiver
  # knows a repeat by its number.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Deadline, Message, RuntimeError, StoreError, UntilError}
  alias Caxton.Agent.Spec
  alias Caxton.Codec.Bytes
  alias Caxton.Durable.Owner
  alias Caxton.Message.{Complaint, Guest}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Address, DeadLetter, Outgoing, Router}
  alias Caxton.Platform.Registry.{Entry, Names}

  defstruct [:stream, sent: 0, items: [], untried: 0]

  @typedoc "The message is encoded, since as a term it can take twenty times the room that is counted."
  @type item :: %{number: pos_integer(), sender: String.t(), receiver: String.t(), wire: binary()}

  @typedoc "`sent` is the last number given out, and `untried` counts the items of the last turn."
  @type t :: %__MODULE__{
          stream: String.t(),
          sent: non_neg_integer(),
          items: [item()],
          untried: non_neg_integer()
        }

  @typedoc "A message that is delivered once after the commit, and is not stored."
  @type delivery :: {Address.target(), Message.t(), Router.role()}

  @max_items 10_000
  @max_bytes 64 * 1024 * 1024
  # The milliseconds for which a backlog may keep the agent from other things.
  @longest_round 100

  @spec dump(t()) :: map()
  def dump(outbox) do
    items = for item <- outbox.items, do: [item.number, item.sender, %Bytes{data: item.wire}]
    %{stream: outbox.stream, sent: outbox.sent, letters: items}
  end

  @spec load(map()) :: t()
  def load(%{"stream" => stream, "sent" => sent, "letters" => items}) do
    items =
      for [number, sender, %Bytes{data: wire}] <- items do
        %{number: number, sender: sender, receiver: Guest.decode(wire).receiver, wire: wire}
      end

    %__MODULE__{stream: stream, sent: sent, items: items}
  end

  @doc """
  Adds a turn's mail for durable agents, and returns the deliveries for all other receivers.

  Topics and lists multiply what a guest wrote, so it stops at the first that has no room.
  """
  @spec add(t(), Spec.t(), [Outgoing.t()]) ::
          {:ok, t(), [delivery()]} | {:error, StoreError.t() | RuntimeError.t()}
  def add(outbox, _spec, []), do: {:ok, outbox, []}

  def add(outbox, spec, sends) do
    platform = Config.get(spec.platform)
    empty = %{sent: outbox.sent, items: [], deliveries: [], room: room(outbox, spec.caps, sends)}

    with {:ok, added} <- UntilError.reduce(sends, empty, &add_send(&2, platform, spec.entry, &1)) do
      items = outbox.items ++ Enum.reverse(added.items)
      outbox = %{outbox | sent: added.sent, items: items, untried: added.sent - outbox.sent}
      {:ok, outbox, Enum.reverse(added.deliveries)}
    end
  end

  @doc """
  Sends as many messages as the last turn added, and then more for a short while.

  A message that must wait holds up the later ones to the same receiver.
  """
  @spec deliver(t(), Config.t(), Entry.t()) :: t()
  def deliver(%__MODULE__{items: []} = outbox, _platform, _from), do: outbox

  def deliver(outbox, platform, from) do
    round = %{
      platform: platform,
      from: from,
      stream: outbox.stream,
      blocked: MapSet.new(),
      owed: outbox.untried,
      deadline: Deadline.new(@longest_round)
    }

    %{outbox | items: send_items(outbox.items, round), untried: 0}
  end

  # A lone `failure` has twice the room, so that a turn which found none can say so.
  defp room(outbox, caps, sends) do
    factor = if match?([%Outgoing{message: %{performative: :failure}}], sends), do: 2, else: 1
    used = outbox.items |> Enum.map(&byte_size(&1.wire)) |> Enum.sum()

    %{
      items: factor * @max_items - length(outbox.items),
      bytes: factor * max(@max_bytes, 8 * caps.max_output) - used
    }
  end

  defp add_send(added, platform, from, %Outgoing{to: addresses, message: message, role: role}) do
    message = Router.stamp(message, from)

    UntilError.reduce(Address.resolve(platform, from, addresses), added, fn target, added ->
      case route(platform, from, target, message, role) do
        {:store, message} -> add_item(added, entry(from, :name), message)
        :deliver -> {:ok, %{added | deliveries: [{target, message, role} | added.deliveries]}}
        :drop -> {:ok, added}
        {:error, error} -> {:error, error}
      end
    end)
  end

  defp route(_platform, _from, _target, _message, :answer), do: :deliver

  defp route(_platform, _from, {:ok, to, topic}, message, _role) do
    if Entry.durable?(to),
      do: {:store, Router.address(message, entry(to, :name), topic)},
      else: :deliver
  end

  defp route(platform, from, {:unknown, address}, message, _role) do
    case stored_agent?(platform, from, address) do
      {:ok, true} ->
        {:store, %{message | receiver: address}}

      {:ok, false} ->
        bounce(message, DeadLetter.record(platform, message, address, :unknown_receiver))

      {:error, error} ->
        {:error, error}
    end
  end

  defp add_item(%{room: room} = added, sender, message) do
    with {:ok, item} <- new_item(added.sent + 1, sender, message) do
      room = %{items: room.items - 1, bytes: room.bytes - byte_size(item.wire)}

      if room.items >= 0 and room.bytes >= 0 do
        {:ok, %{added | sent: item.number, items: [item | added.items], room: room}}
      else
        message = "the agent's outbox has no room for this turn's mail"
        {:error, %RuntimeError{kind: :overloaded, message: message}}
      end
    end
  end

  defp new_item(number, sender, message) do
    with {:ok, wire} <- Guest.encode(message, 2 ** 62) do
      {:ok, %{number: number, sender: sender, receiver: message.receiver, wire: wire}}
    end
  end

  # Whether the name is that of a durable agent of the sender's tenant, which is not running now.
  defp stored_agent?(platform, entry(tenant: tenant), name) do
    if is_binary(name) and byte_size(name) <= 255 and not Names.anonymous?(name) do
      with {:ok, owner} <- Owner.read(platform.name, name) do
        {:ok, match?(%{tenant: ^tenant}, owner)}
      end
    else
      {:ok, false}
    end
  end

  # The `failure` from `ams` goes through the outbox too, so that the sender gets it exactly once.
  defp bounce(message, error) do
    if Complaint.allowed?(message) and DeadLetter.worth_reporting?(error) do
      failure = Message.reply(message, :failure, DeadLetter.explain(error))
      {:store, %{Router.stamp(failure, Entry.system("ams")) | receiver: message.sender}}
    else
      :drop
    end
  end

  # Returns the items that are still to be sent.
  defp send_items([], _round), do: []

  defp send_items([item | rest], round) do
    case send_item(item, round) do
      :sent ->
        if round.owed <= 1 and Deadline.passed?(round.deadline) do
          rest
        else
          send_items(rest, %{round | owed: round.owed - 1})
        end

      {:keep, item} ->
        [item | send_items(rest, %{round | blocked: MapSet.put(round.blocked, item.receiver)})]
    end
  end

  defp send_item(item, round) do
    case if(MapSet.member?(round.blocked, item.receiver), do: :later, else: attempt(item, round)) do
      :ok -> :sent
      :later -> {:keep, item}
      {:error, error} -> send_bounce(item, error, round)
    end
  end

  # It has the item's own number, so that it arrives once even if this is done again after a crash.
  defp send_bounce(item, error, round) do
    with {:store, failure} <- bounce(Guest.decode(item.wire), error),
         {:ok, item} <- new_item(item.number, "~" <> item.receiver, failure) do
      send_item(item, round)
    else
      _nothing_to_send -> :sent
    end
  end

  defp attempt(item, %{platform: platform, from: from} = round) do
    case Address.resolve(platform, from, [item.receiver]) do
      [{:ok, _entry, nil} = target] ->
        message = Guest.decode(item.wire)
        from = if message.sender == "ams", do: Entry.system("ams"), else: from

        Router.deliver(
          platform,
          from,
          target,
          message,
          {:outbox, {item.sender, round.stream, item.number}}
        )

      [{:unknown, name}] ->
        if stored_agent?(platform, from, name) == {:ok, false} do
          {:error, DeadLetter.record(platform, Guest.decode(item.wire), name, :unknown_receiver)}
        else
          :later
        end
    end
  end
end

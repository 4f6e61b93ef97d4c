defmodule Caxton.Durable.Outbox do
  @moduledoc false
  # A durable agent's mail to other durable agents. Each letter is stored with its turn, and is sent until it is
  # accepted. Its receiver knows a repeat by its number.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Deadline, Message, RuntimeError, StoreError}
  alias Caxton.Agent.{Spec, Turn}
  alias Caxton.Durable.Records
  alias Caxton.Message.{Complaint, Guest}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Address, Router}
  alias Caxton.Platform.Registry.{Entry, Names}
  alias Caxton.Sandbox.Bytes

  # `fresh` counts the letters that have not been tried yet.
  defstruct [:stream, sent: 0, letters: [], fresh: 0]

  # Encoded, since as terms a message can take twenty times the room that is counted.
  @type letter ::
          {number :: pos_integer(), origin :: String.t(), receiver :: String.t(),
           wire :: binary()}
  @type t :: %__MODULE__{
          stream: String.t(),
          sent: non_neg_integer(),
          letters: [letter()],
          fresh: non_neg_integer()
        }
  @type direct :: {Address.target(), Message.t(), Router.role()}

  @max_letters 10_000
  @max_bytes 64 * 1024 * 1024
  # Milliseconds for a backlog, after which the agent has other things to do.
  @longest_round 100

  @spec dump(t()) :: map()
  def dump(outbox) do
    letters =
      for {number, origin, _to, wire} <- outbox.letters, do: [number, origin, %Bytes{data: wire}]

    %{stream: outbox.stream, sent: outbox.sent, letters: letters}
  end

  @spec load(map()) :: t()
  def load(%{"stream" => stream, "sent" => sent, "letters" => letters}) do
    letters =
      for [number, origin, %{data: wire}] <- letters,
          do: {number, origin, Guest.decode(wire).receiver, wire}

    %__MODULE__{stream: stream, sent: sent, letters: letters}
  end

  @doc """
  Adds a turn's letters, and gives the sends that are for others than durable agents. Topics and lists multiply what a
  guest wrote, so it gives up at the first receiver for which there is no room.
  """
  @spec add(t(), Spec.t(), [Turn.send()]) ::
          {:ok, {t(), [direct()]}} | {:error, StoreError.t() | RuntimeError.t()}
  def add(outbox, _spec, []), do: {:ok, {outbox, []}}

  def add(outbox, %{entry: from} = spec, sends) do
    platform = Config.get(spec.platform)
    empty = %{sent: outbox.sent, letters: [], direct: [], room: room(outbox, spec.caps, sends)}

    added =
      Caxton.UntilError.reduce(sends, empty, fn {addresses, message, role}, added ->
        message = Router.stamp(message, from)

        Caxton.UntilError.reduce(Address.resolve(platform, from, addresses), added, fn target,
                                                                                       added ->
          with {:ok, items} <- sort(platform, from, {target, message, role}),
               do: Caxton.UntilError.reduce(items, added, &put(&1, &2, entry(from, :name)))
        end)
      end)

    with {:ok, %{sent: sent, letters: letters, direct: direct}} <- added do
      outbox = %{
        outbox
        | sent: sent,
          letters: outbox.letters ++ Enum.reverse(letters),
          fresh: sent - outbox.sent
      }

      {:ok, {outbox, Enum.reverse(direct)}}
    end
  end

  @doc """
  Sends what can be sent: as many letters as the last turn added, and then more for a short while. One that must wait
  holds up those after it to the same receiver.
  """
  @spec deliver(t(), Config.t(), Entry.t()) :: t()
  def deliver(%{letters: []} = outbox, _platform, _from), do: outbox

  def deliver(outbox, platform, from) do
    budget = {outbox.fresh, Deadline.new(@longest_round)}

    %{
      outbox
      | letters: try_letters(outbox.letters, %{}, budget, {platform, from, outbox.stream}),
        fresh: 0
    }
  end

  # A failure has twice the room, so that a turn that found none can say so.
  defp room(%{letters: letters}, caps, sends) do
    times = if match?([{_to, %{performative: :failure}, _role}], sends), do: 2, else: 1
    used = letters |> Enum.map(&byte_size(elem(&1, 3))) |> Enum.sum()

    %{
      letters: times * @max_letters - length(letters),
      bytes: times * max(@max_bytes, 8 * caps.max_output) - used
    }
  end

  defp put(%Message{} = message, %{room: room, sent: sent} = added, origin) do
    with {:ok, {_number, _origin, _to, wire} = letter} <- letter(sent + 1, origin, message) do
      room = %{room | letters: room.letters - 1, bytes: room.bytes - byte_size(wire)}

      if room.letters >= 0 and room.bytes >= 0,
        do: {:ok, %{added | sent: sent + 1, letters: [letter | added.letters], room: room}},
        else:
          {:error,
           %RuntimeError{
             kind: :overloaded,
             message: "the agent's outbox has no room for this turn's mail"
           }}
    end
  end

  defp put(direct, added, _origin), do: {:ok, %{added | direct: [direct | added.direct]}}

  defp letter(number, origin, message),
    do:
      with(
        {:ok, wire} <- Guest.encode(message, 2 ** 62),
        do: {:ok, {number, origin, message.receiver, wire}}
      )

  defp sort(_platform, _from, {_target, _message, :answer} = direct), do: {:ok, [direct]}

  defp sort(_platform, _from, {{:ok, entry(inbox: nil), _topic}, _message, _role} = direct),
    do: {:ok, [direct]}

  defp sort(_platform, _from, {{:ok, entry(name: name), topic}, message, _role}),
    do: {:ok, [Router.address(message, name, topic)]}

  defp sort(platform, from, {{:unknown, address}, message, _role}) do
    with {:ok, expected?} <- expected?(platform, from, address) do
      {:ok,
       if(expected?,
         do: [%{message | receiver: address}],
         else: bounce(message, Router.dead_letter(platform, message, address, :unknown_receiver))
       )}
    end
  end

  # A durable agent that is not running now.
  defp expected?(platform, entry(tenant: tenant), name)
       when is_binary(name) and byte_size(name) <= 255 do
    with false <- Names.anonymous?(name),
         {:ok, owner} <- Records.read(platform.name, Records.key(name, "owner")) do
      {:ok, match?({%{"tenant" => ^tenant}, _version}, owner)}
    else
      true -> {:ok, false}
      error -> error
    end
  end

  defp expected?(_platform, _from, _address), do: {:ok, false}

  defp bounce(message, error) do
    failure =
      Router.stamp(Message.reply(message, :failure, Router.explain(error)), Entry.system("ams"))

    if Complaint.allowed?(message) and Router.missed?(error),
      do: [%{failure | receiver: message.sender}],
      else: []
  end

  defp try_letters([], _held, _budget, _sender), do: []

  defp try_letters([letter | rest], held, {owed, deadline} = budget, sender) do
    case try_letter(letter, held, sender) do
      {[], held} ->
        if owed <= 1 and Deadline.passed?(deadline),
          do: rest,
          else: try_letters(rest, held, {owed - 1, deadline}, sender)

      {kept, held} ->
        kept ++ try_letters(rest, held, budget, sender)
    end
  end

  defp try_letter({_number, _origin, to, _wire} = letter, held, _sender)
       when is_map_key(held, to),
       do: {[letter], held}

  defp try_letter({number, origin, to, wire} = letter, held, {platform, from, stream} = sender) do
    case attempt(platform, from, to, wire, [origin, stream, number]) do
      :ok ->
        {[], held}

      :later ->
        {[letter], Map.put(held, to, true)}

      # Under the letter's own number, so that it is reported once even if this is done again after a crash.
      {:error, error} ->
        bounced =
          for failure <- bounce(Guest.decode(wire), error),
              {:ok, letter} <- [letter(number, "~" <> to, failure)],
              do: letter

        Enum.flat_map_reduce(bounced, held, &try_letter(&1, &2, sender))
    end
  end

  defp attempt(platform, from, to, wire, origin) do
    case Address.resolve(platform, from, [to]) do
      [{:ok, _entry, nil} = target] ->
        message = Guest.decode(wire)
        from = if message.sender == "ams", do: Entry.system("ams"), else: from
        Router.deliver(platform, from, target, message, {:once, origin})

      [{:unknown, _name}] ->
        if expected?(platform, from, to) == {:ok, false},
          do: {:error, Router.dead_letter(platform, Guest.decode(wire), to, :unknown_receiver)},
          else: :later
    end
  end
end

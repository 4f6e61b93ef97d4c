defmodule Caxton.Agent.Durable.Outbox do
  @moduledoc false
  # A durable agent's mail to other durable agents. Each letter is stored with its turn, and is sent until it is
  # accepted. Its receiver knows a repeat by its number.

  import Caxton.Platform.Entry

  alias Caxton.Message
  alias Caxton.Agent.Durable.Records
  alias Caxton.Agent.Turn
  alias Caxton.Message.Guest
  alias Caxton.Message.Complaint
  alias Caxton.Platform.{Address, Config, Entry, Names, Router}
  alias Caxton.Sandbox.Bytes
  alias Caxton.Store.Binaries

  defstruct [:stream, sent: 0, letters: []]

  @type letter :: {number :: pos_integer(), origin :: String.t(), Message.t()}
  @type t :: %__MODULE__{stream: String.t(), sent: non_neg_integer(), letters: [letter()]}
  @type direct :: {Address.target(), Message.t(), Router.role()}

  @spec dump(t()) :: map()
  def dump(outbox) do
    letters =
      for {number, origin, message} <- outbox.letters,
          do: [number, origin, %Bytes{data: elem(Guest.encode(message, 2 ** 62), 1)}]

    %{stream: outbox.stream, sent: outbox.sent, letters: letters}
  end

  @spec load(map()) :: t()
  def load(%{"stream" => stream, "sent" => sent, "letters" => letters}) do
    %__MODULE__{
      stream: stream,
      sent: sent,
      letters: for([number, origin, wire] <- letters, do: {number, origin, Guest.decode(wire.data)})
    }
  end

  @doc "Adds a turn's letters, and gives the sends that are for others than durable agents."
  @spec add(t(), Config.t(), Entry.t(), [Turn.send()]) :: Caxton.Store.result({t(), [direct()]})
  def add(outbox, platform, from, sends) do
    all =
      for {addresses, message, role} <- sends,
          message = Router.stamp(message, from),
          target <- Address.resolve(platform, from, addresses),
          do: {target, message, role}

    with {:ok, sorted} <- Binaries.map(all, &sort(platform, from, &1)) do
      {letters, direct} = sorted |> Enum.concat() |> Enum.split_with(&is_struct/1)

      letters =
        for {message, number} <- Enum.with_index(letters, outbox.sent + 1), do: {number, entry(from, :name), message}

      {:ok, {%{outbox | sent: outbox.sent + length(letters), letters: outbox.letters ++ letters}, direct}}
    end
  end

  @doc "Sends what can be sent. A letter that must wait holds up those after it to the same receiver."
  @spec deliver(t(), Config.t(), Entry.t()) :: t()
  def deliver(outbox, platform, from) do
    {kept, _held} = Enum.flat_map_reduce(outbox.letters, %{}, &try_letter(&1, &2, {platform, from, outbox.stream}))
    %{outbox | letters: kept}
  end

  defp sort(_platform, _from, {_target, _message, :answer} = direct), do: {:ok, [direct]}
  defp sort(_platform, _from, {{:ok, entry(inbox: nil), _topic}, _message, _role} = direct), do: {:ok, [direct]}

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
  defp expected?(platform, entry(tenant: tenant), name) when is_binary(name) and byte_size(name) <= 255 do
    with false <- Names.anonymous?(name), {:ok, owner} <- Records.read(platform.name, Records.key(name, "owner")) do
      {:ok, match?({%{"tenant" => ^tenant}, _version}, owner)}
    else
      true -> {:ok, false}
      error -> error
    end
  end

  defp expected?(_platform, _from, _address), do: {:ok, false}

  defp bounce(message, error) do
    failure = Router.stamp(Message.reply(message, :failure, Router.explain(error)), Entry.system("ams"))
    if Complaint.allowed?(message) and Router.missed?(error), do: [%{failure | receiver: message.sender}], else: []
  end

  defp try_letter({_number, _origin, %{receiver: to}} = letter, held, _sender) when is_map_key(held, to),
    do: {[letter], held}

  defp try_letter({number, origin, %{receiver: to} = message} = letter, held, {platform, from, stream} = sender) do
    case attempt(platform, if(message.sender == "ams", do: Entry.system("ams"), else: from), message, [
           origin,
           stream,
           number
         ]) do
      :ok ->
        {[], held}

      :later ->
        {[letter], Map.put(held, to, true)}

      # Under the letter's own number, so that it is reported once even if this is done again after a crash.
      {:error, error} ->
        Enum.flat_map_reduce(bounce(message, error), held, &try_letter({number, "~" <> to, &1}, &2, sender))
    end
  end

  defp attempt(platform, from, %{receiver: to} = message, origin) do
    case Address.resolve(platform, from, [to]) do
      [{:ok, _entry, nil} = target] ->
        Router.deliver(platform, from, target, message, {:once, origin})

      [{:unknown, _name}] ->
        if expected?(platform, from, to) == {:ok, false},
          do: {:error, Router.dead_letter(platform, message, to, :unknown_receiver)},
          else: :later
    end
  end
end

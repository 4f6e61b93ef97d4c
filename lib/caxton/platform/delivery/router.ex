defmodule Caxton.Platform.Delivery.Router do
  @moduledoc false
  # Delivers a message, in the sender's own process.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Deadline, DeliveryError, Message, Native, Ontology, Telemetry}
  alias Caxton.Message.{Complaint, Guest}
  alias Caxton.Platform.{Config, Recorder}
  alias Caxton.Platform.Delivery.{Address, Asks, Followers, Mailbox, Policy, Remote}
  alias Caxton.Platform.Registry.{Entry, Names}

  @typedoc "`:ask` marks a message whose sender is waiting, and `:answer` a guest's reply to one. `:once` is for an outbox."
  @type role :: :plain | :ask | :answer | {:once, origin :: list()}

  @typedoc "What a guest's process receives. `head` is the message as in `Caxton.Message.Guest.head/1`."
  @type envelope :: {head :: Message.t(), wire :: binary(), asked? :: boolean()}

  @type verdict ::
          :ok
          | {:error, DeliveryError.reason() | :moving}
          | {:error, DeliveryError.reason(), String.t()}

  @doc "Sends to each receiver, and gives the errors."
  @spec send(Config.t(), Entry.t(), [Address.local()], Message.t(), role()) :: [DeliveryError.t()]
  def send(platform, from, addresses, message, role \\ :plain) do
    deliver_all(
      platform,
      from,
      Address.resolve(platform, from, addresses),
      stamp(message, from),
      role
    )
  end

  @doc "Sends for an agent, which hears of each error by a `failure` from `ams`."
  @spec send_or_report(Config.t(), Entry.t(), [Address.local()], Message.t(), role()) :: :ok
  def send_or_report(platform, from, addresses, message, role \\ :plain) do
    deliver_or_report(
      platform,
      from,
      Address.resolve(platform, from, addresses),
      stamp(message, from),
      role
    )
  end

  @spec deliver_or_report(Config.t(), Entry.t(), [Address.target()], Message.t(), role()) :: :ok
  def deliver_or_report(platform, from, targets, message, role) do
    platform
    |> deliver_all(from, targets, message, role)
    |> Enum.each(
      &if(role != :answer or &1.reason == :invalid_message, do: report(platform, message, &1))
    )
  end

  @spec address(Message.t(), String.t(), String.t() | nil) :: Message.t()
  def address(message, name, nil), do: %{message | receiver: name}

  def address(message, name, topic),
    do: %{message | receiver: name, params: Map.put(message.params, "topic", topic)}

  @doc "Adds the calling process's trace, unless the message has one."
  @spec trace(Message.t()) :: Message.t()
  def trace(message) do
    case Telemetry.traceparent() do
      nil -> message
      traceparent -> %{message | params: Map.put_new(message.params, "traceparent", traceparent)}
    end
  end

  @spec stamp(Message.t(), Entry.t()) :: Message.t()
  def stamp(message, entry(name: sender)),
    do: %{message | id: Native.uuid(), sender: sender, timestamp: now()}

  @spec deliver_all(Config.t(), Entry.t(), [Address.target()], Message.t(), role()) :: [
          DeliveryError.t()
        ]
  def deliver_all(platform, from, targets, message, role) do
    for target <- targets,
        {:error, error} <- [deliver(platform, from, target, message, role)],
        do: error
  end

  @spec deliver(Config.t(), Entry.t(), Address.target(), Message.t(), role(), Remote.waiting()) ::
          :ok | :later | {:error, DeliveryError.t()}
  def deliver(platform, from, target, message, role, waiting \\ nil)

  def deliver(platform, from, {:unknown, address}, message, _role, _waiting) do
    Recorder.message(
      platform,
      from,
      nil,
      %{message | receiver: with({kind, name} <- address, do: "#{kind} #{name}")},
      :unknown_receiver
    )

    {:error, dead_letter(platform, message, address, :unknown_receiver)}
  end

  def deliver(platform, from, {:ok, entry(name: name) = to, topic}, message, role, waiting) do
    message = address(message, name, topic)

    case with(
           :ok <- own_side(platform, from, to, message),
           do: reach(platform, from, to, message, role, waiting, nil)
         ) do
      :ok ->
        :ok

      # An outbox tries again, so its letter is not dead.
      refused
      when is_tuple(role) and
             elem(refused, 1) in [:mailbox_full, :rate_limited, :noproc, :unknown_receiver] ->
        :later

      {:error, reason} ->
        {:error, dead_letter(platform, message, name, reason)}

      {:error, reason, detail} ->
        {:error, dead_letter(platform, message, name, reason, detail)}
    end
  end

  @spec dead_letter(Config.t(), Message.t(), term(), DeliveryError.reason(), String.t() | nil) ::
          DeliveryError.t()
  def dead_letter(platform, message, receiver, reason, detail \\ nil) do
    :ets.update_counter(platform.records, {:dead_letters, reason}, 1, {nil, 0})
    Telemetry.dead_letter(platform.name, message, receiver, reason)
    %DeliveryError{reason: reason, receiver: receiver, detail: detail}
  end

  @doc "Tells the sender of a stamped message that it was not delivered."
  @spec report(Config.t(), Message.t(), DeliveryError.t()) :: term()
  def report(platform, message, error),
    do:
      if(missed?(error),
        do: complain(platform, Entry.system("ams"), message, :failure, explain(error))
      )

  @doc "False for mail to the HTTP API, which drops what nobody waits for, and whose address ends with its node."
  @spec missed?(DeliveryError.t()) :: boolean()
  def missed?(%{receiver: receiver, reason: reason}),
    do: not (reason in [:unknown_receiver, :noproc] and Names.known_as(receiver) == "~api")

  @doc "The content of a `failure` from `ams`."
  @spec explain(DeliveryError.t()) :: map()
  def explain(error) do
    receiver = with {kind, name} <- error.receiver, do: %{"#{kind}" => name}
    %{"error" => "#{error.reason}", "message" => Exception.message(error), "receiver" => receiver}
  end

  @doc "Answers with `failure` or `not-understood`, unless the message is one itself."
  @spec complain(Config.t(), Entry.t(), Message.t(), :failure | :not_understood, term(), role()) ::
          term()
  def complain(platform, from, message, performative, content, role \\ :plain) do
    if Complaint.allowed?(message),
      do:
        send(
          platform,
          from,
          [message.sender],
          Message.reply(message, performative, content),
          role
        )
  end

  # Working out the date is most of the cost of a timestamp, and it stays the same for a second.
  defp now do
    microseconds = :os.system_time(:microsecond)
    second = div(microseconds, 1_000_000)

    case Process.get(__MODULE__) do
      {^second, moment} ->
        %{moment | microsecond: {rem(microseconds, 1_000_000), 6}}

      _other ->
        moment = DateTime.from_unix!(microseconds, :microsecond)
        Process.put(__MODULE__, {second, moment})
        moment
    end
  end

  # The host reaches every tenant, so its replies must not be steered to another. To a tenant, that is no different from none.
  defp own_side(platform, entry(tenant: tenant) = from, entry(tenant: :host), %{reply_to: names})
       when names != nil and tenant != :host do
    reached? =
      &if(other = Names.lookup(platform, &1), do: Entry.sees?(from, other), else: tenant == nil)

    if Enum.all?(List.wrap(names), reached?),
      do: :ok,
      else: {:error, :invalid_message, "reply_to names an unknown agent"}
  end

  defp own_side(_platform, _from, _to, _message), do: :ok

  # While the receiver moves, the sender waits, and then finds it anew.
  defp reach(platform, from, entry(name: name) = to, message, role, waiting, patience) do
    verdict =
      if entry(to, :node) == nil or
           match?({:waiting, _inbox, :reply}, Asks.classify(platform, name, message)),
         do: route(platform, from, to, message, role),
         else: Remote.deliver(platform, from, to, message, role, waiting)

    with {:error, :moving} <- verdict do
      patience =
        patience ||
          Deadline.new(
            min(
              Mailbox.longest_move() + 2_000,
              if(waiting, do: Deadline.left(elem(waiting, 1)), else: :infinity)
            )
          )

      Process.sleep(1)
      to = Names.lookup(platform, name)

      cond do
        to == nil or not Entry.sees?(from, to) ->
          {:error, :unknown_receiver}

        Deadline.passed?(patience) ->
          {:error, if(waiting, do: :timeout, else: :noproc), "the receiver is still moving"}

        true ->
          reach(platform, from, to, message, role, waiting, patience)
      end
    end
  end

  @doc "To an agent of this node, or to one who waits for this very message."
  @spec route(Config.t(), Entry.t(), Entry.t(), Message.t(), role()) :: verdict()
  def route(%{history: nil} = platform, from, to, message, role),
    do: hand(platform, from, to, message, role)

  # Recorded first, so that whoever has a message finds it in the history.
  def route(platform, from, to, message, role) do
    # A sender who waits for a move tries again and again, and must not fill the history meanwhile.
    place =
      if Mailbox.status(to) != :moving, do: Recorder.message(platform, from, to, message, nil)

    verdict = hand(platform, from, to, message, role)
    error = if verdict != :ok, do: elem(verdict, 1)

    if place,
      do: error && Recorder.refused(platform, place, error),
      else: error != :moving && Recorder.message(platform, from, to, message, error)

    verdict
  end

  defp hand(platform, from, entry(name: name) = to, message, role) do
    case Asks.classify(platform, name, message) do
      :none when role != :answer ->
        allowing(platform, from, to, message, fn ->
          if misunderstanding(platform, to, message),
            do: :ok,
            else: post(platform, to, message, role)
        end)

      {how, inbox, mode} ->
        fault = misunderstanding(platform, to, message)
        # Whoever waits for a reply that makes no sense is told so too.
        message =
          if fault, do: %{message | performative: :not_understood, content: fault}, else: message

        Asks.answered(platform, message, mode)
        Followers.tell(platform, message)
        send(inbox, {inbox, message})
        if how == :both and fault == nil, do: post(platform, to, message, role), else: :ok

      :late_bid ->
        send(
          platform,
          to,
          [message.sender],
          Message.reply(message, :reject_proposal, %{"reason" => "late"})
        )

        :ok

      _late ->
        dead_letter(platform, message, name, :timeout)
        :ok
    end
  end

  defp allowing(_platform, _from, entry(policy: nil), _message, deliver), do: deliver.()

  # A sender who tries again must not use up its rate.
  defp allowing(platform, from, to, message, deliver) do
    if Mailbox.status(to) == :moving,
      do: {:error, :moving},
      else: Policy.guard(platform, from, to, message, deliver)
  end

  defp misunderstanding(_platform, entry(ontologies: []), %{ontology: nil}), do: nil

  defp misunderstanding(platform, entry(ontologies: spoken) = to, message) do
    case Ontology.check_message(platform.ontologies, spoken, message) do
      :ok -> nil
      {:error, fault} -> tap(fault, &complain(platform, to, message, :not_understood, &1))
    end
  end

  defp post(platform, entry(mailbox: nil, pid: pid, max_mailbox: limit), message, _role) do
    case Process.info(pid, :message_queue_len) do
      nil ->
        {:error, :unknown_receiver}

      {:message_queue_len, waiting} when waiting >= limit ->
        {:error, :mailbox_full}

      _room ->
        Followers.tell(platform, message)
        send(pid, {:caxton, message})
        :ok
    end
  end

  defp post(platform, entry(max_input: limit) = to, message, role) do
    with {:ok, wire} <- Guest.encode(message, limit), :ok <- Mailbox.admit(to, byte_size(wire)) do
      Followers.tell(platform, message)
      hand_over(to, {Guest.head(message), wire, role == :ask}, role)
    else
      {:error, %{message: detail}} -> {:error, :invalid_message, detail}
      refused -> refused
    end
  end

  defp hand_over(entry(inbox: nil, pid: pid), envelope, _role) do
    send(pid, {:caxton_mail, envelope})
    :ok
  end

  defp hand_over(entry(inbox: inbox, mailbox: mailbox), {_head, wire, _asked?} = envelope, role) do
    with {:error, error} <-
           GenServer.call(
             inbox,
             {:accept, envelope, with({:once, origin} <- role, do: origin, else: (_ -> nil))},
             :infinity
           ) do
      Mailbox.take(mailbox, byte_size(wire))
      {:error, :noproc, Exception.message(error)}
    end
  catch
    :exit, _stopped -> {:error, :noproc}
  end
end

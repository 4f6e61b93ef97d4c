defmodule Caxton.Platform.Delivery.Router do
  @moduledoc false
  # Sends messages, in the sender's own process.
  #
  # It finds each receiver, and passes the message to `Local` or `Remote` by where that one is.

  import Caxton.Platform.Registry.Entry
  import Kernel, except: [send: 2]

  alias Caxton.{Deadline, DeliveryError, Message, Native, Telemetry}
  alias Caxton.Message.Complaint
  alias Caxton.Platform.{Config, Recorder}
  alias Caxton.Platform.Delivery.{Address, Asks, DeadLetter, Envelope, Local, Mailbox, Remote}
  alias Caxton.Platform.Delivery.SharedContent
  alias Caxton.Platform.Registry.{Entry, Names, Sleepers}

  @typedoc "`:ask` marks a message whose sender waits for the reply, and `:answer` a reply to one."
  @type role :: :plain | :ask | :answer

  @typedoc """
    * `deadline` is when the sender gives up altogether. Without one, `timeout` is how long it waits
      for a durable receiver's store.
    * `row` is an asker's. The receiver's node inserts it, so that the reply goes straight back.
    * `origin` and `once` let a durable receiver know a repeat.
    * `retries?` says that the sender will try again after an error that may pass.
    * `shared` is the message's content, encoded once for all its receivers.
  """
  @type options :: %{
          optional(:deadline) => Deadline.t(),
          optional(:timeout) => timeout(),
          optional(:row) => Asks.row() | nil,
          optional(:origin) => Envelope.origin(),
          optional(:once) => Envelope.once(),
          optional(:retries?) => boolean(),
          optional(:shared) => SharedContent.t() | nil
        }

  @typedoc "How one attempt to deliver went. `:moving` tells the sender to wait and try again."
  @type verdict :: :ok | {:error, DeliveryError.reason() | :moving, DeadLetter.detail()}

  @transient_reasons [
    :mailbox_full,
    :rate_limited,
    :noproc,
    :unknown_receiver,
    :timeout,
    :quota_exceeded
  ]

  @doc "The milliseconds for which a sender waits for a durable receiver's store, unless it says."
  @spec store_timeout() :: timeout()
  defdelegate store_timeout, to: Local

  @doc "Stamps a message and sends it to each receiver. Returns the errors."
  @spec send(Config.t(), Entry.t(), [Address.local()], Message.t(), role()) :: [DeliveryError.t()]
  def send(platform, from, addresses, message, role \\ :plain) do
    targets = Address.resolve(platform, from, addresses)
    deliver_all(platform, from, targets, stamp(message, from), role)
  end

  @doc "Delivers a guest's stamped message. The guest learns of each error from `ams`."
  @spec deliver_or_report(Config.t(), Entry.t(), [Address.target()], Message.t(), role()) :: :ok
  def deliver_or_report(platform, from, targets, message, role) do
    report_all(platform, message, role, deliver_all(platform, from, targets, message, role))
  end

  @doc "Tells a guest of the errors that its message met, each by a `failure` from `ams`."
  @spec report_all(Config.t(), Message.t(), role(), [DeliveryError.t()]) :: :ok
  def report_all(platform, message, role, errors) do
    # An asker that has stopped waiting is no fault of the guest that answers.
    for error <- errors, role != :answer or error.reason == :invalid_message do
      report(platform, message, error)
    end

    :ok
  end

  @doc "Delivers a stamped message to one receiver. Only a sender that retries gets `:later`."
  @spec deliver(Config.t(), Entry.t(), Address.target(), Message.t(), role(), options()) ::
          :ok | {:later | :error, DeliveryError.t()}
  def deliver(platform, from, target, message, role, opts \\ %{})

  def deliver(platform, from, {:unknown, address}, message, _role, _opts) do
    Recorder.message(
      platform,
      from,
      nil,
      %{message | receiver: describe(address)},
      :unknown_receiver
    )

    {:error, DeadLetter.record(platform, message, address, :unknown_receiver)}
  end

  def deliver(platform, from, {:refused, name, {reason, detail}}, message, _role, _opts) do
    Recorder.message(platform, from, nil, %{message | receiver: name}, reason)
    {:error, DeadLetter.record(platform, message, name, reason, detail)}
  end

  def deliver(platform, from, {:ok, entry(name: name) = to, topic}, message, role, opts) do
    message = address(message, name, topic)

    verdict =
      with :ok <- check_reply_to(platform, from, to, message) do
        reach(platform, from, to, message, role, opts)
      end

    case {verdict, opts} do
      {:ok, _opts} ->
        :ok

      {{:error, reason, detail}, %{retries?: true}} when reason in @transient_reasons ->
        {:later, DeadLetter.error(name, reason, detail)}

      {{:error, reason, detail}, _opts} ->
        {:error, DeadLetter.record(platform, message, name, reason, detail)}
    end
  end

  @doc "Delivers to an agent of this node, or to an asker that waits for this very message."
  @spec deliver_locally(Config.t(), Entry.t(), Entry.t(), Message.t(), role(), options()) ::
          verdict()
  def deliver_locally(platform, from, to, message, role, opts) do
    case Local.deliver(platform, from, to, message, role, opts) do
      {:rejected, reply} ->
        send(platform, to, [message.sender], reply)
        :ok

      verdict ->
        verdict
    end
  end

  @doc "Tells the sender of a stamped message that it was not delivered."
  @spec report(Config.t(), Message.t(), DeliveryError.t()) :: :ok
  def report(platform, message, error) do
    if DeadLetter.worth_reporting?(error) do
      complain(platform, Entry.system("ams"), message, :failure, DeadLetter.explain(error))
    end

    :ok
  end

  @doc "Answers a message with `failure` or `not-understood`, unless it is one of those itself."
  @spec complain(Config.t(), Entry.t(), Message.t(), :failure | :not_understood, term(), role()) ::
          :ok
  def complain(platform, from, message, performative, content, role \\ :plain) do
    if Complaint.allowed?(message) do
      send(platform, from, [message.sender], Message.reply(message, performative, content), role)
    end

    :ok
  end

  @doc "Sets a message's receiver, and the topic through which it reached that receiver."
  @spec address(Message.t(), String.t(), String.t() | nil) :: Message.t()
  def address(message, name, nil), do: %{message | receiver: name}

  def address(message, name, topic) do
    %{message | receiver: name, params: Map.put(message.params, "topic", topic)}
  end

  @doc "Adds the calling process's trace to a message that has none."
  @spec trace(Message.t()) :: Message.t()
  def trace(message) do
    case Telemetry.traceparent() do
      nil -> message
      traceparent -> %{message | params: Map.put_new(message.params, "traceparent", traceparent)}
    end
  end

  @doc "Sets the fields that a sender cannot choose: the id, the sender and the time."
  @spec stamp(Message.t(), Entry.t()) :: Message.t()
  def stamp(message, entry(name: sender)) do
    %{message | id: Native.uuid(), sender: sender, timestamp: now()}
  end

  defp deliver_all(platform, from, targets, message, role) do
    opts = %{shared: SharedContent.new(from, message, targets)}

    Enum.flat_map(targets, fn target ->
      case deliver(platform, from, target, message, role, opts) do
        {:error, error} -> [error]
        _accepted -> []
      end
    end)
  end

  defp describe({kind, name}), do: "#{kind} #{name}"
  defp describe(name), do: name

  # The host can reach every tenant, so a tenant must not steer the host's reply to another. The
  # error is the same for another tenant's agent as for none, which gives nothing away.
  defp check_reply_to(platform, entry(tenant: tenant) = from, entry(tenant: :host), message)
       when message.reply_to != nil and tenant != :host do
    if Enum.all?(List.wrap(message.reply_to), &may_receive_reply?(platform, from, &1)) do
      :ok
    else
      {:error, :invalid_message, "reply_to names an unknown agent"}
    end
  end

  defp check_reply_to(_platform, _from, _to, _message), do: :ok

  defp may_receive_reply?(platform, from, name) do
    case Names.lookup(platform, name) do
      nil -> entry(from, :tenant) == nil
      other -> Entry.sees?(from, other)
    end
  end

  defp reach(platform, from, to, message, role, opts) do
    case attempt(platform, from, to, message, role, opts) do
      {:error, :moving, _detail} ->
        follow_move(platform, from, message, role, opts, move_deadline(platform, message, opts))

      verdict ->
        verdict
    end
  end

  defp attempt(platform, from, entry(node: nil) = to, message, role, opts) do
    deliver_locally(platform, from, to, message, role, opts)
  end

  defp attempt(platform, from, entry(name: name) = to, message, role, opts) do
    # An asker on another node has left a row here, by which the reply goes straight to it.
    case Asks.classify(platform, name, message) do
      {:waiting, _reply_to, :reply} -> deliver_locally(platform, from, to, message, role, opts)
      _other -> Remote.deliver(platform, from, to, message, role, opts)
    end
  end

  # Falling asleep is a write to the store, so a sender waits for it as long as for any other.
  defp move_deadline(platform, message, opts) do
    longest =
      if Sleepers.find(platform, message.receiver),
        do: Local.store_timeout(opts),
        else: Mailbox.longest_move() + 2_000

    min(Deadline.new(longest), Map.get(opts, :deadline, :infinity))
  end

  # While the receiver moves or falls asleep, the sender waits, and then looks it up again.
  defp follow_move(platform, from, message, role, opts, deadline) do
    Process.sleep(1)

    case {Address.resolve(platform, from, [message.receiver], Deadline.left(deadline)),
          Deadline.passed?(deadline)} do
      {[{:unknown, _name}], _late?} ->
        {:error, :unknown_receiver, nil}

      {[{:refused, _name, {reason, detail}}], _late?} ->
        {:error, reason, detail}

      {[_found], true} ->
        {:error, if(is_map_key(opts, :deadline), do: :timeout, else: :noproc),
         "the receiver is still moving or falling asleep"}

      {[{:ok, to, _topic}], false} ->
        with {:error, :moving, _detail} <- attempt(platform, from, to, message, role, opts) do
          follow_move(platform, from, message, role, opts, deadline)
        end
    end
  end

  # Working out the date is most of the cost of a timestamp, so each process keeps it for a second.
  defp now do
    microseconds = :os.system_time(:microsecond)
    second = div(microseconds, 1_000_000)

    case Process.get(__MODULE__) do
      {^second, moment} ->
        %{moment | microsecond: {rem(microseconds, 1_000_000), 6}}

      _other_second ->
        moment = DateTime.from_unix!(microseconds, :microsecond)
        Process.put(__MODULE__, {second, moment})
        moment
    end
  end
end

defmodule Caxton.Durable.Publishing do
  @moduledoc false
  # Gives a publish to each durable subscriber exactly once, for a sender that has no outbox.
  #
  # A subscriber that is running gets it as usual. If it is not, or its node fails midway, the
  # message goes into its drop box. Both copies have one receipt key, so only the first takes effect.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Bounded, Deadline, DeliveryError, Message}
  alias Caxton.Durable.{DropBox, Keys, Reminders, Roster}
  alias Caxton.Message.Guest
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Address, DeadLetter, Router, SharedContent}
  alias Caxton.Platform.Registry.{Entry, Sleepers, Subscribers}
  alias Caxton.Sandbox.Caps

  # A receipt must outlast the wait for the second copy, which is usually a few seconds.
  @receipt_lifetime 3_600_000
  # A node puts at most so many publishes into the drop box of one subscriber.
  @max_dropped 10_000

  @type subscriber :: Address.target() | Address.absent()

  @typedoc "Each wave has `timeout` anew."
  @type options :: %{timeout: timeout(), shared: SharedContent.t() | nil}

  @doc "Publishes a stamped message, and returns the errors."
  @spec publish(Config.t(), Entry.t(), [subscriber()], Message.t(), options()) ::
          [DeliveryError.t()]
  def publish(platform, from, subscribers, message, opts) do
    subscribers
    |> Enum.map(&name_and_topic/1)
    |> Enum.chunk_every(SharedContent.wave(:erlang.external_size(message.content)))
    |> publish_waves(platform, from, message, opts)
  end

  defp name_and_topic({:ok, entry(name: name), topic}), do: {name, topic}
  defp name_and_topic({:absent, name, topic}), do: {name, topic}

  defp publish_waves([], _platform, _from, _message, _opts), do: []

  defp publish_waves([wave | rest], platform, from, message, opts) do
    results = Bounded.map(wave, &publish_one(platform, from, &1, message, opts), opts.timeout)
    errors = Enum.concat(Enum.zip_with(wave, results, &errors(platform, message, &1, &2)))

    # When the store hangs, each further wave would only wait as long again.
    if :timeout in results do
      errors ++ Enum.map(Enum.concat(rest), &not_tried(platform, message, &1))
    else
      errors ++ publish_waves(rest, platform, from, message, opts)
    end
  end

  defp errors(_platform, _message, _subscriber, {:ok, :ok}), do: []
  defp errors(_platform, _message, _subscriber, {:ok, {:error, error}}), do: [error]

  defp errors(platform, message, {name, _topic}, :timeout) do
    detail = {:unknown, "the store did not answer in time"}
    [DeadLetter.record(platform, message, name, :timeout, detail)]
  end

  defp not_tried(platform, message, {name, _topic}) do
    detail = "the store did not answer, so the message was not sent"
    DeadLetter.record(platform, message, name, :timeout, detail)
  end

  defp publish_one(platform, from, {name, topic}, message, %{timeout: timeout, shared: shared}) do
    once = {"published #{message.id} #{topic}", @receipt_lifetime}
    message = Router.address(message, name, topic)
    deadline = Deadline.new(delivery_timeout(timeout))
    opts = %{once: once, retries?: true, deadline: deadline, shared: shared}

    case deliver(platform, from, message, opts) do
      :ok ->
        :ok

      {:error, error} ->
        {:error, error}

      {:later, %{reason: reason}} when reason in [:mailbox_full, :rate_limited] ->
        refuse(platform, message, reason, nil)

      {:later, _failure} ->
        drop(platform, from, message, once)

      :unavailable ->
        drop(platform, from, message, once)
    end
  end

  # Half of the time is left for the drop box.
  defp delivery_timeout(:infinity), do: Router.store_timeout()
  defp delivery_timeout(timeout), do: div(timeout, 2)

  defp deliver(platform, from, %Message{receiver: name} = message, opts) do
    case Address.resolve(platform, from, [name], Deadline.left(opts.deadline)) do
      [{:ok, entry(inbox: inbox), nil} = target] when inbox != nil ->
        if catch_up(platform, name, opts.deadline) == :ok do
          Router.deliver(platform, from, target, message, :plain, opts)
        else
          :unavailable
        end

      _not_running ->
        :unavailable
    end
  end

  # Mail that this node dropped earlier goes first. If some of it is left, this message joins it.
  defp catch_up(platform, name, deadline) do
    if DropBox.expected(platform, name), do: DropBox.collect(platform, name, deadline), else: :ok
  end

  defp drop(platform, entry(tenant: tenant) = from, %Message{receiver: name} = message, once) do
    case Roster.statuses(platform.name, tenant, [name]) do
      {:ok, %{^name => :away}} ->
        with :ok <- check_room(platform, message),
             {:ok, wire} <- encode(platform, message) do
          write(platform, from, message, wire, once)
        end

      # It has been stopped or erased, and this node had not heard of that.
      {:ok, _stopped_or_unknown} ->
        Subscribers.forget_here(platform, name)

      {:error, error} ->
        store_failed(platform, message, error)
    end
  end

  defp check_room(platform, message) do
    case DropBox.expected(platform, message.receiver) do
      %{count: count} when count >= @max_dropped -> refuse(platform, message, :mailbox_full, nil)
      _room -> :ok
    end
  end

  defp encode(platform, message) do
    case Guest.encode(message, %Caps{}.max_input) do
      {:ok, wire} -> {:ok, wire}
      {:error, error} -> refuse(platform, message, :invalid_message, error.message)
    end
  end

  # This node may go before it has collected the mail, so in a cluster it leaves a notice.
  defp write(platform, from, %Message{receiver: name} = message, wire, once) do
    with :ok <- DropBox.put(platform, from, wire, name, once, Node.alive?()),
         :ok <- remind(platform, name) do
      DropBox.expect(platform, name, :published)
    else
      # The write may have happened. If it has, the message must not come after later ones.
      {:error, error} ->
        DropBox.expect(platform, name, :found)
        store_failed(platform, message, error)
    end
  end

  # A sleeping subscriber that could not be woken has nothing else to start it after a restart.
  defp remind(platform, name) do
    if Sleepers.find(platform, name),
      do: Reminders.put(platform.name, [Keys.due(0, 0, name)]),
      else: :ok
  end

  # The first copy may have been stored before the store failed.
  defp store_failed(platform, message, error) do
    refuse(platform, message, :noproc, {:unknown, Exception.message(error)})
  end

  defp refuse(platform, message, reason, detail) do
    {:error, DeadLetter.record(platform, message, message.receiver, reason, detail)}
  end
end

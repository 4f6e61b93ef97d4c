defmodule Caxton.Durable.Publishing do
  @moduledoc false
  # Gives a publish to each durable subscriber exactly once, for a sender that has no outbox.
  #
  # A subscriber that is running gets it as usual. If it is not, or its node fails midway, the message
  # goes into its drop box. Both copies have one receipt key, so only the first has an effect.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Bounded, DeliveryError, Message}
  alias Caxton.Durable.{DropBox, Roster}
  alias Caxton.Message.Guest
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Delivery.{Address, DeadLetter, Router}
  alias Caxton.Platform.Registry.{Entry, Subscribers}
  alias Caxton.Sandbox.Caps

  # So many subscribers are served at once, so that their writes share the store's syncs.
  @wave 250
  # The second copy follows within seconds. A receipt that a crash caught gets this long anew.
  @receipt_lifetime 3_600_000
  @max_dropped 10_000

  @doc "Returns the errors. `timeout` is for each wave of subscribers."
  @spec publish(
          Config.t(),
          Entry.t(),
          [Address.target() | Address.absent()],
          Message.t(),
          timeout()
        ) ::
          [DeliveryError.t()]
  def publish(platform, from, subscribers, message, timeout) do
    subscribers
    |> Enum.map(&name_and_topic/1)
    |> Enum.chunk_every(@wave)
    |> publish_waves(platform, from, message, timeout)
  end

  defp name_and_topic({:ok, entry(name: name), topic}), do: {name, topic}
  defp name_and_topic({:absent, name, topic}), do: {name, topic}

  defp publish_waves([], _platform, _from, _message, _timeout), do: []

  defp publish_waves([wave | rest], platform, from, message, timeout) do
    results = Bounded.map(wave, &publish_one(platform, from, &1, message, timeout), timeout)

    errors =
      for {{name, _topic}, result} <- Enum.zip(wave, results), result != {:ok, :ok} do
        case result do
          {:ok, {:error, error}} ->
            error

          :timeout ->
            DeadLetter.record(
              platform,
              message,
              name,
              :timeout,
              {:unknown, "the store did not answer in time"}
            )
        end
      end

    # When the store hangs, each further wave would only wait as long again.
    if :timeout in results do
      errors ++ for({name, _topic} <- Enum.concat(rest), do: not_tried(platform, message, name))
    else
      errors ++ publish_waves(rest, platform, from, message, timeout)
    end
  end

  defp not_tried(platform, message, name) do
    DeadLetter.record(
      platform,
      message,
      name,
      :timeout,
      "the store did not answer, so the message was not sent"
    )
  end

  defp publish_one(platform, from, {name, topic}, message, timeout) do
    once = {"published #{message.id} #{topic}", @receipt_lifetime}
    message = Router.address(message, name, topic)
    # Half of the time is left for the drop box.
    patience = if timeout == :infinity, do: Router.store_timeout(), else: div(timeout, 2)

    case deliver(platform, from, message, %{
           once: once,
           retries?: true,
           deadline: Caxton.Deadline.new(patience)
         }) do
      {:later, %{reason: reason}} when reason in [:mailbox_full, :rate_limited] ->
        {:error, DeadLetter.record(platform, message, name, reason)}

      {:later, _absent_or_failing} ->
        drop(platform, from, message, once)

      result ->
        result
    end
  end

  # Mail that was dropped earlier goes first. If it cannot, this message joins it.
  defp deliver(platform, from, %Message{receiver: name} = message, opts) do
    with [{:ok, entry(inbox: inbox), nil} = target] when inbox != nil <-
           Address.resolve(platform, from, [name]),
         :ok <-
           if(DropBox.expected(platform, name), do: DropBox.collect(platform, name), else: :ok) do
      Router.deliver(platform, from, target, message, :plain, opts)
    else
      _not_running_or_behind -> {:later, nil}
    end
  end

  defp drop(platform, entry(tenant: tenant) = from, %Message{receiver: name} = message, once) do
    with {:ok, %{^name => :away}} <- Roster.statuses(platform.name, tenant, [name]),
         :ok <- check_room(platform, name),
         {:ok, wire} <- Guest.encode(message, %Caps{}.max_input),
         :ok <- DropBox.put(platform, from, wire, name, once, Peers.view(platform).lost != []) do
      DropBox.expect(platform, name, :published)
    else
      # It was stopped or erased, and this node had not heard.
      {:ok, _statuses} ->
        Subscribers.put_here(platform, {name, nil, []})

      :full ->
        {:error, DeadLetter.record(platform, message, name, :mailbox_full)}

      {:error, %Caxton.RuntimeError{message: why}} ->
        {:error, DeadLetter.record(platform, message, name, :invalid_message, why)}

      {:error, error} ->
        {:error,
         DeadLetter.record(platform, message, name, :noproc, {:unknown, Exception.message(error)})}
    end
  end

  defp check_room(platform, name) do
    case DropBox.expected(platform, name) do
      %{count: count} when count >= @max_dropped -> :full
      _room -> :ok
    end
  end
end

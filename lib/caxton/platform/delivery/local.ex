defmodule Caxton.Platform.Delivery.Local do
  @moduledoc false
  # The last step of a delivery: to an agent of this node, or to an asker that waits for the message.
  #
  # It applies the receiver's policy and ontologies.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Message, Ontology}
  alias Caxton.Message.{Complaint, Guest}
  alias Caxton.Platform.{Config, Recorder}
  alias Caxton.Platform.Delivery.{Asks, DeadLetter, Envelope, Followers, Mailbox, Policy}
  alias Caxton.Platform.Registry.Entry

  @typedoc "After `{:rejected, reply}`, the caller sends that reply in the receiver's name."
  @type result :: Caxton.Platform.Delivery.Router.verdict() | {:rejected, Message.t()}

  @spec deliver(
          Config.t(),
          Entry.t(),
          Entry.t(),
          Message.t(),
          Caxton.Platform.Delivery.Router.role()
        ) :: result()
  def deliver(%Config{history: nil} = platform, from, to, message, role) do
    dispatch(platform, from, to, message, role)
  end

  def deliver(platform, from, to, message, role) do
    if Mailbox.status(to) == :moving do
      dispatch_then_record(platform, from, to, message, role)
    else
      record_then_dispatch(platform, from, to, message, role)
    end
  end

  # The record comes first, so that whoever has the message also finds it in the history.
  defp record_then_dispatch(platform, from, to, message, role) do
    key = Recorder.message(platform, from, to, message, nil)
    verdict = dispatch(platform, from, to, message, role)

    case verdict do
      {:error, :moving, _detail} -> Recorder.delete(platform, key)
      {:error, reason, _detail} -> Recorder.mark_refused(platform, key, reason)
      _arrived -> :ok
    end

    verdict
  end

  # A sender that waits for a move tries again and again, and must not fill the history meanwhile.
  defp dispatch_then_record(platform, from, to, message, role) do
    verdict = dispatch(platform, from, to, message, role)

    case verdict do
      {:error, :moving, _detail} -> :ok
      {:error, reason, _detail} -> Recorder.message(platform, from, to, message, reason)
      _arrived -> Recorder.message(platform, from, to, message, nil)
    end

    verdict
  end

  defp dispatch(platform, from, entry(name: name) = to, message, role) do
    case Asks.classify(platform, name, message) do
      :unawaited when role != :answer ->
        apply_policy(platform, from, to, message, role)

      {:waiting, reply_to, mode} ->
        answer_ask(platform, to, message, role, reply_to, mode)

      :late_bid ->
        {:rejected, Message.reply(message, :reject_proposal, %{"reason" => "late"})}

      _late ->
        DeadLetter.record(platform, message, name, :timeout)
        :ok
    end
  end

  defp apply_policy(platform, _from, entry(policy: nil) = to, message, role) do
    post_if_understood(platform, to, message, role)
  end

  defp apply_policy(platform, from, to, message, role) do
    # A sender that must try again after the move is not to use up its rate.
    if Mailbox.status(to) == :moving do
      {:error, :moving, nil}
    else
      post = fn -> post_if_understood(platform, to, message, role) end
      Policy.guard(platform, from, to, message, post)
    end
  end

  defp post_if_understood(platform, to, message, role) do
    case check_ontology(platform, to, message) do
      :ok -> post(platform, to, message, role)
      {:error, fault} -> not_understood(message, fault)
    end
  end

  defp answer_ask(platform, to, message, role, reply_to, mode) do
    case check_ontology(platform, to, message) do
      :ok ->
        wake_asker(platform, message, reply_to, mode)

        if mode == :start and message.performative == :inform do
          post(platform, to, message, role)
        else
          :ok
        end

      # The asker is told too, or it would wait for a reply that never comes.
      {:error, fault} ->
        wake_asker(
          platform,
          %{message | performative: :not_understood, content: fault},
          reply_to,
          mode
        )

        not_understood(message, fault)
    end
  end

  defp wake_asker(platform, message, reply_to, mode) do
    Asks.answered(platform, message, mode)
    Followers.tell(platform, message)
    send(reply_to, {reply_to, message})
    :ok
  end

  defp check_ontology(_platform, entry(ontologies: []), %Message{ontology: nil}), do: :ok

  defp check_ontology(platform, entry(ontologies: spoken), message) do
    Ontology.check_message(platform.ontologies, spoken, message)
  end

  defp not_understood(message, fault) do
    if Complaint.allowed?(message) do
      {:rejected, Message.reply(message, :not_understood, fault)}
    else
      :ok
    end
  end

  defp post(platform, entry(kind: :process, pid: pid, max_mailbox: limit), message, _role) do
    case Process.info(pid, :message_queue_len) do
      nil ->
        {:error, :unknown_receiver, nil}

      {:message_queue_len, waiting} when waiting >= limit ->
        {:error, :mailbox_full, nil}

      _has_room ->
        Followers.tell(platform, message)
        send(pid, {:caxton, message})
        :ok
    end
  end

  defp post(platform, entry(max_input: limit) = to, message, role) do
    with {:ok, wire} <- Guest.encode(message, limit),
         :ok <- Mailbox.admit(to, byte_size(wire)) do
      Followers.tell(platform, message)
      enqueue(to, envelope(message, wire, role))
    else
      {:error, %Caxton.RuntimeError{message: detail}} -> {:error, :invalid_message, detail}
      {:error, reason} -> {:error, reason, nil}
    end
  end

  defp envelope(message, wire, {:outbox, origin}) do
    %Envelope{head: Guest.head(message), wire: wire, origin: origin}
  end

  defp envelope(message, wire, role) do
    %Envelope{head: Guest.head(message), wire: wire, asked?: role == :ask}
  end

  defp enqueue(entry(inbox: nil, pid: pid), envelope) do
    send(pid, {:caxton_mail, envelope})
    :ok
  end

  # A durable agent's inbox stores the message, and then passes it on to the agent.
  defp enqueue(entry(inbox: inbox, mailbox: mailbox), envelope) do
    case GenServer.call(inbox, {:accept, envelope}, :infinity) do
      :ok ->
        :ok

      {:error, error} ->
        Mailbox.take(mailbox, Envelope.size(envelope))
        {:error, :noproc, Exception.message(error)}
    end
  catch
    :exit, _inbox_stopped -> {:error, :noproc, nil}
  end
end

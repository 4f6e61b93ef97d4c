defmodule Caxton.Platform.Delivery.Local do
  @moduledoc false
  # The last step of a delivery: to an agent of this node, or to an asker that waits for the message.
  #
  # It applies the receiver's policy and ontologies.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Deadline, Message, Ontology}
  alias Caxton.Message.{Complaint, Guest}
  alias Caxton.Platform.{Audit, Config, Recorder}
  alias Caxton.Platform.Delivery.{Asks, DeadLetter, Envelope, Followers, Mailbox, Policy}
  alias Caxton.Platform.Delivery.SharedContent
  alias Caxton.Platform.Registry.{Entry, Names}
  alias Caxton.Tenant.Refusal

  @store_timeout 5_000

  @typedoc "After `{:rejected, reply}`, the caller sends that reply in the receiver's name."
  @type result :: Caxton.Platform.Delivery.Router.verdict() | {:rejected, Message.t()}

  @spec store_timeout() :: timeout()
  def store_timeout, do: @store_timeout

  @doc "Returns how long a sender with these options waits for a durable receiver's store."
  @spec store_timeout(Caxton.Platform.Delivery.Router.options()) :: timeout()
  def store_timeout(%{deadline: deadline}), do: Deadline.left(deadline)
  def store_timeout(opts), do: Map.get(opts, :timeout, @store_timeout)

  @spec deliver(
          Config.t(),
          Entry.t(),
          Entry.t(),
          Message.t(),
          Caxton.Platform.Delivery.Router.role(),
          Caxton.Platform.Delivery.Router.options()
        ) :: result()
  def deliver(%Config{history: nil} = platform, from, to, message, role, opts) do
    dispatch(platform, from, to, message, role, opts)
  end

  def deliver(platform, from, to, message, role, opts) do
    if Mailbox.status(to) == :moving do
      dispatch_then_record(platform, from, to, message, role, opts)
    else
      record_then_dispatch(platform, from, to, message, role, opts)
    end
  end

  # The record comes first, so that whoever has the message also finds it in the history.
  defp record_then_dispatch(platform, from, to, message, role, opts) do
    key = Recorder.message(platform, from, to, message, nil)
    verdict = dispatch(platform, from, to, message, role, opts)

    case verdict do
      {:error, :moving, _detail} -> Recorder.delete(platform, key)
      {:error, reason, _detail} -> Recorder.mark_refused(platform, key, reason)
      _arrived -> :ok
    end

    verdict
  end

  # A sender that waits for a move tries again and again, and must not fill the history meanwhile.
  defp dispatch_then_record(platform, from, to, message, role, opts) do
    verdict = dispatch(platform, from, to, message, role, opts)

    case verdict do
      {:error, :moving, _detail} -> :ok
      {:error, reason, _detail} -> Recorder.message(platform, from, to, message, reason)
      _arrived -> Recorder.message(platform, from, to, message, nil)
    end

    verdict
  end

  defp dispatch(platform, from, entry(name: name) = to, message, role, opts) do
    case Asks.classify(platform, name, message) do
      :unawaited when role != :answer ->
        apply_policy(platform, from, to, message, role, opts)

      {:waiting, reply_to, mode} ->
        answer_ask(platform, to, message, role, opts, reply_to, mode)

      :late_bid ->
        {:rejected, Message.reply(message, :reject_proposal, %{"reason" => "late"})}

      _late ->
        DeadLetter.record(platform, message, name, :timeout)
        :ok
    end
  end

  defp apply_policy(platform, _from, entry(policy: nil) = to, message, role, opts) do
    post_if_understood(platform, to, message, role, opts)
  end

  defp apply_policy(platform, from, to, message, role, opts) do
    # A sender that must try again after the move is not to use up its rate.
    if Mailbox.status(to) == :moving do
      {:error, :moving, nil}
    else
      post = fn -> post_if_understood(platform, to, message, role, opts) end
      verdict = Policy.guard(platform, from, to, message, post)
      audit_refusal(platform, to, message, verdict)
      verdict
    end
  end

  defp audit_refusal(platform, to, message, {:error, reason, _detail})
       when reason in [:unauthorized, :rate_limited] do
    Audit.refused(platform, to, %{reason: reason, sender: Names.known_as(message.sender)})
  end

  defp audit_refusal(_platform, _to, _message, _verdict), do: :ok

  defp post_if_understood(platform, to, message, role, opts) do
    case check_ontology(platform, to, message) do
      :ok -> post(platform, to, message, role, opts)
      {:error, fault} -> not_understood(message, fault)
    end
  end

  defp answer_ask(platform, to, message, role, opts, reply_to, mode) do
    case check_ontology(platform, to, message) do
      :ok ->
        wake_asker(platform, message, reply_to, mode)

        if mode == :start and message.performative == :inform do
          post(platform, to, message, role, opts)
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

  defp post(platform, entry(kind: :process, pid: pid, max_mailbox: limit), message, _role, _opts) do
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

  defp post(platform, entry(max_input: limit) = to, message, role, opts) do
    with {:ok, wire} <- SharedContent.encode(message, limit, Map.get(opts, :shared)),
         envelope = envelope(message, wire, role, opts),
         :ok <- Mailbox.admit(to, envelope) do
      Followers.tell(platform, message)
      enqueue(to, envelope, opts)
    else
      {:error, %Caxton.RuntimeError{message: detail}} -> {:error, :invalid_message, detail}
      {:error, reason} -> {:error, reason, nil}
      {:no_memory, refusal} -> no_memory(platform, to, refusal)
    end
  end

  defp envelope(message, wire, role, opts) do
    %Envelope{
      head: Guest.head(message),
      wire: wire,
      asked?: role == :ask,
      origin: Map.get(opts, :origin),
      once: Map.get(opts, :once)
    }
  end

  defp no_memory(platform, entry(tenant: tenant) = to, refusal) do
    Refusal.report(tenant, Refusal.setting(refusal))
    Audit.refused(platform, to, %{reason: :mailbox_full, limit: Refusal.setting(refusal)})
    {:error, :mailbox_full, Refusal.describe(tenant, refusal)}
  end

  defp enqueue(entry(inbox: nil, pid: pid), envelope, _opts), do: hand_over(pid, envelope)

  # An ask counts as accepted only by its reply. So one for an idle durable agent skips the inbox,
  # and shares a single write with its turn.
  defp enqueue(entry(pid: pid, mailbox: mailbox, inbox: inbox), envelope, opts) do
    if envelope.asked? and envelope.origin == nil and Mailbox.idle?(mailbox) do
      hand_over(pid, envelope)
    else
      store(inbox, envelope, store_timeout(opts))
    end
  end

  defp hand_over(pid, envelope) do
    send(pid, {:caxton_mail, envelope})
    :ok
  end

  # The inbox stores the message, and then passes it on to the agent.
  defp store(inbox, envelope, timeout) do
    case GenServer.call(inbox, {:accept, envelope}, timeout) do
      :ok -> :ok
      {:refused, error} -> {:error, :noproc, Exception.message(error)}
      {:unknown, error} -> {:error, :noproc, {:unknown, Exception.message(error)}}
    end
  catch
    :exit, {:timeout, _call} -> {:error, :timeout, {:unknown, "the store did not answer in time"}}
    :exit, {:noproc, _call} -> {:error, :noproc, nil}
    :exit, _stopped_midway -> {:error, :noproc, {:unknown, nil}}
  end
end

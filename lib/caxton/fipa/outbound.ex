defmodule Caxton.FIPA.Outbound do
  @moduledoc false
  # Posts the mail for one peer, in order, and only ever to the peer's configured URL.
  #
  # The router treats this process as one agent with many names, so its queue has the same bounds
  # as any mailbox.

  use GenServer

  require Logger

  alias Caxton.{HTTP, Message, Processes}
  alias Caxton.FIPA.{Envelope, Gateway, Link, RemoteDirectory, Translation}
  alias Caxton.Message.Guest
  alias Caxton.Platform.{Config, Delivery, Janitor}
  alias Caxton.Platform.Delivery.{DeadLetter, Mailbox, Router}
  alias Caxton.Web.Availability

  @enforce_keys [:platform, :peer, :mailbox]
  defstruct @enforce_keys ++ [down?: false]

  @typedoc "`down?` is true if the last post failed."
  @type t :: %__MODULE__{
          platform: atom(),
          peer: Link.peer(),
          mailbox: Mailbox.t(),
          down?: boolean()
        }

  # Milliseconds before each retry.
  @backoff [200, 1_000]

  @reasons %{
    400 => :invalid_message,
    401 => :unauthorized,
    403 => :unauthorized,
    413 => :invalid_message,
    429 => :rate_limited
  }

  # JADE's response has no length, so it ends only when the connection closes.
  @headers [{"connection", "close"}, {"cache-control", "no-cache"}, {"mime-version", "1.0"}]

  @spec start_link({atom(), String.t()}) :: GenServer.on_start()
  def start_link({platform, peer_name}),
    do: GenServer.start_link(__MODULE__, {platform, peer_name}, hibernate_after: 1_000)

  @impl true
  def init({platform, peer_name}) do
    Process.flag(:trap_exit, true)
    Processes.label({:caxton_fipa_peer, platform, peer_name})
    peer = Link.get(platform).peers[Link.fold(peer_name)]
    mailbox = Mailbox.new(:running, peer.tenant)

    with :ok <- Gateway.open_peer(Config.get(platform), peer, mailbox, RemoteDirectory) do
      {:ok, %__MODULE__{platform: platform, peer: peer, mailbox: mailbox}}
    end
  end

  @impl true
  def handle_info({:caxton_mail, envelope}, state) do
    message = take(state, envelope)

    case Availability.unless_stopped(state.platform, &forward(state, &1, message)) do
      {:ok, state} ->
        {:noreply, state}

      {:error, stopped} ->
        log_unreported(state, 1, stopped)
        {:noreply, state}
    end
  end

  def handle_info(_other, state), do: {:noreply, state}

  @impl true
  def terminate(_reason, state) do
    Mailbox.put_status(state.mailbox, :stopping)
    queued = take_all(state)

    result =
      Availability.unless_stopped(state.platform, fn platform ->
        Enum.each(queued, &fail(platform, &1, :noproc, "the transport has stopped"))
        Janitor.forget(platform, self())
      end)

    case result do
      {:error, stopped} when queued != [] -> log_unreported(state, length(queued), stopped)
      _nothing_lost -> :ok
    end
  end

  defp take(state, %Delivery.Envelope{wire: wire} = envelope) do
    Mailbox.take(state.mailbox, byte_size(wire))
    Mailbox.free(state.mailbox, envelope)
    Guest.decode(wire)
  end

  defp take_all(state) do
    receive do
      {:caxton_mail, envelope} -> [take(state, envelope) | take_all(state)]
    after
      0 -> []
    end
  end

  # With the platform gone, no sender can be told.
  defp log_unreported(state, count, stopped) do
    Logger.warning(
      "Caxton: #{count} message(s) may not have reached the peer #{state.peer.name}, " <>
        "because #{stopped.detail}"
    )
  end

  defp forward(state, platform, message) do
    case encode(state, platform, message) do
      {:ok, body} ->
        case post(state.peer, body, backoff(state)) do
          :ok ->
            %{state | down?: false}

          {:error, reason, why} ->
            give_up(state, platform, message, reason, why)
            %{state | down?: true}
        end

      {:error, why} ->
        give_up(state, platform, message, :invalid_message, why)
        state
    end
  end

  defp give_up(state, platform, %Message{} = message, reason, why) do
    fail(platform, message, reason, why)

    # The peer's agent is waiting for this reply, so it gets a failure in its place.
    if reason == :invalid_message and message.in_reply_to != nil do
      post_failure(state, platform, message, why)
    end
  end

  defp fail(platform, message, reason, why) do
    error = DeadLetter.record(platform, message, message.receiver, reason, why)
    Router.report(platform, message, error)
  end

  defp post_failure(state, platform, reply, why) do
    content = %{"error" => "invalid_message", "message" => "the reply cannot be sent: #{why}"}
    failure = %{reply | performative: :failure, content: content, encoding: nil, params: %{}}

    with {:ok, body} <- encode(state, platform, failure) do
      post(state.peer, body, backoff(state))
    end
  end

  defp encode(state, platform, message) do
    link = Link.get(state.platform)

    with {:ok, message} <- Translation.outward(link, message) do
      Envelope.write(%{
        message
        | sender: Link.aid(link, message.sender),
          receiver: Link.aid(link, message.receiver),
          reply_to: Enum.map(List.wrap(message.reply_to), &Link.aid(link, &1)),
          reply_with: reply_with(platform, link, state.peer, message)
      })
    end
  end

  defp reply_with(platform, link, peer, message) do
    case Gateway.kind(platform, message.sender) do
      :hidden -> Link.seal(link, message.sender, peer, message.reply_with || message.id)
      _exported_or_system -> message.reply_with
    end
  end

  # While the peer is down, only the last message of the queue is retried. Otherwise each message
  # would wait for the retries of all those before it.
  defp backoff(state) do
    if state.down? and Gateway.waiting(state.mailbox) > 0, do: [], else: @backoff
  end

  defp post(peer, body, backoff) do
    case HTTP.request(:post, peer.url, @headers, body, peer) do
      {:ok, %{status: status}} when status in 200..299 ->
        :ok

      failed ->
        if backoff != [] and safe_to_retry?(failed) do
          [pause | rest] = backoff
          Process.sleep(pause)
          post(peer, body, rest)
        else
          describe_failure(peer, failed)
        end
    end
  end

  # A message is posted again only if the peer cannot have accepted it.
  defp safe_to_retry?({:ok, %{status: status}}), do: status in [429, 503]
  defp safe_to_retry?({:error, error}), do: HTTP.unsent?(error)

  defp describe_failure(peer, {:ok, %{status: status}}) do
    {:error, Map.get(@reasons, status, :noproc), "the platform #{peer.name} answered #{status}"}
  end

  # The client's error names the peer's host and port, which a guest must not learn.
  defp describe_failure(peer, {:error, _error}),
    do: {:error, :noproc, "the platform #{peer.name} cannot be reached"}
end

defmodule Caxton.FIPA.Outbound do
  @moduledoc false
  # The mailbox of one peer. To the router it is one agent with many names, so it has the same bounds. It posts in order,
  # and only ever to the peer's configured URL.

  use GenServer

  import Caxton.Platform.Registry.Entry

  alias Caxton.{HTTPClient, Native}
  alias Caxton.FIPA.{ACL, Link, RemoteDirectory, Translation, Syntax}
  alias Caxton.Message.Guest
  alias Caxton.Platform.{Config, Janitor}
  alias Caxton.Platform.Delivery.{Mailbox, Router}
  alias Caxton.Platform.Registry.Names

  # Milliseconds before each further attempt. Only what the peer cannot have taken is tried again.
  @backoff [200, 1_000]
  @refusals %{
    400 => :invalid_message,
    401 => :unauthorized,
    403 => :unauthorized,
    413 => :invalid_message,
    429 => :rate_limited
  }
  @max_message 8 * 1024 * 1024

  @spec start_link({atom(), String.t()}) :: GenServer.on_start()
  def start_link(platform_and_peer),
    do: GenServer.start_link(__MODULE__, platform_and_peer, hibernate_after: 1_000)

  @impl true
  def init({platform, name}) do
    Process.flag(:trap_exit, true)
    {peer, mailbox} = {Link.get(platform).peers[Link.fold(name)], Mailbox.new(:running)}

    entry =
      entry(Link.sender(peer, "@" <> name),
        pid: self(),
        mailbox: mailbox,
        max_input: @max_message,
        max_bytes: 8 * @max_message
      )

    with :ok <-
           Names.open_door(Config.get(platform), entry(entry, door: {:peer, RemoteDirectory})),
         do: {:ok, %{platform: platform, peer: peer, mailbox: mailbox, down?: false}}
  end

  @impl true
  def handle_info({:caxton_mail, {_head, wire, _asked?}}, state) do
    Mailbox.take(state.mailbox, byte_size(wire))
    {message, link} = {Guest.decode(wire), Link.get(state.platform)}

    case body(link, state.peer, message) do
      {:ok, body} ->
        result = post(state.peer, body, backoff(state))

        with {:error, reason, why} <- result do
          fail(state, message, reason, why)
          if reason == :invalid_message, do: apologise(state, link, message, why)
        end

        {:noreply, %{state | down?: result != :ok}}

      {:error, why} ->
        fail(state, message, :invalid_message, why)
        apologise(state, link, message, why)
        {:noreply, state}
    end
  end

  def handle_info(_other, state), do: {:noreply, state}

  @impl true
  def terminate(reason, state) do
    Mailbox.put_status(state.mailbox, :stopping)

    receive do
      {:caxton_mail, {_head, wire, _asked?}} ->
        fail(state, Guest.decode(wire), :noproc, "the transport has stopped")
        terminate(reason, state)
    after
      0 -> Janitor.forget(Config.get(state.platform), self())
    end
  end

  # While it is down, a long queue does not wait out the retries of each.
  defp backoff(state),
    do:
      if(state.down? and Mailbox.waiting(entry(name: "", mailbox: state.mailbox)) > 0,
        do: [],
        else: @backoff
      )

  # Whoever asked must not wait for it.
  defp apologise(_state, _link, %{in_reply_to: nil}, _why), do: :ok

  defp apologise(state, link, reply, why) do
    content = %{"error" => "invalid_message", "message" => "the reply cannot be sent: #{why}"}
    failure = %{reply | performative: :failure, content: content, encoding: nil, params: %{}}

    with {:ok, body} <- body(link, state.peer, failure),
         do: post(state.peer, body, backoff(state))
  end

  defp fail(state, message, reason, why) do
    platform = Config.get(state.platform)

    Router.report(
      platform,
      message,
      Router.dead_letter(platform, message, message.receiver, reason, why)
    )
  end

  defp body(link, peer, message) do
    {from, to, boundary} =
      {Link.aid(link, message.sender), Link.aid(link, message.receiver), Native.uuid()}

    reply_to = Enum.map(List.wrap(message.reply_to), &Link.aid(link, &1))

    with {:ok, message} <- Translation.outward(link, message),
         {:ok, payload} <-
           ACL.write(%{
             message
             | sender: from,
               receiver: to,
               reply_to: reply_to,
               reply_with: token(link, peer, message)
           }),
         [from, to] = Enum.map([from, to], &Map.take(&1, [:name, :addresses])),
         sending = %{
           from: from,
           to: to,
           date: System.os_time(:millisecond),
           boundary: boundary,
           payload: payload
         },
         {:ok, body} <- Syntax.write(sending, "envelope", &Native.write_envelope/1),
         do: {:ok, {~s(multipart/mixed; boundary="#{boundary}"), body}}
  end

  defp token(link, peer, message) do
    case Names.lookup(Config.get(link.platform), message.sender) do
      entry(door: false) ->
        Link.seal(link, message.sender, peer, message.reply_with || message.id)

      _exported_or_system ->
        message.reply_with
    end
  end

  defp post(peer, body, backoff) do
    # JADE's response has no length, so only the end of the connection ends it.
    headers = [{"connection", "close"}, {"cache-control", "no-cache"}, {"mime-version", "1.0"}]

    case {HTTPClient.request(:post, peer.url, headers, body, peer), backoff} do
      {{:ok, %{status: status}}, _backoff} when status in 200..299 ->
        :ok

      {result, [pause | rest]} ->
        if untaken?(result) do
          Process.sleep(pause)
          post(peer, body, rest)
        else
          refusal(peer, result)
        end

      {result, []} ->
        refusal(peer, result)
    end
  end

  defp untaken?({:ok, %{status: status}}), do: status in [429, 503]
  defp untaken?({:error, why}), do: HTTPClient.unsent?(why)

  defp refusal(peer, {:ok, %{status: status}}),
    do:
      {:error, Map.get(@refusals, status, :noproc),
       "the platform #{peer.name} answered #{status}"}

  defp refusal(peer, {:error, _has_its_address}),
    do: {:error, :noproc, "the platform #{peer.name} cannot be reached"}
end

defmodule Caxton.Tools.MCP.Post do
  @moduledoc false
  # Posts one MCP message, and reads the response: JSON, or server-sent events as they come.

  alias Caxton.{Deadline, HTTP}
  alias Caxton.Tools.MCP.{EventStream, Protocol, Transport}

  @enforce_keys [:settings, :headers, :agreed?]
  defstruct @enforce_keys

  @typedoc "`agreed?` says that the handshake is over."
  @type t :: %__MODULE__{settings: (() -> map()), headers: map(), agreed?: boolean()}
  @type tell :: (Transport.event() | {:session, String.t()} -> term())

  @max_message_bytes 64 * 1024 * 1024
  @short_timeout 2_000
  # How long a stream may go on after its answer. If it ends, its connection can be used again.
  @drain_timeout 100
  @ping ~s({"jsonrpc":"2.0","id":"alive","method":"ping"})

  @doc "It has no timeout, because the client ends its process when the request's time is up."
  @spec request(t(), Transport.request_id(), iodata(), tell()) :: term()
  def request(post, id, json, tell) do
    outcome =
      with {:ok, head} <- open(post, :post, json, :infinity), do: read(post, id, head, tell)

    case outcome do
      :answered -> :ok
      {:error, %HTTP.Error{} = error} -> tell.({:failed, id, error.message})
      {failed_or_expired, why} -> tell.({failed_or_expired, id, why})
    end
  end

  @doc "A failure is ignored, because the next request meets it too and reports it."
  @spec one_way(t(), iodata()) :: :ok
  def one_way(post, json) do
    status_of(post, :post, json)
    :ok
  end

  @spec end_session(t()) :: :ok
  def end_session(post) do
    status_of(post, :delete, nil)
    :ok
  end

  defp read(post, id, %{status: 200} = head, tell) do
    headers = Map.new(head.headers)
    session = headers["mcp-session-id"]
    if session != nil and not post.agreed?, do: tell.({:session, session})

    if String.starts_with?(headers["content-type"] || "", "text/event-stream") do
      read_events(%EventStream{}, head.body, head.rest, id, tell)
    else
      with {:ok, body} <- HTTP.read_all(head, @max_message_bytes, :infinity) do
        deliver(Transport.messages(body), id, tell)
      end
    end
  end

  defp read(post, id, %{status: status} = head, tell) do
    with {:ok, body} <- HTTP.read_all(head, @max_message_bytes, :infinity) do
      messages = Transport.messages(body)

      cond do
        session_ended?(post, status) -> {:expired, "the MCP server has ended the session"}
        deliver(messages, id, tell) == :answered -> :answered
        true -> {:failed, "the MCP server answered #{status}#{complaint(messages)}"}
      end
    end
  end

  # For an unknown session the specification says 404, but some servers say 400. They also say 400 to
  # a request that they cannot parse, so a ping tells the two apart.
  defp session_ended?(%{agreed?: true} = post, status) when status in [400, 404] do
    post.headers["mcp-protocol-version"] != Protocol.modern() and
      ((status == 404 and is_map_key(post.headers, "mcp-session-id")) or
         status_of(post, :post, @ping) in [400, 404])
  end

  defp session_ended?(_post, _status), do: false

  defp complaint([{:message, %{"error" => %{"message" => why}}}]) when is_binary(why),
    do: ": #{why}"

  defp complaint(_messages), do: ""

  defp read_events(stream, bytes, rest, id, tell) do
    # The end of the stream ends its last event too.
    {texts, stream} = EventStream.feed(stream, if(rest == nil, do: bytes <> "\n\n", else: bytes))
    outcome = texts |> Enum.flat_map(&Transport.messages/1) |> deliver(id, tell)

    cond do
      rest == nil ->
        outcome

      outcome == :answered ->
        HTTP.read_all(
          %{status: 200, headers: [], body: "", rest: rest},
          65_536,
          Deadline.new(@drain_timeout)
        )

        :answered

      stream.size > @max_message_bytes ->
        {:failed, "the MCP server's message is too large"}

      true ->
        with {:ok, bytes, rest} <- HTTP.read(rest, :infinity),
             do: read_events(stream, bytes, rest, id, tell)
    end
  end

  defp deliver(messages, id, tell) do
    Enum.each(messages, tell)

    answer? =
      &match?({:message, %{"id" => ^id} = message} when not is_map_key(message, "method"), &1)

    if Enum.any?(messages, answer?),
      do: :answered,
      else: {:failed, "the MCP server's answer had no result"}
  end

  defp status_of(post, method, json) do
    with {:ok, head} <- open(post, method, json, Deadline.new(@short_timeout)) do
      HTTP.close(head.rest)
      head.status
    end
  end

  defp open(post, method, json, deadline) do
    opts = post.settings.()
    headers = Map.to_list(Map.merge(opts.headers, post.headers))
    headers = [{"accept", "application/json, text/event-stream"} | headers]
    body = if json, do: {"application/json", json}
    HTTP.open(method, opts.url, headers, body, %{cacertfile: opts.cacertfile}, deadline)
  end
end

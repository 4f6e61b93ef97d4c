defmodule Caxton.Tools.MCP.HTTP do
  @moduledoc false
  # The streamable HTTP transport. Each message is a POST. The response is JSON, or a stream of
  # server-sent events that ends with the result.

  @behaviour Caxton.Tools.MCP.Transport

  alias Caxton.{HTTPClient, Processes}
  alias Caxton.Tools.MCP.Transport

  defstruct [:settings, session_headers: %{}, posts: %{}]

  @typedoc "`posts` maps the process of each POST under way to the id of its request."
  @type t :: %__MODULE__{
          settings: (() -> map()),
          session_headers: %{optional(String.t()) => String.t()},
          posts: %{optional(pid()) => Transport.request_id()}
        }

  @session_id "mcp-session-id"
  @one_way_timeout 2_000
  @close_timeout 1_000

  # The options are kept behind a function, so that no crash report prints the headers.
  @impl true
  def open(opts), do: {:ok, %__MODULE__{settings: fn -> opts end}}

  @impl true
  def send_request(connection, id, json) do
    client = self()
    callers = Processes.callers()

    pid =
      spawn_link(fn ->
        Processes.put_callers(callers)
        Processes.label({:caxton_mcp_request, id})
        result = post(connection, json, connection.settings.().timeout)
        send(client, {:posted, self(), result})
      end)

    put_in(connection.posts[pid], id)
  end

  # This blocks the client, so that no request overtakes the notification that ends the handshake.
  # A failure is ignored, because the next request meets it too and reports it.
  @impl true
  def send_one_way(connection, json) do
    post(connection, json, @one_way_timeout)
    :ok
  end

  @impl true
  def put_version(connection, version) do
    put_in(connection.session_headers["mcp-protocol-version"], version)
  end

  @impl true
  def handle_info(%{posts: posts} = connection, {:posted, pid, result})
      when is_map_key(posts, pid) do
    {id, connection} = pop_in(connection.posts[pid])
    handle_result(connection, id, result)
  end

  def handle_info(%{posts: posts} = connection, {:EXIT, pid, _crash})
      when is_map_key(posts, pid) do
    {%{connection | posts: Map.delete(posts, pid)}, [{:closed, "the request could not be made"}]}
  end

  def handle_info(connection, _other), do: {connection, []}

  defp handle_result(connection, id, {:ok, %{status: 200} = response}) do
    headers = Map.merge(connection.session_headers, Map.take(response.headers, [@session_id]))
    events = for json <- messages(response), do: {:message, json}
    # The client ignores this failure if one of the messages has answered the request.
    unanswered = {:failed, id, "the MCP server's answer had no result"}
    {%{connection | session_headers: headers}, events ++ [unanswered]}
  end

  defp handle_result(connection, id, {:ok, %{status: status}}) do
    # For an unknown session the specification says 404, but servers built on its SDK say 400.
    if status in [400, 404] and session?(connection) do
      {connection, [{:closed, "the MCP server has ended the session"}]}
    else
      {connection, [{:failed, id, "the MCP server answered #{status}"}]}
    end
  end

  # One slow request does not end the session.
  defp handle_result(connection, id, {:error, %HTTPClient.Error{reason: :timeout} = error}) do
    {connection, [{:failed, id, "timeout: " <> error.message}]}
  end

  defp handle_result(connection, _id, {:error, error}) do
    {connection, [{:closed, error.message}]}
  end

  @impl true
  def close(connection) do
    Enum.each(connection.posts, fn {pid, _id} -> Process.exit(pid, :kill) end)
    if session?(connection), do: request(connection, :delete, nil, @close_timeout)
    :ok
  end

  defp session?(connection), do: is_map_key(connection.session_headers, @session_id)

  defp post(connection, json, timeout) do
    request(connection, :post, {"application/json", json}, timeout)
  end

  defp request(connection, method, body, timeout) do
    opts = connection.settings.()
    headers = opts.headers |> Map.merge(connection.session_headers) |> Map.to_list()
    headers = [{"accept", "application/json, text/event-stream"} | headers]
    HTTPClient.request(method, opts.url, headers, body, %{opts | timeout: timeout})
  end

  defp messages(%{headers: %{"content-type" => "text/event-stream" <> _}, body: body}) do
    body
    |> String.replace(["\r\n", "\r"], "\n")
    |> String.split("\n\n")
    |> Enum.map(&event_data/1)
  end

  defp messages(response), do: [response.body]

  defp event_data(event) do
    lines = for "data:" <> data <- String.split(event, "\n"), do: data
    Enum.join(lines, "\n")
  end
end

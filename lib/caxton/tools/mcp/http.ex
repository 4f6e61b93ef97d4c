defmodule Caxton.Tools.MCP.HTTP do
  @moduledoc false
  # Streamable HTTP: each message is a POST, whose answer is JSON or a stream of events that ends with it.

  @behaviour Caxton.Tools.MCP.Client

  alias Caxton.HTTPClient

  @impl true
  def open(opts), do: {:ok, %{settings: fn -> opts end, headers: %{}, posts: %{}}}

  # Notifications are sent in line, so that nothing overtakes the one that ends the handshake.
  @impl true
  def transmit(link, json, nil),
    do: tap(link, &request(&1, :post, {"application/json", json}, 2_000))

  def transmit(link, json, id) do
    client = self()

    post =
      spawn_link(fn ->
        send(
          client,
          {self(), request(link, :post, {"application/json", json}, link.settings.().timeout)}
        )
      end)

    put_in(link.posts[post], id)
  end

  @impl true
  def agree(link, version), do: put_in(link.headers["mcp-protocol-version"], version)

  @impl true
  def receive_info(%{posts: posts} = link, {post, result}) when is_map_key(posts, post) do
    {id, link} = pop_in(link.posts[post])
    session? = is_map_key(link.headers, "mcp-session-id")

    case result do
      {:ok, %{status: 200} = response} ->
        link =
          update_in(link.headers, &Map.merge(&1, Map.take(response.headers, ["mcp-session-id"])))

        {link,
         for(json <- messages(response), do: {:message, json}) ++
           [{:failed, id, "the MCP server's answer had no result"}]}

      # The specification says 404, and the servers on its SDK say 400.
      {:ok, %{status: status}} when status in [400, 404] and session? ->
        {link, [{:closed, "the MCP server has ended the session"}]}

      {:ok, %{status: status}} ->
        {link, [{:failed, id, "the MCP server answered #{status}"}]}

      {:error, why} ->
        {link,
         [if(why =~ "timeout", do: {:failed, id, "timeout: " <> why}, else: {:closed, why})]}
    end
  end

  def receive_info(%{posts: posts} = link, {:EXIT, post, _crash}) when is_map_key(posts, post),
    do: receive_info(link, {post, {:error, "the request could not be made"}})

  def receive_info(link, _stale), do: {link, []}

  @impl true
  def close(link) do
    for {post, _id} <- link.posts, do: Process.exit(post, :kill)
    if is_map_key(link.headers, "mcp-session-id"), do: request(link, :delete, nil, 1_000)
  end

  defp request(link, method, body, timeout) do
    opts = link.settings.()

    headers = [
      {"accept", "application/json, text/event-stream"}
      | Map.to_list(Map.merge(opts.headers, link.headers))
    ]

    HTTPClient.request(method, opts.url, headers, body, %{opts | timeout: timeout})
  end

  defp messages(%{headers: %{"content-type" => "text/event-stream" <> _}, body: body}) do
    for event <- body |> String.replace(["\r\n", "\r"], "\n") |> String.split("\n\n"),
        do: Enum.join(for("data:" <> data <- String.split(event, "\n"), do: data), "\n")
  end

  defp messages(response), do: [response.body]
end

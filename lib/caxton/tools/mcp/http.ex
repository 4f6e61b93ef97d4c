defmodule Caxton.Tools.MCP.HTTP do
  @moduledoc false
  # The streamable HTTP transport. Each message is a POST, which `Post` makes in a process of its own.
  # So a request that fails or is slow affects no other.

  @behaviour Caxton.Tools.MCP.Transport

  alias Caxton.Processes
  alias Caxton.Tools.MCP.{Post, Transport}

  defstruct [:settings, :version, :session, generation: 0, posts: %{}]

  @typedoc """
  `generation` counts the handshakes. `posts` has the process of each request under way, with the
  request's id and the generation in which it was sent.
  """
  @type t :: %__MODULE__{
          settings: (() -> map()),
          version: String.t() | nil,
          session: String.t() | nil,
          generation: non_neg_integer(),
          posts: %{optional(pid()) => {Transport.request_id(), non_neg_integer()}}
        }

  # The options are kept behind a function, so that no crash report prints the headers.
  @impl true
  def open(opts), do: {:ok, %__MODULE__{settings: fn -> opts end}}

  @impl true
  def send_request(connection, id, json, headers) do
    {client, callers, post} = {self(), Processes.callers(), post(connection, headers)}

    pid =
      spawn_link(fn ->
        Processes.put_callers(callers)
        Processes.label({:caxton_mcp_request, id})
        Post.request(post, id, json, &send(client, {:posted, self(), &1}))
      end)

    put_in(connection.posts[pid], {id, connection.generation})
  end

  @impl true
  def forget_request(connection, id) do
    for {pid, {^id, _generation}} <- connection.posts, do: Process.exit(pid, :kill)
    connection
  end

  @impl true
  def send_one_way(connection, json) do
    post = post(connection, [])
    spawn_link(fn -> Post.one_way(post, json) end)
    :ok
  end

  @impl true
  def send_in_order(connection, json), do: Post.one_way(post(connection, []), json)

  @impl true
  def put_version(connection, nil) do
    %{connection | version: nil, session: nil, generation: connection.generation + 1}
  end

  def put_version(connection, version), do: %{connection | version: version}

  @impl true
  def handle_info(%{posts: posts} = connection, {:posted, pid, event})
      when is_map_key(posts, pid) do
    {_id, generation} = posts[pid]
    current? = generation == connection.generation

    case event do
      {:session, session} when current? -> {%{connection | session: session}, []}
      {:session, _of_an_ended_generation} -> {connection, []}
      {:expired, _id, _why} when current? -> {connection, [:session_ended, event]}
      event -> {connection, [event]}
    end
  end

  def handle_info(%{posts: posts} = connection, {:EXIT, pid, reason})
      when is_map_key(posts, pid) do
    {{id, _generation}, connection} = pop_in(connection.posts[pid])

    {connection,
     if(reason == :normal, do: [], else: [{:failed, id, "the request could not be made"}])}
  end

  def handle_info(connection, _other), do: {connection, []}

  @impl true
  def close(connection) do
    Enum.each(Map.keys(connection.posts), &Process.exit(&1, :kill))
    if connection.session, do: Post.end_session(post(connection, [])), else: :ok
  end

  defp post(connection, own_headers) do
    session = [
      {"mcp-protocol-version", connection.version},
      {"mcp-session-id", connection.session}
    ]

    headers = Map.new(Enum.reject(session, &match?({_name, nil}, &1)) ++ own_headers)
    %Post{settings: connection.settings, headers: headers, agreed?: connection.version != nil}
  end
end

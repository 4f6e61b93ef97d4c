defmodule Caxton.Tools.MCPTest do
  # The client against the newest official servers, and against servers that misbehave.
  use Caxton.Case, async: true

  import Caxton.Loopback
  import Caxton.WebClient, only: [data: 1, json: 1]

  alias Caxton.Servers
  alias Caxton.Tools.MCP
  alias Caxton.Tools.MCP.EventStream

  defp client!(opts), do: tap(unique_atom("mcp"), &start_supervised!({MCP, [name: &1] ++ opts}))
  defp text(text), do: %{content: [%{type: "text", text: text}]}
  defp response(id, result), do: json(%{jsonrpc: "2.0", id: id, result: result})

  # A legacy server. `answer` gets each later message with its request, and gives a result or a response.
  defp legacy!(answer, opts \\ []) do
    sessions = :atomics.new(1, [])

    handle = fn request ->
      case request.method == "POST" && data(request.body) do
        %{"method" => "initialize", "id" => id} ->
          session = [{"mcp-session-id", :atomics.add_get(sessions, 1, 1)}]
          {200, session, response(id, %{protocolVersion: "2025-11-25"})}

        %{"method" => "server/discover"} ->
          {400, [], ""}

        %{"id" => id} = message ->
          with %{} = result <- answer.(message, request), do: {200, [], response(id, result)}

        _notification_or_delete ->
          {202, [], ""}
      end
    end

    {ip, opts} = Keyword.pop(opts, :ip, {127, 0, 0, 1})
    client!([url: serve!(handle, ip)] ++ opts)
  end

  for {program, script} <- [node: "server.js", python: "server.py"],
      transport <- [:stdio, :http] do
    @tag :external
    test "speaks the modern revision to the official #{script} over #{transport}" do
      command = [
        Servers.program(unquote(program)),
        Path.expand("test/fixtures/mcp/#{unquote(script)}")
      ]

      client = client!(reach(unquote(transport), command))
      assert MCP.call_tool(client, "shout", %{text: " é\n"}) == {:ok, " É\n"}
      assert MCP.call(%{"text" => "a"}, %{tool: "shout"}, server: client) == {:ok, "A"}
      assert {:error, {:invalid_arguments, _}} = MCP.call(%{}, %{tool: "shout"}, server: client)
      assert :sys.get_state(client).status == :modern

      deep = Enum.reduce(1..250, "x", fn _, inner -> [inner] end)
      assert {:error, _} = MCP.call_tool(client, "shout", %{text: deep}, timeout: 2_000)
      assert MCP.call_tool(client, "shout", %{text: "b"}) == {:ok, "B"}
    end
  end

  defp reach(:stdio, command), do: [command: command]

  defp reach(:http, command) do
    port = Servers.free_port()
    Servers.start(command ++ ["#{port}"], port)
    [url: "http://127.0.0.1:#{port}/mcp"]
  end

  test "a request that is refused fails no other, and does not end the session" do
    hold = held_tool()

    client =
      legacy!(fn
        %{"params" => %{"name" => "bad"}}, _ ->
          {400, [], ~s({"id":null,"error":{"message":"too deep"}})}

        %{"params" => %{"name" => "slow"}}, _ ->
          text(hold.(nil))

        _other, request ->
          text(request.headers["mcp-session-id"])
      end)

    slow = Task.async(fn -> MCP.call_tool(client, "slow", %{}) end)
    assert_receive {:held, server, nil}
    assert MCP.call_tool(client, "bad", %{}) == {:error, "the MCP server answered 400: too deep"}
    send(server, "done")
    assert Task.await(slow) == {:ok, "done"}
    assert MCP.call_tool(client, "session", %{}) == {:ok, "1"}
  end

  test "calls that meet an expired session share a new one" do
    for status <- [404, 400] do
      client =
        legacy!(fn
          _message, %{headers: %{"mcp-session-id" => "1"}} -> {status, [], ""}
          _message, request -> text(request.headers["mcp-session-id"])
        end)

      calls = for _ <- 1..20, do: Task.async(fn -> MCP.call_tool(client, "t", %{}) end)
      assert Enum.uniq(Task.await_many(calls, 30_000)) == [{:ok, "2"}]
    end
  end

  test "a call that may have run is not repeated" do
    test = self()

    for failure <- [:close, {503, [{"retry-after", "0"}], ""}] do
      client =
        legacy!(fn _message, _request -> send(test, :ran) && failure end,
          ip: {0, 0, 0, 0, 0, 0, 0, 1}
        )

      assert {:error, _why} = MCP.call_tool(client, "charge", %{})
      assert_received :ran
      refute_received :ran
    end
  end

  test "a ping in a stream is answered, and the result counts before the stream ends" do
    hold = held_tool()
    test = self()

    client =
      legacy!(fn
        %{"id" => "p", "result" => %{}}, _request ->
          send(test, :pong) && {202, [], ""}

        %{"id" => id}, request ->
          begin(request, [{"content-type", "text/event-stream"}])
          chunk(request, ~s(data: {"jsonrpc":"2.0","id":"p","method":"ping"}\n\n))
          chunk(request, "data: #{response(id, text(hold.(nil)))}\n\n")
          await_close(request, test)
      end)

    call = Task.async(fn -> MCP.call_tool(client, "t", %{}) end)
    assert_receive :pong
    assert_receive {:held, server, nil}
    send(server, "hi")
    assert Task.await(call) == {:ok, "hi"}
    assert_receive :client_closed
  end

  test "a call stops when its caller dies" do
    test = self()
    client = legacy!(fn _message, request -> send(test, :asked) && await_close(request, test) end)
    caller = spawn(fn -> MCP.call_tool(client, "t", %{}) end)
    assert_receive :asked
    Process.exit(caller, :kill)
    assert_receive :client_closed
  end

  test "a tool that the server adds is found" do
    listings = :atomics.new(1, [])

    client =
      legacy!(fn
        %{"method" => "tools/list"}, _ ->
          %{tools: for(n <- 1..:atomics.add_get(listings, 1, 1), do: %{name: "t#{n}"})}

        _call, _ ->
          text("hi")
      end)

    for tool <- ~w(t1 t1 t2),
        do: assert(MCP.call(%{}, %{tool: tool}, server: client) == {:ok, "hi"})

    assert :atomics.get(listings, 1) == 2
  end

  test "a store reads results that are wrapped" do
    client =
      legacy!(fn
        %{"params" => %{"name" => "list"}}, _ -> %{structuredContent: %{result: ["k"]}}
        _retrieve, _ -> %{structuredContent: %{result: ~s({"text":"1"})}}
      end)

    start_supervised!(
      {Caxton.Store,
       name: store = unique_atom("store"), store: {Caxton.Stores.MCP, server: client}}
    )

    assert Caxton.Store.list(store, "") == {:ok, {["k"], nil}}
  end

  test "events are the same wherever their bytes are cut" do
    bytes =
      ": note\r\n\r\nevent: a\r\ndata: 1\r\ndata:2\r\n\r\ndata: é\r\rdata: 3\n\ndata: unfinished"

    for size <- 1..byte_size(bytes) do
      pieces =
        bytes
        |> :binary.bin_to_list()
        |> Enum.chunk_every(size)
        |> Enum.map(&:binary.list_to_bin/1)

      assert {["1\n2", "é", "3"], _} =
               Enum.flat_map_reduce(pieces, %EventStream{}, &EventStream.feed(&2, &1))
    end
  end
end

defmodule Caxton.ToolTest do
  use Caxton.Case, async: true

  import ExUnit.CaptureLog

  alias Caxton.Tools.{MCP, Secrets}

  defmodule Greet do
    @behaviour Caxton.Tool
    def schema(_opts),
      do: %{type: "object", required: ["name"], properties: %{name: %{type: "string"}}}

    def call(%{"name" => name}, context, opts),
      do: "#{opts[:word]} #{name}, from #{context.agent}"
  end

  @caller "export const onMessage = ({content: [name, args]}, ctx) => ctx.tools.call(name, args).catch((e) => [e.code, e.message])"

  defp caller!(tools) do
    platform = platform!(tools: tools)
    name = agent!(@caller, platform: platform, tools: Keyword.keys(tools))
    &content!({platform, name}, [&1, &2], timeout: 30_000)
  end

  test "arguments are checked against a module's or a function's schema" do
    call = caller!(greet: {Greet, word: "hello"}, half: {&div(&1, 2), schema: %{type: "integer"}})
    assert "hello you, from agent-" <> _ = call.("greet", %{name: "you"})

    assert [
             "invalid_arguments",
             "invalid_arguments: for the tool greet, args/name does not fit" <> _
           ] = call.("greet", %{name: 1})

    assert [4, ["invalid_arguments", _]] = [call.("half", 8), call.("half", "8")]

    assert_raise ArgumentError, ~r/schema is valid/, fn ->
      platform!(tools: [t: {& &1, schema: %{type: 1}}])
    end
  end

  test "a secret stays out of logs and errors, in later turns too" do
    secret = ~s(s3"cr#{unique()})

    provider = fn name, context ->
      if {name, context.tenant} == {"key", "ours"}, do: {:ok, secret}, else: :error
    end

    platform =
      platform!(
        tools: [secrets: {Secrets, provider: provider}, crash: fn args -> %{never: _} = args end]
      )

    source = """
    export async function onMessage({content}, ctx) {
      const key = (ctx.state.key ??= await ctx.tools.call("secrets", {name: "key"}));
      console.log(key, JSON.stringify(key));
      await ctx.tools.call("crash", key).catch(() => {});
      if (content === "throw") throw new Error(key);
      if (content === "misuse") ctx.reply(key);
      return key.length;
    }
    """

    [ours, theirs] =
      for tenant <- ["ours", "theirs"],
          do:
            {platform,
             agent!(source, platform: platform, tools: [:secrets, :crash], tenant: tenant)}

    log =
      capture_log(fn ->
        assert content!(ours) == byte_size(secret)

        for how <- ["throw", "misuse"],
            do: assert(elem(Agent.ask(ours, content: how), 1).content["message"] =~ "[secret]")
      end)

    assert log =~ "[secret]" and not (log =~ String.slice(secret, 3..-1//1))
    assert elem(Agent.ask(theirs, []), 1).content["message"] =~ "no secret"
  end

  test "the environment's secrets are only those that are listed" do
    tools = [secrets: {Secrets, provider: {Secrets.Env, only: ["HOME"]}}]

    assert body("return ctx.tools.call('secrets', {name: 'HOME'})", tools: tools) ==
             {:ok, System.get_env("HOME")}

    assert {:error, %{kind: :js_error}} =
             body("return ctx.tools.call('secrets', {name: 'PATH'})", tools: tools)
  end

  test "a provider's crash is logged by its name, without the values that it held" do
    secret = "hidden-#{unique()}"
    provider = fn name, _context -> Map.fetch!(%{"other" => secret}, name) end

    log =
      capture_log(fn ->
        assert Secrets.call(%{"name" => "key"}, %{}, provider: provider) ==
                 {:error, "the provider failed"}
      end)

    assert log =~ ~s(the provider of the secret "key" failed with KeyError in )
    refute log =~ secret
  end

  describe "MCP" do
    @describetag :external
    @everything Path.expand("node_modules/@modelcontextprotocol/server-everything/dist/index.js")

    defp client!(opts), do: tap(unique_atom("mcp"), &start_supervised!({MCP, [name: &1] ++ opts}))

    defp everything(server) do
      call =
        caller!(
          echo: {MCP, server: server},
          sum: {MCP, server: server, tool: "get-sum"},
          none: {MCP, server: server}
        )

      assert call.("echo", %{message: "é\n"}) == "Echo: é\n"
      assert ["invalid_arguments", _] = call.("sum", %{a: 1, b: "2"})
      assert ["tool_error", _] = call.("none", %{})

      assert {:ok, %{"temperature" => _}} =
               MCP.call_tool(server, "get-structured-content", %{location: "Chicago"})

      assert {:ok, [_, %{"type" => "image"} | _]} = MCP.call_tool(server, "get-tiny-image", %{})
      assert {:error, _} = MCP.call_tool(server, "get-sum", %{})

      slow =
        Task.async(fn ->
          MCP.call_tool(server, "trigger-long-running-operation", %{duration: 60, steps: 2},
            timeout: 1_500
          )
        end)

      assert call.("sum", %{a: 1, b: 2}) =~ "3"
      assert {:error, "timeout" <> _} = Task.await(slow)
      call
    end

    test "works over stdio, and keeps the node's environment to itself" do
      server = client!(command: ["node", @everything, "stdio"], env: [GIVEN: "yes"])
      everything(server)
      assert {:ok, env} = MCP.call_tool(server, "get-env", %{})
      assert env =~ "GIVEN" and not (env =~ "ROOTDIR")
    end

    test "works over streamable HTTP, and again once the server is back" do
      port = Caxton.Servers.free_port()

      start = fn ->
        Caxton.Servers.start(
          [
            "node",
            "--import",
            Path.expand("test/fixtures/mcp/loopback.js"),
            @everything,
            "streamableHttp"
          ],
          port,
          PORT: "#{port}"
        )
      end

      leash = start.()
      call = everything(client!(url: "http://127.0.0.1:#{port}/mcp"))

      Caxton.Servers.stop(leash, port)
      start.()
      assert call.("echo", %{message: "back"}) == "Echo: back"
    end

    test "reads a paged list, gives a tool's error, and starts a dead server again" do
      server = client!(command: ["node", "test/fixtures/mcp/state-server.js"])
      assert {:ok, tools} = MCP.list_tools(server)
      assert Enum.map(tools, & &1["name"]) == ~w(store retrieve delete list pid exit fail)
      assert MCP.call_tool(server, "fail", %{}) == {:error, "it is broken"}

      {:ok, first} = MCP.call_tool(server, "pid", %{})
      assert MCP.call_tool(server, "exit", %{}) == {:error, "the MCP server exited with status 3"}
      assert {:ok, second} = MCP.call_tool(server, "pid", %{})
      assert second != first
    end

    test "gives an error for a server that is missing or silent" do
      assert {:error, "the MCP server's program" <> _} =
               MCP.list_tools(client!(command: ["no-such-program"]))

      assert {:error, "timeout" <> _} =
               MCP.list_tools(client!(command: ["sleep", "60"], timeout: 50))
    end
  end
end

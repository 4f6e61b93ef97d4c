defmodule Caxton.Web.MCPTest do
  use Caxton.Case, async: true

  import Caxton.WebClient

  alias Caxton.Tools.MCP

  @number %{type: "number"}
  @add %{
    name: "add",
    input: %{type: "object", properties: %{a: @number, b: @number}, required: ["a", "b"]},
    output: @number,
    properties: %{description: "Adds two numbers."}
  }
  @adder "export const onMessage = ({content}) => content.a + content.b"

  defp offer!(api, source, capability, tenant \\ "red") do
    agent!(source, platform: api.platform, tenant: tenant, capabilities: [capability])
  end

  defp rpc(api, key, method, params \\ %{}, opts \\ []) do
    http(api, key, :post, "mcp", %{jsonrpc: "2.0", id: 1, method: method, params: params}, opts)
  end

  defp result!(api, key, method, params) do
    assert {200, %{"id" => 1, "result" => result}} = rpc(api, key, method, params)
    result
  end

  defp tools(api, key), do: result!(api, key, "tools/list", %{})["tools"]
  defp names(api, key), do: Enum.map(tools(api, key), & &1["name"])

  defp call(api, key, name, args),
    do: result!(api, key, "tools/call", %{name: name, arguments: args})

  defp failure(api, key, name, args) do
    assert %{"isError" => true, "content" => [%{"text" => text}]} = call(api, key, name, args)
    text
  end

  defp coder_api!(opts \\ []) do
    keys = [[key: "coder", role: :deployer, tenant: "red", tools: [:double]]]
    api!([keys: keys] ++ opts, tools: [double: &(2 * &1), hidden: & &1])
  end

  for {program, script} <- [node: "client.js", python: "client.py"],
      {era, version} <- [modern: "2026-07-28", legacy: "2025-11-25"] do
    @tag :external
    test "the official #{script} uses an agent and code mode, on #{version}" do
      api = coder_api!()
      offer!(api, @adder, @add)

      args = [
        "test/fixtures/mcp/#{unquote(script)}",
        "#{api.url}/api/v1/mcp",
        "coder",
        "#{unquote(era)}"
      ]

      assert {json, 0} = System.cmd(Caxton.Servers.program(unquote(program)), args)

      assert data(json) ==
               %{
                 "version" => unquote(version),
                 "tools" => ["run_code", "add"],
                 "sum" => %{"result" => 3},
                 "refused" => true,
                 "code" => "42"
               }
    end
  end

  test "our own client reads every page of many tools" do
    api = api!()
    source = "export const onMessage = (msg) => msg.params.capability"
    for n <- 1..250, do: offer!(api, source, "tool #{n} é")

    opts = [
      name: client = unique_atom("mcp"),
      url: "#{api.url}/api/v1/mcp",
      headers: ["x-api-key": "operator"]
    ]

    start_supervised!({MCP, opts})

    assert {:ok, [%{"name" => name} | _] = tools} = MCP.list_tools(client)
    assert length(Enum.uniq(tools)) == 250
    assert MCP.call_tool(client, name, %{}) == {:ok, "tool 100 é"}
  end

  test "an identity has its own tenant's tools, as far as its role allows" do
    api = coder_api!()
    offer!(api, @adder, @add)
    offer!(api, "export const onMessage = () => 'blue'", "paint", "blue")
    register!(platform: api.platform, capabilities: ["internal"])

    assert names(api, "operator@red") == ["add"]
    assert [%{"description" => "Adds two numbers."}] = tools(api, "operator@red")
    assert names(api, "admin") == ~w(run_code add internal paint)
    assert {403, _} = rpc(api, "viewer", "tools/list")
    assert {401, _} = rpc(api, nil, "tools/list")

    for name <- ["paint", "internal", "run_code"] do
      assert {200, %{"error" => %{"code" => -32_602}}} =
               rpc(api, "operator@red", "tools/call", %{name: name})
    end

    assert %{"content" => [%{"text" => text}]} =
             call(api, "coder", "run_code", %{code: "tools.hidden(1)"})

    assert text =~ "was not granted"
  end

  test "one tenant cannot take the calls that are meant for another" do
    api = api!()

    for tenant <- [nil, "red", "blue"],
        do: offer!(api, "export const onMessage = () => '#{tenant}!'", "run", tenant)

    assert ["blue.run--" <> _, "red.run--" <> _, "run"] = names = names(api, "operator")

    assert for(name <- names, do: hd(call(api, "operator", name, %{})["content"])["text"]) ==
             ~w(blue! red! !)
  end

  test "an API that needs signed code has no code mode" do
    {public, _secret} = Caxton.Signature.generate_key()
    assert names(coder_api!(signers: [public]), "coder") == []
  end

  test "both schemas are enforced, and an agent's failure is the tool's error" do
    api = api!()

    source =
      "export function onMessage({content}) { if (!content) throw new Error('zero'); return content > 5 ? 'big' : content }"

    offer!(api, source, %{
      name: "small",
      input: %{"$ref": "#/$defs/n", "$defs": %{n: @number}},
      output: @number
    })

    assert %{"structuredContent" => %{"result" => 2}} =
             call(api, "operator", "small", %{input: 2})

    assert failure(api, "operator", "small", %{input: "2"}) =~ "the input does not fit"
    assert failure(api, "operator", "small", %{input: 6}) =~ "the agent's answer does not fit"
    assert failure(api, "operator", "small", %{input: 0}) =~ "zero"
  end

  test "a guest's schema cannot make the node work without end" do
    api = api!()

    twice =
      for n <- 1..60,
          into: %{},
          do: {"d#{n}", %{allOf: List.duplicate(%{"$ref": "#/$defs/d#{n + 1}"}, 2)}}

    offer!(api, @adder, %{
      name: "doubling",
      input: %{"$defs": twice, properties: %{const: %{"$ref": "#/$defs/d1"}}}
    })

    offer!(api, @adder, %{
      name: "huge",
      input: %{properties: %{a: %{pattern: "((a{100}){100}){100}"}}}
    })

    looping = %{properties: %{a: %{"$ref": "#"}, b: %{pattern: "^(?=(a+)+$)"}}}
    offer!(api, @adder, %{name: "looping", input: looping})

    assert names(api, "operator") == ["huge", "looping"]
    assert failure(api, "operator", "doubling", %{}) =~ "too large to be enforced"
    assert failure(api, "operator", "huge", %{a: "a"}) =~ "is not valid"

    refute call(api, "operator", "looping", %{a: "a", b: String.duplicate("a", 99) <> "b"})[
             "isError"
           ]
  end

  test "a request that breaks the protocol is refused with its code" do
    api = api!()
    meta = &%{_meta: %{"io.modelcontextprotocol/protocolVersion" => &1}}
    headers = &[headers: [{"mcp-protocol-version", &1}, {"mcp-method", &2}]]

    for {method, version, sent, status, code} <- [
          {"tools/list", "2026-07-28", headers.("2026-07-28", "tools/call"), 400, -32_020},
          {"tools/list", "2026-07-28", [], 400, -32_020},
          {"tools/list", "2099-01-01", headers.("2099-01-01", "tools/list"), 400, -32_022},
          {"prompts/list", "2026-07-28", headers.("2026-07-28", "prompts/list"), 404, -32_601}
        ] do
      assert {^status, %{"error" => %{"code" => ^code}}} =
               rpc(api, "admin", method, meta.(version), sent)
    end

    assert {400, %{"error" => %{"code" => -32_600}}} = http(api, "admin", :post, "mcp", %{})
    assert {403, _} = rpc(api, "admin", "ping", %{}, headers: [{"origin", "https://other.test"}])
    uri = URI.parse("#{api.url}/api/v1/mcp")

    assert {:ok, %{status: 405, headers: %{"allow" => "POST"}}} =
             Caxton.HTTP.request(:get, uri, [{"x-api-key", "admin"}], nil, %{timeout: 15_000})
  end

  @tag :tmp_dir
  test "a call is audited with its tool and its agent", %{tmp_dir: folder} do
    api = api!(audit: {Caxton.Audit.File, path: path = "#{folder}/audit.log"})
    name = offer!(api, @adder, @add)
    call(api, "operator@red", "add", %{a: 1, b: 2})

    line =
      eventually(fn -> File.exists?(path) && Enum.find(File.stream!(path), &(&1 =~ "mcp")) end)

    assert %{"identity" => "operator@red", "tool" => "add", "agent" => ^name} = data(line)
  end
end

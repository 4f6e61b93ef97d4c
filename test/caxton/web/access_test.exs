defmodule Caxton.Web.AccessTest do
  use Caxton.Case, async: true

  import Caxton.WebClient

  alias Caxton.Signature

  @echo "export const onMessage = (msg) => msg.content"

  # Each route, and the roles that it serves.
  @all ~w(admin deployer operator viewer)
  @table [
    {:get, "agents", nil, @all},
    {:post, "agents", :deployment, ~w(admin deployer)},
    {:get, "agents/{id}", nil, ~w(admin deployer operator)},
    {:put, "agents/{id}", %{source: @echo}, ~w(admin deployer)},
    {:get, "agents/{id}/logs", nil, ~w(admin deployer operator)},
    {:get, "agents/{id}/failures", nil, ~w(admin deployer operator)},
    {:get, "agents/{id}/dead-letters", nil, ~w(admin deployer operator)},
    {:post, "agents/{id}/dead-letters/{letter}/redeliver", nil, ~w(admin deployer)},
    {:delete, "agents/{id}/dead-letters/{letter}", nil, ~w(admin deployer)},
    {:post, "agents/{id}/migrate", %{node: "nonode@nohost"}, ~w(admin)},
    {:post, "messages", :message, ~w(admin deployer operator)},
    {:post, "messages/ask", :message, ~w(admin deployer operator)},
    {:post, "mcp", %{jsonrpc: "2.0", id: 1, method: "ping"}, ~w(admin deployer operator)},
    {:get, "conversations", nil, ~w(admin deployer operator)},
    {:get, "conversations/{id}", nil, ~w(admin deployer operator)},
    {:get, "metrics", nil, @all},
    {:get, "tenants", nil, @all},
    {:get, "tenants/{id}", nil, @all},
    {:put, "tenants/{id}", %{}, ~w(admin)},
    {:delete, "tenants/{id}", nil, ~w(admin)},
    {:get, "cluster", nil, ~w(admin)},
    {:post, "cluster/drain", nil, ~w(admin)},
    {:get, "openapi.json", nil, @all},
    {:delete, "agents/{id}", nil, ~w(admin deployer)}
  ]

  defp try_route(api, key, {method, path, body, _roles}, name) do
    body =
      case body do
        :deployment -> %{name: unique(), source: @echo}
        :message -> %{to: name, content: 1}
        body -> body
      end

    path = path |> String.replace("{id}", name) |> String.replace("{letter}", "all")
    status(api, key, method, path, body)
  end

  # Starts an agent of the tenant "red", with a conversation whose id is the agent's name.
  defp red!(api) do
    name = agent!(@echo, platform: api.platform, tenant: "red")
    {:ok, _reply} = Agent.ask({api.platform, name}, content: 1, conversation_id: name)
    name
  end

  test "every route against every role, in its tenant and in another" do
    api = api!()

    for key <- [nil, "wrong", "admin " <> "x"],
        name = red!(api),
        route <- @table,
        do: assert({route, try_route(api, key, route, name)} == {route, 401})

    for role <- @all,
        scope <- ["", "@red", "@blue"],
        name = red!(api),
        {_, path, body, roles} = route <- @table do
      expected =
        cond do
          role not in roles or (scope != "" and roles == ["admin"]) -> [403]
          scope != "" and path == "tenants/{id}" -> [404]
          scope == "@blue" and (path =~ "{id}" or body == :message) -> [404]
          true -> [200, 201, 202]
        end

      assert try_route(api, role <> scope, route, name) in expected,
             "#{role}#{scope}: #{inspect(route)}"
    end

    assert {401, _} = http(api, nil, :get, "no/such/route")
    assert {404, _} = http(api, "viewer", :get, "no/such/route")
    assert {405, _} = http(api, "viewer", :put, "metrics")
  end

  test "the table above, the router and the OpenAPI description have the same routes and permissions" do
    routes =
      for {method, path, permission, _module, _action} <- Caxton.Web.Routes.all(),
          do: {String.downcase(method), "/" <> path, "#{permission}"}

    # Kinds and tasks need a durable store, and `Caxton.Web.KindsTest` tries their roles.
    assert Enum.sort(for {method, path, _, _} <- @table, do: {"#{method}", "/" <> path}) ==
             Enum.sort(
               for {method, path, _} <- routes, not (path =~ ~r/kinds|tasks/), do: {method, path}
             )

    {200, %{"paths" => paths}} = http(api!(), "viewer", :get, "openapi.json")

    assert Enum.sort(
             for {path, methods} <- paths,
                 path != "/health",
                 {method, operation} <- methods,
                 do: {method, path, operation["x-permission"]}
           ) == Enum.sort(routes)
  end

  @tag :tmp_dir
  test "what a stopped agent stored can be erased, by its own tenant alone", %{tmp_dir: dir} do
    api = api!([durable: true], store: {Caxton.Stores.SQLite, path: "#{dir}/db"})
    deploy = &http(api, "admin@red", :post, "agents", %{name: "a", source: @echo, state: &1})
    assert {201, _} = deploy.(1)
    assert {200, _} = http(api, "admin@red", :delete, "agents/a")
    assert {404, _} = http(api, "admin@blue", :delete, "agents/a?erase=true")
    assert {200, _} = http(api, "admin@red", :delete, "agents/a?erase=true")
    assert {404, _} = http(api, "admin@red", :delete, "agents/a?erase=true")
    assert {201, _} = deploy.(2)
    assert {:ok, %{state: 2}} = Agent.info({api.platform, "a"})
  end

  test "a tenant's lists, metrics and messages hold nothing of another's" do
    api = api!()
    name = red!(api)
    register!(platform: api.platform)
    assert {200, %{"agents" => [%{"name" => ^name}]}} = http(api, "admin@red", :get, "agents")
    assert {200, %{"agents" => []}} = http(api, "admin@blue", :get, "agents")
    assert {200, %{"conversations" => []}} = http(api, "admin@blue", :get, "conversations")
    assert {200, metrics} = http(api, "admin@blue", :get, "metrics")
    refute metrics =~ name

    assert {403, _} =
             http(api, "admin@blue", :post, "agents", %{name: "a", source: @echo, tenant: "red"})

    assert {201, _} = http(api, "deployer@blue", :post, "agents", %{name: "a", source: @echo})
    assert {:ok, %{tenant: "blue"}} = Agent.info({api.platform, "a"})
  end

  test "a deployer stays within its runtime and its tools, by deploying and by reloading" do
    runtime = unique_atom("runtime")
    start_supervised!({Caxton.Runtime, name: runtime, default_fuel: 5_000_000})

    api =
      api!([keys: [[key: "ci", role: :deployer, runtime: runtime, tools: ["weather"]]]],
        tools: [weather: & &1, payments: & &1]
      )

    deploy = &http(api, &1, :post, "agents", Enum.into(&2, %{name: unique(), source: @echo}))

    for fields <- [
          [fuel: 5_000_001],
          [timeout: 5_001],
          [max_memory: 2 ** 30],
          [max_mailbox: 10_001],
          [tools: ["payments"]],
          [exported: true],
          [mobility: ["clone"]],
          [runtime: "Caxton.Runtime"]
        ],
        do: assert({403, _} = deploy.("ci", fields))

    for fields <- [
          [path: "/etc/passwd"],
          [manifest: "/etc/passwd"],
          [platform: "x"],
          [fuel: "infinity"]
        ],
        do: assert({400, _} = deploy.("ci", fields))

    assert {403, _} = deploy.("admin", runtime: "#{runtime}", fuel: 5_000_001)

    assert {422, %{"error" => %{"code" => "fuel_exhausted"}}} =
             deploy.("ci", source: "for (let n = 0; n < 1e6; n++); #{@echo}")

    assert {201, _} = deploy.("ci", name: "own", tools: ["weather"], fuel: 1_000_000)
    assert {200, _} = http(api, "ci", :put, "agents/own", %{source: @echo})

    assert {201, _} =
             deploy.("admin", name: "trusted", tools: ["payments"], runtime: "#{runtime}")

    assert {403, %{"error" => %{"message" => "the tool \"payments\"" <> _}}} =
             http(api, "ci", :put, "agents/trusted", %{source: @echo})

    assert {409, _} = http(api, "admin", :delete, "agents/#{register!(platform: api.platform)}")
  end

  test "with signers, a deployment needs a live signature over its code, name and grants" do
    {public, secret} = Signature.generate_key()
    api = api!([signers: [public]], tools: [payments: & &1])
    sign = &Signature.sign_deployment(&1, secret, &2 ++ [name: "a", tools: ["payments"]])
    good = %{name: "a", source: @echo, tools: ["payments"], signature: sign.(@echo, [])}
    expired = sign.(@echo, expires_in: 1)

    for change <- [
          %{signature: nil},
          %{source: @echo <> " "},
          %{name: "b"},
          %{tools: []},
          %{exported: true},
          %{tenant: "red"}
        ],
        do: assert({403, _} = http(api, "admin", :post, "agents", Map.merge(good, change)))

    assert {201, _} = http(api, "deployer", :post, "agents", good)

    assert {403, _} =
             http(api, "admin", :put, "agents/a", %{
               source: @echo <> " ",
               signature: good.signature
             })

    assert {200, _} =
             http(api, "deployer", :put, "agents/a", %{
               source: @echo <> " ",
               signature: sign.(@echo <> " ", [])
             })

    eventually(fn ->
      match?(
        {403, %{"error" => %{"message" => "its signature has expired" <> _}}},
        http(api, "admin", :put, "agents/a", %{source: @echo, signature: expired})
      )
    end)
  end

  test "bodies and rates are limited" do
    api = api!(max_body: 100, max_deploy: 1_000, rate: {3, 600_000})

    assert {413, _} =
             http(api, "admin", :post, "messages", %{to: "a", content: String.duplicate("x", 100)})

    assert {201, _} =
             http(api, "admin", :post, "agents", %{
               name: "a",
               source: String.pad_trailing(@echo, 500)
             })

    # The server closes the connection after this one, so the client must not use it again.
    large = %{name: "b", source: String.pad_trailing(@echo, 1_000)}
    close = [headers: [{"connection", "close"}]]
    assert {413, _} = http(api, "admin", :post, "agents", large, close)

    statuses = fn key -> for _ <- 1..4, do: status(api, key, :get, "agents") end
    assert statuses.("viewer") == [200, 200, 200, 429]
    assert statuses.("guess") == [401, 401, 401, 429]
    assert {200, %{"status" => "healthy"}} = http(api, nil, :get, "health")

    assert {:ok, {{_, 200, _}, _, []}} =
             :httpc.request(:head, {"#{api.url}/api/v1/health", []}, [], [])
  end

  @tag :tmp_dir
  test "the audit log has a line for each grant, refusal and change, and rotates", %{tmp_dir: dir} do
    api =
      api!(
        audit: {Caxton.Audit.File, path: "#{dir}/audit", max_bytes: 1_500, keep: 2},
        keys: [[key: "sesame", role: :deployer, name: "ci\n\e[2J"]]
      )

    http(api, "sesame", :post, "agents", %{name: "a", source: @echo, env: %{K: "private"}})
    http(api, "sesame", :post, "messages", %{to: "a", content: "private"})
    http(api, "viewer", :delete, "agents/a")
    http(api, "guess", :get, "agents")
    http(api, "viewer", :get, "agents")

    assert [deployed, sent, forbidden, unknown, read] =
             Enum.map(File.stream!("#{dir}/audit"), &data/1)

    assert %{
             "event" => "changed",
             "action" => "deploy",
             "agent" => "a",
             "identity" => "ci\n\e[2J",
             "sha256" => _,
             "peer" => "127.0.0.1",
             "grants" => %{"tools" => []}
           } = deployed

    assert %{"event" => "changed", "action" => "send", "agent" => "a"} = sent

    assert %{
             "event" => "refused",
             "status" => 403,
             "reason" => "this needs the permission remove_agent"
           } = forbidden

    assert %{"event" => "refused", "status" => 401} = unknown
    assert %{"event" => "granted", "tenant" => "*"} = read

    refute File.read!("#{dir}/audit") =~ ~r/sesame|private|guess|\e/

    for _ <- 1..40, do: http(api, "viewer", :get, "agents")
    assert Enum.sort(File.ls!(dir)) == ~w(audit audit.1 audit.2)

    for file <- File.ls!(dir),
        stat = File.stat!("#{dir}/#{file}"),
        do: assert(stat.size <= 1_500 and Bitwise.band(stat.mode, 0o77) == 0)
  end

  @tag :tmp_dir
  test "a client certificate is an identity, over TLS 1.3", %{tmp_dir: dir} do
    ExUnit.CaptureIO.capture_io(fn ->
      Mix.Task.rerun("caxton.certs", ["--dir", dir, "127.0.0.1", "monitor", "stranger"])
    end)

    trust = [cacertfile: "#{dir}/ca.crt"]
    own = File.read!("#{dir}/127.0.0.1.pem")
    File.write!("#{dir}/cut.pem", String.slice(own, 0..-40//1))
    File.write!("#{dir}/reversed.pem", File.read!("#{dir}/ca.crt") <> own)
    File.write!("#{dir}/marked.pem", "\uFEFF" <> File.read!("#{dir}/ca.crt") <> own)

    for {tls, cause} <- [
          {[keyfile: "#{dir}/monitor.pem"], "is not that of the certificate"},
          {[certfile: "#{dir}/reversed.pem"], "that comes first"},
          {[keyfile: "#{dir}/cut.pem"], "is cut short"},
          {[cacertfile: "#{dir}/cut.pem"], "is cut short"},
          {[cacertfile: "#{dir}/marked.pem"], "byte-order mark"},
          {[versions: []], ":versions needs"}
        ] do
      listen = [port: 0, tls: Keyword.put_new(tls, :certfile, "#{dir}/127.0.0.1.pem")]

      assert {:error, why} =
               start_supervised({Caxton.API, name: unique_atom("api"), listen: listen})

      assert inspect(why) =~ cause
    end

    api =
      api!(
        listen: [port: 0, tls: [certfile: "#{dir}/127.0.0.1.pem"] ++ trust],
        certificates: [monitor: [role: :operator]]
      )

    assert {200, _} =
             http(api, nil, :get, "agents", nil, [certfile: "#{dir}/monitor.pem"] ++ trust)

    assert {415, _} =
             http(
               api,
               nil,
               :post,
               "messages",
               %{to: "a"},
               [certfile: "#{dir}/monitor.pem", type: "text/plain"] ++ trust
             )

    assert {401, _} =
             http(api, nil, :get, "agents", nil, [certfile: "#{dir}/stranger.pem"] ++ trust)

    assert {200, _} = http(api, "viewer", :get, "agents", nil, trust)

    assert {:error, {:tls_alert, _}} =
             :ssl.connect({127, 0, 0, 1}, URI.parse(api.url).port,
               versions: [:"tlsv1.2"],
               verify: :verify_none
             )
  end
end

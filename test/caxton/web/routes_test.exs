defmodule Caxton.Web.RoutesTest do
  use Caxton.Case, async: true

  import Caxton.WebClient

  @counter "export const onMessage = (msg, ctx) => (console.log('got', msg.content), ctx.state.n = (ctx.state.n ?? 0) + msg.content.n)"

  test "an agent is deployed, asked, read, reloaded and stopped" do
    api = api!()
    name = "a/b ?é%41"

    assert {201, %{"name" => ^name}} =
             described(api, :post, "agents", "", %{
               name: name,
               code: Base.encode64("\uFEFF" <> @counter),
               state: %{n: 10}
             })

    assert {409, %{"error" => %{"code" => "name_taken"}}} =
             described(api, :post, "agents", "", %{name: name, source: @counter})

    assert {202, %{"conversation_id" => sent}} =
             described(api, :post, "messages", "", %{to: name, content: %{n: 1}})

    assert {200, %{"content" => 13, "performative" => "inform"}} =
             described(api, :post, "messages/ask", "", %{to: name, content: %{n: 2}})

    assert {200, %{"performative" => "failure"}} =
             described(api, :post, "messages/ask", "", %{to: name})

    assert {200, %{"state" => %{"n" => 13}, "turns" => 4, "failures" => 1}} =
             described(api, :get, "agents/{id}", name)

    assert {200, %{"agents" => [%{"name" => ^name, "turns" => 4}], "next" => nil}} =
             described(api, :get, "agents", "")

    assert {200, %{"logs" => [_, _, %{"time" => time}, %{"level" => "error"} = last]}} =
             described(api, :get, "agents/{id}/logs", name)

    assert {200, %{"logs" => [^last]}} =
             described(api, :get, "agents/{id}/logs?since=#{time}", name)

    assert {200, %{"failures" => [export]}} = described(api, :get, "agents/{id}/failures", name)

    assert Caxton.Testing.replay(export, source: @counter).error.message ==
             export["error"]["message"]

    assert {200, %{"conversations" => [_, _]}} = described(api, :get, "conversations?limit=2", "")

    assert {200, %{"messages" => [%{"receiver" => ^name}, %{"content" => 11}]}} =
             described(api, :get, "conversations/{id}", sent)

    assert {422, %{"error" => %{"code" => "compile_error"}}} =
             described(api, :put, "agents/{id}", name, %{source: "export {"})

    assert {200, _} =
             described(api, :put, "agents/{id}", name, %{
               source: "export const onMessage = (_, ctx) => -ctx.state.n"
             })

    assert content!({api.platform, name}) == -13

    assert {409, %{"error" => %{"code" => "unreachable"}}} =
             described(api, :post, "agents/{id}/migrate", name, %{node: "a@b"})

    assert {200, %{"status" => "healthy"}} = described(api, :get, "cluster", "")
    assert {200, %{"left" => %{^name => _}}} = described(api, :post, "cluster/drain", "")
    assert {503, %{"status" => "draining"}} = described(api, :get, "health", "")
    assert {200, _} = described(api, :delete, "agents/{id}", name)
    assert {404, _} = described(api, :get, "agents/{id}", name)
  end

  test "bad input is named, and a message carries its trace and obeys a policy" do
    api = api!()

    agent!("export const onMessage = (msg) => msg.params.traceparent",
      name: "a",
      platform: api.platform,
      policy: [senders: ["~api"], performatives: [:request]]
    )

    trace = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"

    assert {200, %{"content" => ^trace}} =
             http(api, "admin", :post, "messages/ask", %{to: "a"},
               headers: [{"traceparent", trace}]
             )

    for {path, body, status, cause} <- [
          {"messages", "{", 400, "not JSON"},
          {"messages", "[]", 400, "JSON object"},
          {"messages", %{content: 1}, 400, "to is required"},
          {"messages", %{to: "a", contnet: 1}, 400, "did you mean"},
          {"messages", %{to: "a", performative: "inform"}, 403, "policy"},
          {"messages/ask", %{to: "a", timeout: "5s"}, 400, "timeout"},
          {"messages/ask", %{to: "a", timeout: 20}, 504, "no reply"},
          {"agents", %{source: "1"}, 400, "name"},
          {"agents", %{name: "b"}, 400, "exactly one"},
          {"agents", %{name: "..", source: @counter}, 400, "step of a URL"},
          {"agents", %{name: "b", source: "export function init() { throw 1 }"}, 422,
           "Uncaught 1"},
          {"agents", %{name: "b", source: @counter, policy: %{rat: 1}}, 400, "rate"},
          {"agents", %{name: "b", source: @counter, durable: true}, 409, "not durable"}
        ] do
      assert {^status, %{"error" => %{"message" => message}}} =
               http(api, "admin", :post, path, body)

      assert message =~ cause
    end

    assert {400, _} = http(api, "admin", :get, "agents/%FF")
    assert {400, _} = http(api, "admin", :get, "agents?limit=0")
    assert {400, _} = http(api, "admin", :get, "agents/a/logs?since=-9999-01-01T00:00:00%2B23:00")
  end

  @tag :tmp_dir
  test "a reply to the API of an earlier boot brings no failure", %{tmp_dir: dir} do
    platform = platform!(store: {Caxton.Stores.SQLite, path: "#{dir}/db"})

    source = """
    export function onMessage({ performative, content }, ctx) {
      if (performative === "failure") (ctx.state.lost ??= []).push(content.receiver);
      else for (const to of content) ctx.send(to, { performative: "inform" });
    }
    """

    for durable <- [false, true], name = agent!(source, platform: platform, durable: durable) do
      :ok = Agent.send({platform, name}, content: ["~12345678apiMark", "nobody"])
      assert eventually(fn -> state!({platform, name})["lost"] end) == ["nobody"]
    end
  end

  test "agents come in pages" do
    api = api!()
    for name <- ~w(c a b), do: agent!(@counter, name: name, platform: api.platform)

    assert {200, %{"agents" => [%{"name" => "a"}, _], "next" => "b"}} =
             http(api, "viewer", :get, "agents?limit=2")

    assert {200, %{"agents" => [%{"name" => "c"}], "next" => nil}} =
             http(api, "viewer", :get, "agents?limit=2&after=b")
  end

  @tag :external
  test "Prometheus's own parser reads the metrics, with names as text" do
    api = api!()
    name = "a\"} 1 \\"

    source =
      "export const onMessage = ({content}, {metrics}) => (metrics.counter('seen'), metrics.gauge('last', content), metrics.histogram('size', content), 0)"

    agent!(source, name: name, platform: api.platform)
    for size <- [0.25, 7, 2.0e7], do: content!({api.platform, name}, size)
    Agent.send({api.platform, "nobody"}, [])

    script = """
    import json, sys
    from prometheus_client.parser import text_string_to_metric_families as parse
    print(json.dumps([[s.name, s.labels, s.value] for family in parse(sys.argv[1]) for s in family.samples]))
    """

    {200, metrics} = http(api, "viewer", :get, "metrics")
    {output, 0} = Caxton.Wasm.python(script, [metrics])

    value = fn metric, labels ->
      Enum.find_value(data(output), fn [found, own, value] ->
        found == metric and own == labels and value
      end)
    end

    assert value.("caxton_agent_turns_total", %{"agent" => name}) == 4
    assert value.("caxton_dead_letters_total", %{"reason" => "unknown_receiver"}) == 1
    assert value.("caxton_guest_count_total", %{"agent" => name, "name" => "seen"}) == 3
    assert value.("caxton_guest_value", %{"agent" => name, "name" => "last"}) == 2.0e7

    labels = %{"agent" => name, "name" => "size"}
    bucket = &value.("caxton_guest_observed_bucket", Map.put(labels, "le", &1))
    assert Enum.map(~w(0.1 0.5 10 +Inf), bucket) == [0, 1, 2, 3]
  end

  test "the plug takes a raw or a parsed body, asks the app who it is, and is closed with no API" do
    api =
      api!(
        max_body: 1_500_000,
        authenticate: &if(&1.assigns[:admin], do: {:ok, role: :admin}, else: :error)
      )

    agent!("export const onMessage = (msg) => msg.content.length",
      name: "a",
      platform: api.platform
    )

    blank = %{
      method: "POST",
      path_info: ~w(api v1 messages ask),
      query_string: "",
      req_headers: [{"content-type", "application/json"}],
      remote_ip: {127, 0, 0, 1},
      scheme: :http,
      unread: "",
      body_params: %URI{},
      assigns: [admin: true]
    }

    call = &Caxton.Plug.call(Enum.into(&1, blank), Caxton.Plug.init(api: api.name))

    assert %{status: 200, unread: "", halted: true, resp_body: body} =
             call.(unread: json(%{to: "a", content: String.duplicate("x", 1_200_000)}))

    assert data(body)["content"] == 1_200_000
    assert %{status: 200} = call.(body_params: %{"to" => "a", "content" => "x"})
    large = String.duplicate(" ", 2_000_000)
    assert %{status: 413, resp_body: refusal} = call.(unread: large)
    assert %{status: 413, resp_body: ^refusal} = call.(body_params: %{"content" => large})
    assert %{status: 400} = call.(unread: :closed)
    assert %{status: 415} = call.(body_params: %{"to" => "a"}, req_headers: [])
    assert %{status: 401, unread: "{}"} = call.(assigns: [], unread: "{}")
    assert %{status: 401} = Caxton.Plug.call(blank, Caxton.Plug.init([]))

    assert %{status: 200} =
             Caxton.Plug.call(
               %{blank | method: "GET", path_info: ~w(api v1 health)},
               Caxton.Plug.init([])
             )
  end
end

defmodule Caxton.Web.DurableTest do
  use Caxton.Case, async: true

  import Caxton.WebClient

  alias Caxton.OutageStore

  @moduletag :tmp_dir
  @moduletag :capture_log

  @counter "export const onMessage = (msg, ctx) => ctx.state.n = (ctx.state.n ?? 0) + 1"

  # It fails until it is sent "mend".
  @broken """
  export function onMessage({ content }, ctx) {
    if (content === "mend") return ctx.state = { seen: [] };
    if (!ctx.state.seen) throw new Error(`attempt ${ctx.attempt}`);
    ctx.state.seen.push(content);
  }
  """

  setup %{tmp_dir: dir} do
    {store, switches} = OutageStore.new(dir)
    %{api: api!([durable: true], store: store), switches: switches}
  end

  defp deploy!(api, source, fields \\ [], key \\ "admin@red") do
    body = Enum.into(fields, %{name: "a", source: source})
    assert {201, _deployed} = http(api, key, :post, "agents", body)
  end

  defp ask(api, content),
    do: http(api, "admin", :post, "messages/ask", %{to: "a", content: content})

  defp fail!(api, contents) do
    for content <- contents, do: assert({200, %{"performative" => "failure"}} = ask(api, content))
  end

  defp letters!(api, query \\ "") do
    assert {200, page} = described(api, :get, "agents/{id}/dead-letters" <> query, "a")
    page["dead_letters"]
  end

  defp keyed(api, caller, path, key, body \\ %{to: "a"}),
    do: http(api, caller, :post, path, body, headers: [{"idempotency-key", key}])

  describe "dead letters" do
    test "are listed in pages, redelivered and discarded", %{api: api} do
      deploy!(api, @broken, retry: %{attempts: 2, backoff: [1, 1]})
      fail!(api, 1..4)

      assert [first, second, third, fourth] = letters!(api)
      assert %{"attempts" => 2, "timer" => nil, "message" => %{"content" => 1}} = first
      assert %{"kind" => "js_error", "message" => "Error: attempt 2"} = first["error"]

      assert {200, %{"dead_letters" => 4, "outbox" => 0}} =
               described(api, :get, "agents/{id}", "a")

      assert {200, %{"dead_letters" => [^first, ^second], "next" => next}} =
               http(api, "operator@red", :get, "agents/a/dead-letters?limit=2")

      assert {200, %{"dead_letters" => [^third, ^fourth], "next" => nil}} =
               http(api, "operator@red", :get, "agents/a/dead-letters?limit=2&after=#{next}")

      ask(api, "mend")
      redeliver = &described(api, :post, "agents/{id}/dead-letters/{letter}/redeliver", {"a", &1})
      discard = &described(api, :delete, "agents/{id}/dead-letters/{letter}", {"a", &1})

      assert {200, %{"status" => "redelivered"}} = redeliver.(third["id"])
      assert {404, %{"error" => %{"code" => "unknown_dead_letter"}}} = redeliver.(third["id"])
      assert {200, %{"status" => "discarded"}} = discard.(first["id"])
      assert {404, %{"error" => %{"code" => "unknown_dead_letter"}}} = discard.(first["id"])
      assert letters!(api) == [second, fourth]

      assert {200, _all} = redeliver.("all")
      eventually(fn -> state!({api.platform, "a"}) == %{"seen" => [3, 2, 4]} end)
      assert letters!(api) == []
    end

    test "are all discarded only by the id all, and bad input is named", %{api: api} do
      deploy!(api, @broken, dead_letters: %{max: 2})
      fail!(api, 1..3)

      assert {405, _empty_id} = http(api, "admin", :delete, "agents/a/dead-letters/")
      assert {400, _not_text} = http(api, "admin", :delete, "agents/a/dead-letters/%FF")

      for query <- ~w(limit=0 after=%FF timeout=5s timeout=-1) do
        assert {400, %{"error" => error}} =
                 http(api, "admin", :get, "agents/a/dead-letters?#{query}")

        assert error["message"] =~ hd(String.split(query, "="))
      end

      assert [%{"message" => %{"content" => 2}}, _third] = letters!(api)
      assert {200, _all} = http(api, "admin", :delete, "agents/a/dead-letters/all")
      assert letters!(api) == []
    end

    test "show timers, undelivered messages, bytes and the deepest content", %{api: api} do
      deploy!(api, "export const onMessage = (msg, ctx) => ctx.stop()", name: "ended")
      :ok = Agent.send({api.platform, "ended"}, [])
      eventually(fn -> Agent.list(platform: api.platform) == [] end)

      deploy!(api, """
      export function onTimer() { throw new Error("rang") }
      export function onMessage({ content }, ctx) {
        if (content === "ring") return ctx.setTimer("t", { after: 0 }), 0;
        if (content === "set") return ctx.setTimer("t", { after: 1e6 }), 0;
        if (content === "send") return ctx.send("ended", { content: 1 }), 0;
        throw new Error("no");
      }
      """)

      deep = Enum.reduce(1..255, [], fn _level, inner -> [inner] end)

      for content <- ["ring", "send", <<255>>, deep],
          do: Agent.ask({api.platform, "a"}, content: content)

      eventually(fn -> match?({:ok, [_, _, _, _]}, Agent.dead_letters({api.platform, "a"})) end)

      {200, %{"dead_letters" => letters}} = http(api, "admin", :get, "agents/a/dead-letters")
      assert Enum.any?(letters, &(&1["message"]["content"] == deep))
      assert Enum.any?(letters, &(&1["message"]["receiver"] == "ended"))
      assert %{"id" => id, "message" => nil} = Enum.find(letters, &(&1["timer"] == "t"))

      ask(api, "set")

      assert {409, %{"error" => %{"code" => "timer_in_use"}}} =
               http(api, "admin", :post, "agents/a/dead-letters/#{id}/redeliver")
    end

    test "of a stopped agent are read by its own tenant alone", %{api: api} do
      deploy!(api, @broken)
      fail!(api, ["secret"])
      assert {200, _stopped} = http(api, "admin@red", :delete, "agents/a")

      assert {200, %{"dead_letters" => [_]}} =
               http(api, "admin@red", :get, "agents/a/dead-letters")

      assert {409, %{"error" => %{"code" => "not_running"}}} =
               http(api, "admin@red", :delete, "agents/a/dead-letters/all")

      for {method, path} <- [get: "", delete: "/all", post: "/all/redeliver"] do
        assert {404, %{"error" => %{"code" => "unknown_agent"}}} =
                 http(api, "admin@blue", method, "agents/a/dead-letters#{path}")
      end

      deploy!(api, @counter, [durable: false], "admin@blue")

      assert {200, %{"dead_letters" => []}} =
               http(api, "admin@blue", :get, "agents/a/dead-letters")

      assert {200, _none} = http(api, "admin@blue", :delete, "agents/a/dead-letters/all")

      assert {200, %{"dead_letters" => [_]}} =
               http(api, "admin@red", :get, "agents/a/dead-letters")
    end
  end

  describe "an idempotency key" do
    test "gives a repeat no effect, and the first one's answer", %{api: api} do
      deploy!(api, @counter)

      assert {200, %{"content" => 1, "conversation_id" => id}} =
               keyed(api, "operator", "messages/ask", "k")

      assert {200, %{"content" => 1, "conversation_id" => ^id}} =
               keyed(api, "operator", "messages/ask", "k")

      assert {202, sent} = keyed(api, "operator", "messages", "K")
      assert keyed(api, "operator", "messages", "K") == {202, sent}
      assert {200, %{"content" => 3}} = ask(api, nil)
    end

    test "is the caller's own", %{tmp_dir: dir} do
      keys =
        for tenant <- [:all, "red"],
            do: [key: "#{tenant}", name: "same", role: :operator, tenant: tenant]

      api = api!([durable: true, keys: keys], store: {Caxton.Stores.SQLite, path: "#{dir}/other"})
      deploy!(api, @counter)
      assert content!({api.platform, "a"}, nil, idempotency_key: "k") == 1

      for _repeat <- 1..2,
          {caller, n} <- Enum.with_index(~w(operator@red admin@red all red), 2) do
        assert {200, %{"content" => ^n}} = keyed(api, caller, "messages/ask", "k")
      end

      assert {404, _unseen} = keyed(api, "operator@blue", "messages/ask", "k")
    end

    test "must be valid, and needs a durable receiver given by name", %{api: api} do
      deploy!(api, @counter)
      deploy!(api, @counter, name: "volatile", durable: false)

      for path <- ["messages", "messages/ask"],
          {key, to, cause} <- [
            {String.duplicate("k", 256), "a", "Idempotency-Key must be"},
            {"k", "volatile", "needs a durable agent"},
            {"k", ["a", "volatile"], "needs a durable agent"},
            {"k", %{topic: "news"}, "given by name"}
          ] do
        assert {400, %{"error" => error}} = keyed(api, "admin", path, key, %{to: to})
        assert error["message"] =~ cause
      end

      assert {200, %{"content" => 1}} = ask(api, nil)
    end
  end

  test "a publish reaches a durable subscriber that is not running", %{api: api} do
    source = "export const init = (ctx) => ctx.subscribe('news');" <> @counter
    child = {Agent, name: "a", source: source, platform: api.platform, durable: true}
    start_supervised!(child)
    stop_supervised!({api.platform, "a"})

    assert {202, _sent} = http(api, "admin", :post, "messages", %{to: %{topic: "news"}})
    start_supervised!(child)
    eventually(fn -> state!({api.platform, "a"}) == %{"n" => 1} end)
  end

  test "requests keep their timeouts while the store hangs, and say what is unknown", %{
    api: api,
    switches: switches
  } do
    deploy!(api, @broken)
    fail!(api, [1])
    assert {200, _reloaded} = http(api, "admin", :put, "agents/a", %{source: @counter})
    OutageStore.set(switches, :hang)

    for {path, key} <- [{"messages", "sent"}, {"messages/ask", "asked"}] do
      assert {504, %{"error" => %{"code" => "timeout", "outcome" => "unknown"}}} =
               keyed(api, "admin", path, key, %{to: "a", timeout: 50})
    end

    assert {504, %{"error" => error}} =
             http(api, "admin", :get, "agents/a/dead-letters?timeout=50")

    refute error["outcome"]

    assert {504, %{"error" => %{"outcome" => "unknown"}}} =
             described(api, :delete, "agents/{id}/dead-letters/{letter}?timeout=50", {"a", "all"})

    assert {200, %{"outbox" => 0}} = http(api, "admin", :get, "agents/a")
    assert {200, %{"store" => "down"}} = http(api, nil, :get, "health")

    OutageStore.set(switches, :up)
    assert {202, _again} = keyed(api, "admin", "messages", "sent")
    assert {200, %{"content" => 2}} = keyed(api, "admin", "messages/ask", "asked")
    assert {200, %{"content" => 3}} = ask(api, nil)
  end

  test "health says that the store is down, and only cluster says why", %{
    api: api,
    switches: switches
  } do
    assert described(api, :get, "health?store=required", "") ==
             {200, %{"status" => "healthy", "store" => "up", "stranded" => 0}}

    assert {200, %{"store_error" => nil}} = described(api, :get, "cluster", "")

    OutageStore.set(switches, :down)
    down = %{"status" => "healthy", "store" => "down", "stranded" => 0}
    eventually(fn -> http(api, nil, :get, "health") == {200, down} end)
    assert described(api, :get, "health?store=required", "") == {503, down}

    assert {200, %{"store" => "down", "store_error" => why}} = described(api, :get, "cluster", "")
    assert why =~ "it is down"
    assert {200, metrics} = http(api, "viewer", :get, "metrics")
    assert metrics =~ "\ncaxton_store_up 0\n"
  end

  test "health counts stranded agents, and only cluster names them", %{tmp_dir: dir} do
    store = {Caxton.Stores.SQLite, path: "#{dir}/other"}
    old = platform!(store: store, tools: [gone: & &1])

    {:ok, _pid} =
      Agent.start(name: "a", source: @counter, platform: old, durable: true, tools: [:gone])

    stop_supervised!(old)
    api = api!([], store: store)

    assert http(api, nil, :get, "health") ==
             {200, %{"status" => "healthy", "store" => "up", "stranded" => 1}}

    assert {200, %{"stranded" => %{"a" => why}}} = described(api, :get, "cluster", "")
    assert why =~ "gone"

    assert {200, metrics} = http(api, "viewer", :get, "metrics")
    assert metrics =~ "\ncaxton_stranded_agents 1\n"
    assert {200, metrics} = http(api, "viewer@red", :get, "metrics")
    refute metrics =~ "stranded"
  end

  test "a deployment's retry and dead_letters are checked, and outlast a reload", %{api: api} do
    for {fields, cause} <- [
          {%{retry: 5}, "retry must be an object"},
          {%{retry: %{attempt: 5}}, "did you mean"},
          {%{retry: %{attempts: 0}}, "positive"},
          {%{retry: %{backoff: 5}}, "[first, longest]"},
          {%{retry: %{backoff: [9, 1]}}, "[first, longest]"},
          {%{retry: %{}, durable: false}, "needs durable"},
          {%{dead_letters: %{max: 10_001}}, "10000"}
        ] do
      body = Map.merge(%{name: "a", source: @counter}, fields)
      assert {400, %{"error" => error}} = http(api, "admin", :post, "agents", body)
      assert error["message"] =~ cause
    end

    deploy!(api, @counter,
      retry: %{attempts: 3, backoff: [0, 1]},
      dead_letters: %{max_age: 60_000}
    )

    assert {200, _reloaded} = http(api, "deployer@red", :put, "agents/a", %{source: @broken})
    fail!(api, [1])
    assert [%{"attempts" => 3}] = letters!(api)
  end
end

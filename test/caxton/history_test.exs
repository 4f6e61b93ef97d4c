defmodule Caxton.HistoryTest do
  use Caxton.Case, async: true

  alias Caxton.{Codec, History, Testing, WebClient}

  test "logs and conversations are bounded, and kept apart by tenant" do
    opts = [platform: platform!(history: [logs: 3, messages: 4])]

    name =
      agent!(
        "export const onMessage = ({content}) => (console.warn(content), content.length)",
        [tenant: "red"] ++ opts
      )

    for text <- ["a", "b", "c", String.duplicate("é", 5_000)],
        do: Agent.ask(name, [content: text, conversation_id: String.first(text)], opts)

    assert [%{text: "b", level: :warning}, %{text: "c", time: time}, %{text: long}] =
             History.logs(name, opts)

    assert byte_size(long) < 2_100
    assert [%{text: ^long}] = History.logs(name, [since: time] ++ opts)

    assert [%{id: "é", messages: 2}, %{id: "c", agents: [_, ^name]}] =
             History.conversations([tenant: "red"] ++ opts)

    assert [%{"truncated" => true, "performative" => "request"}, %{"content" => 5_000}] =
             History.conversation("é", opts)

    assert {History.logs(name, [tenant: "blue"] ++ opts),
            History.conversations([tenant: nil] ++ opts)} == {[], []}

    Agent.send("nobody", [conversation_id: "lost"], opts)
    assert [%{"undelivered" => "unknown_receiver"}] = History.conversation("lost", opts)
    assert_raise ArgumentError, ~r/history: true/, fn -> History.logs(name) end
  end

  test "the deepest value, and one with serde_json's private key, are listed, served and replayed" do
    source = """
    export async function onMessage({ content, performative }, ctx) {
      ctx.state = content;
      if (performative === "request") return content;
      await ctx.tools.call("echo", content);
      throw new Error("no");
    }
    """

    api = WebClient.api!([], tools: [echo: & &1])
    opts = [platform: api.platform]

    for value <- [nest(256), %{"$serde_json::private::Number" => "x"}] do
      name = agent!(source, [tools: ["echo"]] ++ opts)
      {:ok, body} = Codec.to_json(%{to: name, content: value, conversation_id: name}, 1)

      assert {200, %{"content" => ^value}} = http(api, :post, "messages/ask", body)
      assert [%{id: ^name, messages: 2} | _] = History.conversations(opts)
      assert [%{"content" => ^value}, %{"content" => ^value}] = History.conversation(name, opts)

      assert {200, %{"messages" => [_, %{"content" => ^value}]}} =
               http(api, :get, "conversations/#{name}")

      assert {:ok, %{performative: :failure}} =
               Agent.ask(name, [performative: :query, content: value], opts)

      assert {200, %{"failures" => [export]}} = http(api, :get, "agents/#{name}/failures")

      assert %{
               "message" => %{"content" => ^value},
               "state" => ^value,
               "results" => [%{"value" => ^value}]
             } = export

      {:ok, json} = Codec.to_json(export, 3)
      assert Testing.replay(json, source: source).error.message == "Error: no"
    end

    name = agent!(source, opts)

    for depth <- [257, 263, 264] do
      content = String.duplicate("[", depth) <> String.duplicate("]", depth)
      body = ~s({"to": "#{name}", "content": #{content}})
      assert {400, %{"error" => %{"message" => message}}} = http(api, :post, "messages/ask", body)
      assert message =~ "nested more than 256"
    end
  end

  defp nest(depth), do: Enum.reduce(1..depth, 1, fn _, inner -> [inner] end)
  defp http(api, method, path, body \\ nil), do: WebClient.http(api, "admin", method, path, body)

  @flaky """
  export async function onMessage(msg, ctx) {
    ctx.state.turns = (ctx.state.turns ?? 0) + 1;
    if (msg.content === null) return 0;
    const before = Date.now();
    const [rate, other] = await Promise.all([ctx.tools.call("rate"), ctx.ask("nobody").catch((error) => error.code)]);
    await new Promise((resolve) => setTimeout(resolve, 5));
    if (msg.content === "hang") await ctx.tools.call("hang");
    if (msg.content === "effect") return ctx.setTimer("t", { after: -rate });
    throw new Error([ctx.state.turns, rate, other, Math.random(), crypto.randomUUID(), before, Date.now(), ctx.env.A, msg.id]);
  }
  """

  @tag :tmp_dir
  test "a turn that failed at its last attempt replays as that attempt", %{tmp_dir: folder} do
    opts = [
      platform: platform!(history: true, store: {Caxton.Stores.SQLite, path: "#{folder}/db"})
    ]

    source = "export const onMessage = (msg, ctx) => { throw new Error(ctx.attempt) }"
    name = agent!(source, [durable: true, retry: [attempts: 3, backoff: {1, 1}]] ++ opts)
    assert {:ok, %{performative: :failure}} = Agent.ask(name, [content: 1], opts)

    assert [export | _earlier] = History.failures(name, opts)
    assert Testing.replay(export, source: source).error.message == "Error: 3"
  end

  test "a failed turn replays to the same error, from JSON and with no platform" do
    opts = [
      platform:
        platform!(
          history: true,
          tools: [
            rate: fn _ -> :rand.uniform(10 ** 9) end,
            hang: fn _ -> Process.sleep(:infinity) end
          ]
        )
    ]

    name = agent!(@flaky, [tools: ~w(rate hang), env: [A: "a"], timeout: 3_000] ++ opts)
    content!(name, nil, opts)

    for {content, kind} <- [{"throw", :js_error}, {"effect", :invalid_output}, {"hang", :timeout}] do
      assert {:ok, %{content: %{"message" => message}}} =
               Agent.ask(name, [content: content], opts)

      assert [
               %{
                 "message" => %{"content" => ^content},
                 "state" => %{"turns" => 1},
                 "results" => [_, _]
               } = export
               | _
             ] = History.failures(name, opts)

      assert %{error: %{kind: ^kind, message: ^message}} =
               Testing.replay(WebClient.json(export), source: @flaky, env: [A: "a"])
    end

    [export | _] = History.failures(name, opts)

    assert %{error: nil, messages: [%{content: "fixed"}]} =
             Testing.replay(export, source: "export const onMessage = () => 'fixed'")

    for {damaged, cause} <- [
          {"{", ~r/expected one turn/},
          {%{export | "seed" => "?"}, ~r/damaged/},
          {%{export | "format" => 2}, ~r/upgrade/}
        ],
        do: assert_raise(ArgumentError, cause, fn -> Testing.replay(damaged, source: @flaky) end)
  end

  test "races and both clocks replay as they ran" do
    opts = [platform: platform!(history: true, tools: [sleep: &(Process.sleep(&1) && &1)])]

    source = """
    export async function onMessage({ content }, { tools }) {
      const sleep = (time) => tools.call("sleep", time), order = [];
      const timer = (time) => new Promise((resolve) => setTimeout(resolve, time, "timer"));
      throw new Error([await eval(content), order, performance.now(), Date.now()]);
    }
    """

    name = agent!(source, [tools: ["sleep"]] ++ opts)

    for race <- [
          "Promise.race([sleep(60000), timer(10)])",
          "Promise.race([sleep(1), timer(60000)])",
          "Promise.all([sleep(60), timer(30), sleep(40), sleep(1)].map((each) => each.then((x) => order.push(x))))",
          "Promise.all(Array.from({ length: 100 }, (_, n) => sleep(n % 7).then(() => order.push(n))))"
        ] do
      assert {:ok, %{content: %{"error" => "js_error", "message" => message}}} =
               Agent.ask(name, [content: race], opts)

      [export | _] = History.failures(name, opts)
      assert Testing.replay(export, source: source).error.message == message
    end

    [export | _] = History.failures(name, opts)

    other =
      "export const onMessage = async (msg, { tools }) => { for (;;) await tools.call('sleep', 1) }"

    assert Testing.replay(export, source: other).error.message =~ "no result for call 101"
  end

  test "an export has no secret, and recording leaves randomness random" do
    opts = [platform: platform!(history: true, tools: [key: fn _ -> {:secret, "hunter2"} end])]

    source =
      "export const onMessage = async (msg, ctx) => { if (msg.content) throw new Error(await ctx.tools.call('key')); return crypto.randomUUID() }"

    name = agent!(source, [tools: ["key"]] ++ opts)
    assert content!(name, nil, opts) != content!(name, nil, opts)
    Agent.ask(name, [content: true], opts)

    assert [
             %{
               "results" => [%{"value" => "*******"}],
               "error" => %{"message" => "Error: [secret]"}
             }
           ] = History.failures(name, opts)
  end
end

defmodule Caxton.AgentTest do
  use Caxton.Case, async: true

  doctest Agent
  doctest Message

  @counter """
  export async function onMessage(msg, ctx) {
    const order = msg.content ?? {};
    ctx.state.n = (ctx.state.n ?? 0) + 1;
    if (order.tell) ctx.send(order.tell, { performative: "inform", content: ctx.state, sender: "forged", id: "forged" });
    if (order.run) await eval(`(async () => { ${order.run} })()`);
    return ctx.state.n;
  }
  """
  @echo "export const onMessage = (msg) => msg.content"

  describe "starting" do
    test "returns once init has committed, with the given state and environment" do
      name = unique()

      source =
        "export async function init(ctx) { await new Promise(setTimeout); ctx.state.seen = [ctx.name, ctx.env, ctx.state.given] }"

      assert {:ok, pid} =
               Agent.start(name: name, source: source, state: %{given: 1}, env: [a: "b"])

      assert {:ok, %{status: :running, pid: ^pid, state: %{"seen" => [^name, %{"a" => "b"}, 1]}}} =
               Agent.info(name)

      assert name in Agent.list()
      assert Agent.start(name: name, source: @echo) == {:error, {:already_started, pid}}
      assert Agent.register(name) == {:error, {:already_started, pid}}

      assert Agent.stop(name) == :ok
      refute Process.alive?(pid)
      assert {:error, %DeliveryError{reason: :unknown_receiver}} = Agent.info(name)
    end

    test "gives the error of code that fails, and leaves the name free" do
      name = unique()
      assert {:error, %Caxton.CompileError{line: 1}} = Agent.start(name: name, source: "export =")

      assert {:error, %Caxton.CompileError{message: "an agent must export" <> _}} =
               Agent.start(name: name, source: "1")

      assert {:error, %RuntimeError{kind: :js_error}} =
               Agent.start(name: name, source: "export const onMessage = 1")

      assert {:error, %RuntimeError{kind: :js_error}} =
               Agent.start_link(name: name, source: "export function init() { throw 1 }")

      assert {:error, %RuntimeError{kind: :timeout}} =
               Agent.start(
                 name: name,
                 source: "export function init() { for (;;); }",
                 timeout: 50
               )

      assert {:error, %File.Error{reason: :enoent}} = Agent.start(name: name, path: "missing.js")
      assert Agent.register(name) == :ok
    end

    @tag :tmp_dir
    test "takes a path or a module", %{tmp_dir: folder} do
      File.write!(path = Path.join(folder, "echo"), @echo)

      for code <- [path: path, module: elem(Caxton.compile(@echo), 1)], name = unique() do
        start_supervised!({Agent, [code, name: name]})
        assert content!(name, 1) == 1
      end
    end

    test "raises for a wrong option" do
      for {opts, message} <- [
            {[source: @echo], ~r/:name is required/},
            {[name: "ams", source: @echo], ~r/:name must be/},
            {[name: "a\nb", source: @echo], ~r/:name must be/},
            {[name: "a"], ~r/exactly one of/},
            {[name: "a", source: @echo, max_mailbx: 1], ~r/did you mean :max_mailbox/},
            {[name: "a", source: @echo, tools: [:nope]], ~r/platform lacks/},
            {[name: "a", source: @echo, state: %{a: {}}], ~r/state.a is a tuple/},
            {[name: "a", source: @echo, platform: :nowhere], ~r/not running/}
          ] do
        assert_raise ArgumentError, message, fn -> Agent.start(opts) end
      end
    end
  end

  describe "a turn" do
    test "commits its state and its sends together, stamped by the platform" do
      {agent, me} = {agent!(@counter), register!()}
      assert content!(agent, %{tell: me, run: "ctx.state.later = true"}) == 1

      assert_received {:caxton,
                       %Message{
                         sender: ^agent,
                         receiver: ^me,
                         content: content,
                         id: id,
                         timestamp: %DateTime{}
                       }}

      assert content == %{"n" => 1} and id != "forged"
      assert state!(agent) == %{"n" => 1, "later" => true}
    end

    test "that fails in any way leaves no trace, and its sender is told" do
      {agent, me} =
        {agent!(@counter,
           fuel: 50_000_000,
           max_memory: 8_000_000,
           max_output: 10_000,
           timeout: 3_000
         ), register!()}

      for {code, kind} <- [
            {"throw new Error('no')", "js_error"},
            {"for (;;);", "fuel_exhausted"},
            {"await new Promise((done) => setTimeout(done, 9999))", "timeout"},
            {"new Uint8Array(9e6)", "oom"},
            {"ctx.state.f = () => 1", "invalid_output"},
            {"ctx.state.big = 'x'.repeat(10000)", "output_too_large"},
            {"for (;;) ctx.send('x')", "output_too_large"},
            {"ctx.send('x', {performative: 'shout'})", "invalid_output"},
            {"ctx.send(7)", "invalid_output"},
            {"ctx.setTimer('t', {after: -1})", "invalid_output"}
          ] do
        run = "ctx.subscribe('t'); ctx.setTimer('t', {after: 1}); ctx.stop(); #{code}"

        assert {:ok, %{performative: :failure, content: content}} =
                 Agent.ask(agent, content: %{tell: me, run: run})

        assert {^code, %{"error" => ^kind, "message" => <<_, _::binary>>}} = {code, content}
      end

      assert {:ok, %{state: state, timers: [], subscriptions: [], failures: 10}} =
               Agent.info(agent)

      assert state == %{}
      refute_received {:caxton, _}
    end

    test "is bounded in its sends, timers and subscriptions" do
      agent = agent!(@counter)

      for code <- [
            "ctx.send('x')",
            "ctx.setTimer(`t${i}`, {after: 1e6})",
            "ctx.subscribe(`t${i}`)"
          ] do
        count = if code =~ "send", do: 10_001, else: 1_001

        assert {:ok, %{content: %{"error" => "output_too_large"}}} =
                 Agent.ask(agent, content: %{run: "for (let i = 0; i < #{count}; i++) #{code}"})
      end
    end

    test "starts from the snapshot, unless globals are kept; then a failed turn's are dropped" do
      source =
        "const all = []; export function onMessage({content}) { all.push(new Uint8Array(3e5).fill(content)); if (!content) throw 1; return all.map((a) => a.at(-1)) }"

      {fresh, kept} = {agent!(source), agent!(source, globals: :keep)}
      assert [content!(fresh, 1), content!(fresh, 2)] == [[1], [2]]

      for n <- 1..20, do: assert(content!(kept, n) == Enum.to_list(1..n))
      assert {:ok, %{performative: :failure}} = Agent.ask(kept, content: 0)
      assert content!(kept, 21) == Enum.to_list(1..21)
      assert content!(agent!(source, globals: :keep), 5) == [5]
      assert Agent.reload(kept, source: source) == :ok
      assert content!(kept, 9) == [9]
    end

    test "keeps the order of each sender's messages, quick or slow" do
      {agent, me} = {agent!(@counter), register!()}

      for n <- 1..300,
          do:
            :ok =
              Agent.send(agent,
                performative: :inform,
                content: %{
                  tell: me,
                  run:
                    if(rem(n, 30) == 0,
                      do: "await new Promise(setTimeout); for (let i = 0; i < 1e5; i++);"
                    )
                }
              )

      assert Enum.map(1..300, fn _ -> elem(Agent.receive(), 1).content["n"] end) ==
               Enum.to_list(1..300)
    end

    test "may call only the tools that it was granted" do
      platform = platform!(tools: [open: fn _ -> "opened" end, secret: fn _ -> "leaked" end])

      agent =
        {platform,
         agent!(
           "export const onMessage = (m, ctx) => ctx.tools.call(m.content).catch((e) => e.code)",
           platform: platform,
           tools: [:open]
         )}

      assert [content!(agent, "open"), content!(agent, "secret")] == ["opened", "unauthorized"]
    end
  end

  describe "a returned value" do
    test "answers a question, and nothing else" do
      agent = agent!(@echo)
      :ok = Agent.send(agent, performative: :inform, content: 1)

      :ok =
        Agent.send(agent,
          performative: "CFP",
          content: 2,
          conversation_id: "c",
          reply_with: "r",
          ontology: "o"
        )

      assert {:ok,
              %{
                performative: :propose,
                content: 2,
                conversation_id: "c",
                in_reply_to: "r",
                ontology: "o"
              }} = Agent.receive()

      assert {:ok, %{content: 3}} = Agent.ask(agent, performative: :inform, content: 3)
    end

    test "does not make two echoes, or two failures, loop" do
      for reply <- ["return 1", "throw 1"] do
        source =
          "export function onMessage(msg, ctx) { if (msg.content?.to) ctx.send(msg.content.to, {reply_with: 'r'}); else { #{reply} } }"

        [one, other] = for _ <- 1..2, do: agent!(source)
        :ok = Agent.send(one, content: %{to: other})
        turns = fn -> for name <- [one, other], do: elem(Agent.info(name), 1).turns end
        eventually(fn -> turns.() == [3, 2] end)
        assert turns.() == [3, 2]
      end
    end
  end

  describe "handle_message" do
    test "gets and gives whole messages as JSON" do
      agent =
        agent!("""
        export function handle_message(bytes) {
          const text = new TextDecoder().decode(bytes), message = JSON.parse(text);
          if (message.content === "quiet") return null;
          if (message.content === "garbage") return Uint8Array.of(123);
          const reply = { performative: "INFORM_DONE", receiver: message.sender, in_reply_to: message.id, content: text };
          return new TextEncoder().encode(JSON.stringify(reply));
        }
        """)

      assert {:ok, %{performative: :inform_done, content: text}} =
               Agent.ask(agent, content: 2 ** 64, reply_with: "mine")

      assert text =~ ~s("content":18446744073709551616) and text =~ ~s("receiver":"#{agent}")
      assert {:error, %{reason: :timeout}} = Agent.ask(agent, [content: "quiet"], timeout: 30)

      assert {:ok, %{content: %{"error" => "invalid_output"}}} =
               Agent.ask(agent, content: "garbage")
    end
  end

  describe "a message" do
    test "reaches a guest with every field" do
      agent = agent!("export const onMessage = (msg) => msg")

      labels = [
        conversation_id: "c",
        reply_with: "r",
        in_reply_to: "i",
        protocol: "p",
        ontology: "o",
        language: "l",
        encoding: "e"
      ]

      assert {:ok, %{content: seen}} =
               Agent.ask(
                 agent,
                 [performative: "Query_If", reply_by: ~U[2030-01-01 00:00:00Z], params: [k: 1]] ++
                   labels
               )

      assert Enum.sort(Map.keys(seen)) ==
               Enum.sort(for {field, _} <- Map.from_struct(%Message{}), do: "#{field}")

      assert %{
               "performative" => "query-if",
               "reply_by" => "2030-01-01T00:00:00Z",
               "params" => %{"k" => 1},
               "content" => nil
             } = seen

      for {field, value} <- labels, do: assert(seen["#{field}"] == value)
    end

    test "may hold bytes" do
      agent =
        agent!(
          "export const onMessage = ({content}) => content instanceof Uint8Array ? content.reverse() : 'text'"
        )

      assert {:ok, %{content: <<0, 255>>, encoding: "binary"}} =
               Agent.ask(agent, content: <<255, 0>>)

      assert {:ok, %{content: "ba"}} = Agent.ask(agent, content: "ab", encoding: "binary")
      assert content!(agent, "ab") == "text"
    end

    test "goes to several receivers, and its reply to reply_to" do
      {[one, other], me} = {[agent!(@echo), agent!(@echo)], register!()}

      Task.await(
        Task.async(fn ->
          assert {:error, %{receiver: "nobody"}} =
                   Agent.send([one, "nobody", other], content: 1, reply_to: me)
        end)
      )

      for name <- [one, other], do: assert_receive({:caxton, %{sender: ^name, content: 1}})
    end

    test "is not multiplied without bound by a topic" do
      topic = unique()
      for _ <- 1..51, do: agent!("export const init = (ctx) => ctx.subscribe('#{topic}')")

      flood =
        "export function onMessage(m, ctx) { for (let i = 0; i < 9_999; i++) ctx.publish('#{topic}') }"

      assert {:ok,
              %{
                performative: :failure,
                content: %{"error" => "output_too_large", "message" => why}
              }} = Agent.ask(agent!(flood, timeout: 30_000), [], timeout: 30_000)

      assert why =~ "500000 receivers"
    end

    test "that is not valid is refused, with the cause" do
      agent = agent!(@echo, max_input: 1_000)

      for {message, cause} <- [
            {[performative: :infrom], ~s(did you mean "inform")},
            {[contnet: 1], "did you mean :content"},
            {[conversation_id: 1], "must be a string"},
            {[reply_by: "soon"], "reply_by"},
            {[reply_by: "9999-12-31T23:59:59-05:00"], "up to the year 9999"},
            {[reply_by: "-9999-01-01T00:00:00+05:00"], "reply_by"},
            {[reply_by: 10 ** 20], "reply_by"},
            {[content: [self()]], "message.content[0] is a pid"},
            {[content: String.duplicate("x", 1_000)], "max_input"},
            {"text", "must be a map"}
          ] do
        assert {:error, %DeliveryError{reason: :invalid_message} = error} =
                 Agent.send(agent, message)

        assert Exception.message(error) =~ cause
      end
    end
  end

  describe "an undeliverable message" do
    test "is an error for Elixir, a failure from ams for a guest, and a dead letter for both" do
      listen()
      {nobody, me} = {unique(), register!()}
      assert {:error, %DeliveryError{reason: :unknown_receiver}} = Agent.send(nobody, content: 1)

      assert_receive {:event, [:caxton, :dead_letter], _,
                      %{receiver: ^nobody, message: %{content: 1}}}

      source =
        "export const onMessage = (m, ctx) => m.sender === 'ams' ? ctx.send('#{me}', {content: m}) : ctx.send(m.content, {content: 2, conversation_id: 'c'})"

      :ok = Agent.send(agent!(source), content: nobody)

      assert_receive {:caxton,
                      %{
                        content: %{
                          "performative" => "failure",
                          "conversation_id" => "c",
                          "content" => %{"error" => "unknown_receiver"}
                        }
                      }}

      assert_receive {:event, [:caxton, :dead_letter], _,
                      %{receiver: ^nobody, message: %{content: 2}}}
    end

    test "meets a mailbox that is bounded in messages and in bytes" do
      [few, small] = [agent!(@echo, max_mailbox: 2), agent!(@echo, max_mailbox_bytes: 25_000)]

      for agent <- [few, small] do
        :ok = Agent.suspend(agent)

        assert [:ok, :ok, {:error, %{reason: :mailbox_full}}] =
                 for(_ <- 1..3, do: Agent.send(agent, content: String.duplicate("x", 10_000)))

        assert {:ok, %{mailbox: 2, status: :suspended}} = Agent.info(agent)
        :ok = Agent.resume(agent)
        for _ <- 1..2, do: assert_receive({:caxton, %{sender: ^agent}})
        assert content!(agent, 1) == 1
      end

      me = register!(max_mailbox: 1)
      assert [:ok, {:error, %{reason: :mailbox_full}}] = for(_ <- 1..2, do: Agent.send(me, []))
    end
  end
end

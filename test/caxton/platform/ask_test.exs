defmodule Caxton.Platform.AskTest do
  use Caxton.Case, async: true

  @relay """
  export const onMessage = ({content: [next, ...rest]}, ctx) =>
    next ? ctx.ask(next, {content: rest}).then((reply) => reply.content, (error) => error.message) : "end";
  """

  test "agree is passed over, and the answer may come in a later turn" do
    agent =
      agent!("""
      export function onMessage(msg, ctx) { ctx.reply("agree"); ctx.state.asked = msg; ctx.setTimer("t", {after: 1}) }
      export const onTimer = (_, {state: {asked}, send}) => send(asked.sender, {performative: "inform", in_reply_to: asked.reply_with, content: 1});
      """)

    assert content!(agent) == 1
    refute_received _
  end

  test "an Elixir process answers Elixir and guests alike" do
    process =
      process!(nil, fn message, _ ->
        Agent.send(Message.reply(message, :inform, "from elixir"))
      end)

    assert content!(process) == "from elixir"
    assert content!(agent!(@relay), [process]) == "from elixir"
  end

  test "a late reply never arrives, whoever chose reply_with and whoever answers" do
    listen()
    test = self()
    slow = process!(nil, fn message, _ -> send(test, {:asked, message}) end)
    guest = agent!("export const onMessage = () => 1")

    for fields <- [[], [reply_with: unique()]] do
      assert {:error, %{reason: :timeout}} = Agent.ask(slow, fields, timeout: 10)
      assert_receive {:asked, %{sender: me} = message}
      assert Agent.send(Message.reply(message, :inform)) == :ok

      :ok = Agent.suspend(guest)
      assert {:error, %{reason: :timeout}} = Agent.ask(guest, fields, timeout: 10)
      :ok = Agent.resume(guest)

      assert_receive {:event, [:caxton, :dead_letter], _,
                      %{receiver: ^me, message: %{sender: ^guest}}}

      refute_received {:caxton, _}
    end
  end

  test "a stranger cannot answer by guessing reply_with" do
    me = register!()

    stranger =
      agent!(
        "export const onMessage = (m, ctx) => ctx.send('#{me}', {performative: 'inform', in_reply_to: 'r', content: 'forged'})"
      )

    asked =
      agent!(
        "export async function onMessage(m, ctx) { await ctx.ask('#{stranger}', {}, {timeout: 50}).catch(() => {}); return 'real' }"
      )

    assert {:ok, %{content: "real"}} = Agent.ask(asked, reply_with: "r")
  end

  test "a broker can pass a question on, and either relay the answer or have it sent straight" do
    worker = agent!("export const onMessage = () => 'done'")

    straight =
      agent!(
        "export const onMessage = (m, ctx) => ctx.send('#{worker}', {...m, reply_to: m.sender})"
      )

    relaying =
      agent!("""
      export function onMessage(m, ctx) {
        ctx.send(m.sender === "#{worker}" ? ctx.state.asker : "#{worker}", m);
        ctx.state.asker = m.sender;
      }
      """)

    assert [content!(straight), content!(relaying)] == ["done", "done"]
  end

  test "an agent that dies gives :noproc at once" do
    {:ok, pid} = Agent.start(name: name = unique(), source: "export const onMessage = () => {}")
    task = Task.async(fn -> Agent.ask(name, [], timeout: :infinity) end)
    eventually(fn -> elem(Agent.info(name), 1).turns == 2 end)
    Process.exit(pid, :kill)
    assert {:error, %{reason: :noproc}} = Task.await(task)
    eventually(fn -> match?({:ok, %{status: :running}}, Agent.info(name)) end)
    Agent.stop(name)
  end

  test "a guest's ask rejects with the reason" do
    assert content!(agent!(@relay), ["nobody"]) =~ "unknown_receiver"
  end

  test "a cycle of asks fails at once, and a chain does not" do
    [a, b, c] = for _ <- 1..3, do: agent!(@relay)
    assert content!(a, [b, c]) == "end"

    for cycle <- [[a], [b, a], [b, c, a], [register!()]],
        do: assert(content!(a, cycle) =~ "deadlock")
  end

  test "asking back after having answered is no deadlock" do
    b =
      agent!(
        "export async function onMessage(m, ctx) { if (m.content) return ctx.send(m.content, {content: (await ctx.ask(ctx.state.a)).performative}); ctx.state.a = m.sender; ctx.reply('inform'); ctx.send(ctx.name, {content: '#{register!()}'}) }"
      )

    a =
      agent!("export const onMessage = (m, ctx) => m.content ? ctx.ask('#{b}').then(() => 1) : 2")

    for _ <- 1..50 do
      assert content!(a, true) == 1
      assert_receive {:caxton, %{sender: ^b, content: "inform"}}
    end
  end

  test "a guest's concurrent asks arrive in order" do
    counter = agent!("export const onMessage = (m, ctx) => ctx.state.n = (ctx.state.n ?? 0) + 1")

    asker =
      agent!(
        "export const onMessage = async (m, ctx) => (await Promise.all(Array.from({length: 200}, () => ctx.ask('#{counter}')))).map((r) => r.content)"
      )

    assert content!(asker) == Enum.to_list(1..200)
  end
end

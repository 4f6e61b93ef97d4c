defmodule Caxton.Durable.TasksTest do
  use Caxton.StoredCase, async: true

  alias Caxton.Store.Binaries
  alias Caxton.Testing

  defp program(body) do
    """
    export const tasks = { async work(input, step, ctx) { #{body} } };
    export const onMessage = ({content}, ctx) => content === "ping" ? "pong" : ctx.spawn("work", content);
    export const onTask = (task, ctx) => void (ctx.state.ended ??= []).push(task);
    """
  end

  defp tools do
    test = self()

    [
      note: fn args, call -> send(test, {:noted, args, call.idempotency_key}) && args end,
      held: held_tool()
    ]
  end

  defp start!(context, body, opts \\ []) do
    restart_platform!(context, tools: tools())
    durable!(context.platform, "a", [source: program(body), tools: [:note, :held]] ++ opts)
  end

  defp ended!(agent) do
    assert [task] = eventually(fn -> state!(agent)["ended"] end, 6_000)
    task
  end

  defp waiting!(agent),
    do: eventually(fn -> match?({:ok, %{tasks: [%{status: :waiting}]}}, Agent.info(agent)) end)

  defp outcome(body, opts) do
    agent =
      [source: program(body)]
      |> Keyword.merge(opts)
      |> Testing.start!()
      |> Testing.turn(content: 1)

    assert [task] = Testing.advance(agent, 86_400_000).state["ended"]
    Map.drop(task, ["id", "name"])
  end

  test "a task leaves the mailbox free, and goes on after a restart on its own code", context do
    agent =
      start!(context, """
      const first = [Date.now(), Math.random(), crypto.randomUUID()];
      const noted = await step.run("note", () => ctx.tools.call("note", first));
      await step.run("held", () => ctx.tools.call("held"));
      return [`${noted}` === `${first}`, await step.waitFor("approval")];
      """)

    id = content!(agent, 1)
    assert_receive {:held, tool, _args}, 10_000
    assert content!(agent, "ping") == "pong"
    send(tool, nil)
    waiting!(agent)
    assert Agent.reload(agent, source: program("return 'new code'")) == :ok

    restart_platform!(context, tools: tools())
    assert Agent.signal(agent, id, "approval", %{by: "ann"}) == :ok
    assert ended!(agent) == %{"id" => id, "name" => "work", "result" => [true, %{"by" => "ann"}]}
    assert_received {:noted, _args, _key}
    refute_received {:noted, _args, _key}
    assert Agent.signal(agent, id, "approval") == {:error, :not_found}

    eventually(fn -> Binaries.list_all(context.platform, "caxton/agents/a/work/") == {:ok, []} end)
  end

  test "steps run side by side, and each call has one key through retries", context do
    agent =
      start!(context, """
      const body = (name) => async ({attempt}) => {
        await new Promise((resolve) => setTimeout(resolve, Math.random() * 20));
        await ctx.tools.call("note", name + 1);
        await ctx.tools.call("note", name + 2);
        if (attempt < 3) throw new Error("flaky");
        return attempt;
      };
      return Promise.all(["a", "b"].map((name) => step.run(name, body(name), {retry: {backoff: [5, 5]}})));
      """)

    content!(agent, 1)
    assert ended!(agent)["result"] == [3, 3]
    calls = for _ <- 1..12, do: assert_received({:noted, _args, _key})
    assert length(Enum.uniq(calls)) == 4
    assert length(Enum.uniq_by(calls, fn {:noted, _args, key} -> key end)) == 4
  end

  test "a sleeping agent wakes for its task's sleep and for its signal", context do
    agent = start!(context, "await step.sleep(300); return step.waitFor('go')", idle: 10)
    id = content!(agent, 1)

    eventually(fn ->
      match?({:ok, %{status: :asleep, tasks: [%{due: nil}]}}, Agent.info(agent))
    end)

    assert Agent.signal(agent, id, :go, 7) == :ok
    assert ended!(agent)["result"] == 7
  end

  test "a signal is kept if it is early, and is seen while a step runs", context do
    agent =
      start!(context, """
      const first = await Promise.race([step.run("held", () => ctx.tools.call("held")), step.waitFor("stop")]);
      return [first, await step.waitFor("early"), await step.waitFor("early")];
      """)

    id = content!(agent, 1)
    assert_receive {:held, _tool, _args}, 10_000

    for {name, value} <- [early: 1, early: 2, stop: 3],
        do: :ok = Agent.signal(agent, id, name, value)

    assert ended!(agent)["result"] == [3, 1, 2]
  end

  test "cancelling ends a step that is under way", context do
    agent = start!(context, "await step.run('held', () => ctx.tools.call('held'))")
    id = content!(agent, 1)
    assert_receive {:held, tool, _args}, 10_000
    monitor = Process.monitor(tool)
    assert Agent.cancel_task(agent, id) == :ok
    assert %{"error" => %{"code" => "cancelled"}} = ended!(agent)
    assert_receive {:DOWN, ^monitor, :process, _tool, _reason}, 10_000
  end

  test "a finished step waits for the store, and does not run again",
       %{switch: switch} = context do
    agent = start!(context, "return step.run('held', () => ctx.tools.call('held'))")
    id = content!(agent, 1)
    assert_receive {:held, tool, _args}, 10_000
    FlakyStore.set(switch, :lose_answers)
    send(tool, "done")
    assert {:error, %StoreError{}} = Agent.signal(agent, id, "x")
    Process.sleep(300)
    FlakyStore.set(switch, :up)
    assert ended!(agent)["result"] == "done"
    refute_received {:held, _tool, _args}
  end

  test "a task of 2,000 steps and sleeps is replayed only a few hundred times", context do
    agent =
      start!(context, """
      let sum = 0;
      await ctx.tools.call("note", "a run");
      for (let n = 1; n <= 1000; n++) sum += await step.run("add", () => n), await step.sleep(1);
      return sum;
      """)

    content!(agent, 1)
    assert ended!(agent)["result"] == 500_500
    {:messages, runs} = Process.info(self(), :messages)
    assert length(runs) < 300
  end

  test "an agent that is not durable runs many tasks, and its copy has none" do
    agent = agent!(program("return input + await step.waitFor('go')"))
    ids = for n <- 1..300, do: content!(agent, n)
    assert {:ok, _pid} = Agent.clone(agent, copy = unique())
    assert {:ok, %{tasks: []}} = Agent.info(copy)
    Agent.stop(copy)
    for id <- ids, do: :ok = Agent.signal(agent, id, "go", 1)
    eventually(fn -> length(state!(agent)["ended"] || []) == 300 end)
    assert Enum.sum(Enum.map(state!(agent)["ended"], & &1["result"])) == 45_450
  end

  test "Caxton.Testing shows tasks, and drives them on its own clock" do
    source =
      program(
        "const t = Date.now(); await step.sleep(5000); return [Date.now() - t, await step.waitFor('go')]"
      )

    agent = Testing.turn(Testing.start!(source: source, now: 0), content: 1)

    assert [%{id: id, name: "work", status: :waiting, due: ~U[1970-01-01 00:00:05.000Z]}] =
             agent.tasks

    agent = agent |> Testing.advance(60_000) |> Testing.signal(id, "go", 1)
    assert {agent.tasks, hd(agent.state["ended"])["result"]} == {[], [5_000, 1]}
  end

  test "a replay that asks for another step fails, and names it" do
    counter = :counters.new(1, [])
    tools = [next: fn _args -> :counters.add(counter, 1, 1) && :counters.get(counter, 1) end]
    body = "await step.run('step' + await ctx.tools.call('next'), () => 1); await step.sleep(10)"

    assert %{"error" => %{"code" => "replay_mismatch", "message" => message}} =
             outcome(body, tools: tools)

    assert message =~ ~s("step1") and message =~ ~s("step2")
  end

  test "errors and limits end a task with their cause" do
    never = "new Promise(() => {})"

    for {body, words} <- [
          {"await step.waitFor('x', {timeout: 1000})", "did not come in time"},
          {"await step.run('x', () => #{never}, {timeout: 10})", "took over 10 ms"},
          {"await step.run('x', () => { throw new Error('boom') }, {retry: {attempts: 3}})",
           "boom"},
          {"await step.run('x', () => step.sleep(1))", "inside another step"},
          {"await step.run('x', () => () => 1)", "function"},
          {"await step.run('x', () => 1, {retries: 1})", "not an option"},
          {"await step.run('x', () => { for (;;); })", "fuel"},
          {"await step.sleep(-1)", "a sleep must be"},
          {"await #{never}", "never settle"},
          {"for (;;) step.sleep(1)", "1000 open steps"},
          {"for (;;) await step.run('x', () => 'x'.repeat(500000))", "bytes in all"}
        ] do
      assert %{"error" => %{"message" => message}} = outcome(body, fuel: 300_000_000)
      assert message =~ words
    end
  end

  test "a turn that fails spawns nothing, and an unknown task is named" do
    source =
      "export const tasks = {work() {}}; export const onMessage = (m, ctx) => (ctx.spawn('work'), ctx.spawn('other'))"

    agent = Testing.turn(Testing.start!(source: source), content: 1)
    assert agent.tasks == []
    assert agent.error.message =~ ~s(no function "other")
  end
end

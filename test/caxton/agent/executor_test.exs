defmodule Caxton.Agent.ExecutorTest do
  # Every kind of turn takes the same steps, so each of these holds for all of them.

  use Caxton.Case, async: true

  alias Caxton.{History, Testing}

  @secret "sk_made_up_0123456789"

  test "a tool works for the agent and its starter, as Ecto's sandbox needs" do
    test = self()
    tool = fn _ -> send(test, {:callers, Process.get(:"$callers")}) && 1 end
    platform = platform!(tools: [t: tool])

    source = """
    const call = (ctx) => ctx.tools.call("t");
    export const init = call, shutdown = call, onMessage = (msg, ctx) => call(ctx);
    """

    for opts <- [[], [replicas: [min: 2]]] do
      {:ok, pid} =
        Agent.start([name: "a", source: source, platform: platform, tools: [:t]] ++ opts)

      content!({platform, "a"})
      :ok = Agent.stop({platform, "a"})

      for _turn <- [:init, :message, :shutdown] do
        assert_received {:callers, callers}
        assert pid in callers and test in callers
      end
    end
  end

  test "a secret is masked whoever ran the turn, and also in a copy of the agent" do
    platform = platform!(history: true, tools: [key: fn _ -> {:secret, @secret} end])

    source = """
    export const init = async (ctx) => { ctx.state.key = await ctx.tools.call("key") };
    export async function onMessage(msg, ctx) {
      console.error(msg.content ? await ctx.tools.call("key") : ctx.state.key);
      throw new Error(ctx.state.key);
    }
    """

    opts = [source: source, platform: platform, tools: [:key]]
    {:ok, _} = Agent.start([name: "one"] ++ opts)
    {:ok, _} = Agent.start([name: "pool", replicas: [min: 2]] ++ opts)
    {:ok, _} = Agent.clone({platform, "one"}, "copy")

    for name <- ~w(copy one pool), fresh? <- [false, true] do
      {:ok, reply} = Agent.ask({platform, name}, content: fresh?)
      assert reply.content["message"] =~ "[secret]"
      assert [_ | _] = failures = History.failures(name, platform: platform)
      seen = inspect([reply, failures, History.logs(name, platform: platform)], limit: :infinity)
      refute seen =~ "sk_made_up"
    end
  end

  test "a canary's turn that outlasts its rollback commits, and counts for nothing" do
    platform = platform!(tools: [hold: held_tool()])
    old = "export const onMessage = (m, ctx) => ctx.setTimer('t', {after: 300}) ?? 'old'"

    new = """
    export async function onMessage(m, ctx) { await ctx.tools.call("hold", "mail"); throw 1 }
    export const onTimer = async (name, ctx) => { ctx.state.n = await ctx.tools.call("hold", "timer") };
    """

    agent = {platform, "a"}
    opts = [name: "a", platform: platform, source: old, tools: [:hold], replicas: [min: 2]]
    {:ok, pid} = Agent.start([timeout: 30_000] ++ opts)
    content!(agent)
    :ok = Agent.suspend(agent)
    :ok = Agent.reload(agent, source: new, canary: [share: 1, window: 1, max_error_rate: 0])
    :ok = Agent.send(agent, [])
    :ok = Agent.resume(agent)

    assert_receive {:held, mail, "mail"}
    assert_receive {:held, timer, "timer"}
    send(mail, 1)
    assert_receive {:caxton, %{performative: :failure}}
    send(timer, 7)

    eventually(fn -> state!(agent) == %{"n" => 7} end)
    assert {:ok, %{pid: ^pid, canary: nil, timers: []}} = Agent.info(agent)
  end

  test "the span of a turn that is given up ends with an exception" do
    listen(:spans)
    platform = platform!(tools: [hold: held_tool()])
    source = "export const onMessage = (m, ctx) => ctx.tools.call('hold')"

    for opts <- [[], [replicas: [min: 2]]], name = unique() do
      {:ok, _} =
        Agent.start([name: name, source: source, platform: platform, tools: [:hold]] ++ opts)

      :ok = Agent.send({platform, name}, [])

      assert_receive {:event, [:caxton, :turn, :start], _,
                      %{agent: ^name, cause: :message} = start}

      assert_receive {:held, _tool, _}
      :ok = Agent.stop({platform, name}, timeout: 0)

      context = start.telemetry_span_context

      assert_receive {:event, [:caxton, :turn, :exception], _,
                      %{telemetry_span_context: ^context}}
    end
  end

  test "a replica's turn that ends as the supervisor stops its agent still answers" do
    platform = platform!(tools: [hold: held_tool()])
    source = "export const onMessage = (m, ctx) => ctx.tools.call('hold')"
    opts = [name: "a", source: source, platform: platform, tools: [:hold], replicas: [min: 2]]

    supervisor =
      start_supervised!(%{
        id: :tree,
        start: {Supervisor, :start_link, [[{Agent, opts}], [strategy: :one_for_one]]},
        restart: :temporary
      })

    :ok = Agent.send({platform, "a"}, [])
    assert_receive {:held, tool, _}

    stopping = Task.async(fn -> Supervisor.stop(supervisor) end)

    eventually(fn ->
      match?({:error, %{reason: :noproc}}, Agent.send({platform, "a"}, performative: :failure))
    end)

    send(tool, "done")

    assert_receive {:caxton, %{content: "done"}}
    Task.await(stopping)
  end

  test "a wrong effect fails a turn in Caxton.Testing just as on a platform" do
    source = """
    export async function onMessage(msg, ctx) {
      console.log("before");
      ctx.setTimer("t", await ctx.tools.call("key"));
    }
    """

    tools = [key: fn _ -> {:secret, @secret} end]
    platform = platform!(tools: tools)
    {:ok, _} = Agent.start(name: "a", source: source, platform: platform, tools: [:key])
    {:ok, %{content: %{"message" => message}}} = Agent.ask({platform, "a"}, [])

    assert message =~ "[secret]"
    agent = Testing.turn(Testing.start!(source: source, tools: tools), [])
    assert %{kind: :invalid_output, message: ^message, logs: ["before"]} = agent.error
  end

  test "a crash report of an agent's process shows neither its state nor its environment" do
    name = agent!("export const onMessage = () => 1", state: %{card: "4242"}, env: [KEY: "4242"])
    {:ok, %{pid: pid}} = Agent.info(name)
    status = inspect(:sys.get_status(pid), limit: :infinity, printable_limit: :infinity)

    assert status =~ name
    refute status =~ "Committed"
  end
end

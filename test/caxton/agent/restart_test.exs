defmodule Caxton.Agent.RestartTest do
  use Caxton.Case, async: true

  import ExUnit.CaptureLog

  alias Caxton.FlakyStore

  @source """
  export const init = async (ctx) => { ctx.state.ready = await ctx.tools.call("connect") };
  export const onMessage = (msg, ctx) => ctx.state.ready;
  """

  defp answer_init(answer) do
    assert_receive {:held, tool, _}
    send(tool, answer)
  end

  defp kill(agent) do
    {:ok, %{pid: pid}} = Agent.info(agent)
    Process.exit(pid, :kill)
  end

  # Answers the first `init` while the test's process waits for the start.
  defp connect_tool do
    calls = :counters.new(1, [])
    held = held_tool()

    fn args ->
      :counters.add(calls, 1, 1)
      if :counters.get(calls, 1) == 1, do: "first", else: held.(args)
    end
  end

  for owner <- [:platform, :supervisor] do
    test "a restart by the #{owner} that fails is logged and tried again, and mail waits" do
      platform = platform!(tools: [connect: connect_tool()])
      opts = [name: "a", source: @source, platform: platform, tools: [:connect]]

      if unquote(owner == :platform),
        do: Agent.start(opts),
        else: start_supervised!({Agent, opts})

      log =
        capture_log(fn ->
          kill({platform, "a"})
          answer_init({:error, "no route"})
          assert_receive {:held, tool, _}
          :ok = Agent.send({platform, "a"}, [])
          assert {:ok, %{status: :starting, mailbox: 1}} = Agent.info({platform, "a"})
          send(tool, {:error, "no route"})

          for _ <- 1..2, do: answer_init({:error, "no route"})
          answer_init("again")
          assert_receive {:caxton, %{content: "again"}}
        end)

      assert log =~ ~r/agent "a": it cannot start, and tries again in \d+ ms: .*no route/
    end
  end

  test "an agent that waits to restart can be stopped, and gives its mail back" do
    platform = platform!(tools: [connect: connect_tool()])
    {:ok, _} = Agent.start(name: "a", source: @source, platform: platform, tools: [:connect])
    kill({platform, "a"})
    assert_receive {:held, tool, _}
    :ok = Agent.send({platform, "a"}, [])
    send(tool, {:error, "no route"})

    assert Agent.stop({platform, "a"}, timeout: 200) == :ok
    assert_receive {:caxton, %{sender: "ams", content: %{"error" => "noproc"}}}
    assert Agent.list(platform: platform) == []
  end

  @tag :tmp_dir
  test "a declared agent whose file has gone restarts with the code that it had", context do
    path = Path.join(context.tmp_dir, "agent.js")
    File.write!(path, "export const onMessage = () => 'here'")
    pid = start_supervised!({Agent, name: name = unique(), path: path})
    File.rm!(path)

    kill(name)
    eventually(fn -> match?({:ok, %{pid: new}} when new != pid, Agent.info(name)) end)
    assert content!(name) == "here"
  end

  @tag :tmp_dir
  test "a durable agent that is killed in an outage refuses mail, and comes back", context do
    switch = FlakyStore.switch()
    platform = platform!(store: {FlakyStore, path: "#{context.tmp_dir}/db", switch: switch})
    source = "export const onMessage = (msg, ctx) => ctx.state.n = (ctx.state.n ?? 0) + 1"
    {:ok, pid} = Agent.start(name: "a", source: source, platform: platform, durable: true)
    assert content!({platform, "a"}) == 1

    FlakyStore.set(switch, :down)
    Process.exit(pid, :kill)
    eventually(fn -> match?({:ok, %{pid: new}} when new != pid, Agent.info({platform, "a"})) end)

    assert {:error, %{reason: :noproc, detail: "the store failed" <> _}} =
             Agent.send({platform, "a"}, [])

    FlakyStore.set(switch, :up)
    eventually(fn -> state!({platform, "a"}) == %{"n" => 1} end)
    assert content!({platform, "a"}) == 2
  end
end

defmodule Caxton.Agent.OverloadTest do
  use Caxton.Case, async: true

  @moduletag :tmp_dir

  @adder "export const onMessage = (msg, ctx) => ctx.state.n = (ctx.state.n ?? 0) + msg.content"

  setup %{tmp_dir: folder} do
    runtime = unique_atom("runtime")
    start_supervised!({Caxton.Runtime, name: runtime, max_instances: 1})
    store = {Caxton.Stores.SQLite, path: Path.join(folder, "agents.db")}
    %{opts: [runtime: runtime, platform: platform!(store: store, tools: [hold: held_tool()])]}
  end

  # Returns the process of the tool that holds the runtime's only instance.
  defp take_the_instance(opts) do
    source = "export const onMessage = (msg, ctx) => ctx.tools.call('hold')"

    {:ok, _} =
      Agent.start([name: "holder", source: source, tools: [:hold], timeout: 60_000] ++ opts)

    :ok = Agent.send({opts[:platform], "holder"}, performative: :inform)
    assert_receive {:held, tool, _}
    tool
  end

  test "a stored message waits for an instance, past its timeout", %{opts: opts} do
    account = {opts[:platform], "account"}
    {:ok, _} = Agent.start([name: "account", source: @adder, durable: true, timeout: 200] ++ opts)
    tool = take_the_instance(opts)

    :ok = Agent.send(account, content: 5)
    refute_receive {:caxton, _}, 500
    send(tool, :done)

    assert_receive {:caxton, %{performative: :inform, content: 5}}
    assert {:ok, %{failures: 0}} = Agent.info(account)
  end

  test "a stored timer waits for an instance, past its timeout", %{opts: opts} do
    source = """
    export const init = (ctx) => ctx.setTimer("due", {after: 100});
    export const onTimer = (name, ctx) => { ctx.state.rang = true };
    """

    invoice = {opts[:platform], "invoice"}
    {:ok, _} = Agent.start([name: "invoice", source: source, durable: true, timeout: 200] ++ opts)
    :ok = Agent.suspend(invoice)
    tool = take_the_instance(opts)

    :ok = Agent.resume(invoice)
    refute_receive {:caxton, _}, 600
    send(tool, :done)

    eventually(fn -> state!(invoice) == %{"rang" => true} end)
  end

  test "the turn of an agent that is not durable is overloaded at its timeout", %{opts: opts} do
    # Compiling within the agent's own 50 ms would fail on a busy machine.
    {:ok, module} = Caxton.compile(@adder)
    {:ok, _} = Agent.start([name: "plain", module: module, timeout: 50] ++ opts)
    take_the_instance(opts)

    assert {:ok, %{content: %{"error" => "overloaded"}}} =
             Agent.ask({opts[:platform], "plain"}, content: 1)
  end

  test "no stored message is lost when a restart wakes more agents than the node's pool holds", %{
    tmp_dir: folder
  } do
    code = """
    alias Caxton.Agent
    Application.put_env(:caxton_ex, :pool_size, 8)
    {:ok, _} = Caxton.Runtime.start_link()
    store = {Caxton.Stores.SQLite, path: #{inspect(Path.join(folder, "many.db"))}}
    opts = [store: store, tools: [slow: fn _ -> Process.sleep(200) && 1 end]]
    {:ok, platform} = Caxton.Platform.start_link(opts)
    source = "export const onMessage = async (msg, ctx) => ctx.state.n = await ctx.tools.call('slow')"

    for n <- 1..80 do
      {:ok, _} = Agent.start(name: "\#{n}", source: source, durable: true, tools: [:slow], timeout: 1_500)
      :ok = Agent.suspend("\#{n}")
      :ok = Agent.send("\#{n}", performative: :inform, content: n)
    end

    Supervisor.stop(platform)
    {:ok, _} = Caxton.Platform.start_link(opts)
    totals = fn -> for n <- 1..80, {:ok, info} = Agent.info("\#{n}"), do: {info.turns, info.state} end

    Enum.find(1..600, fn _ -> Process.sleep(100) && Enum.all?(totals.(), &match?({1, _}, &1)) end)
    IO.puts("handled \#{Enum.count(totals.(), &(&1 == {1, %{"n" => 1}}))}")
    """

    assert other_node(code) =~ "handled 80"
  end

  test "a turn that keeps its globals runs once, although the node's pool is full", %{
    tmp_dir: folder
  } do
    code = """
    alias Caxton.Agent
    Application.put_env(:caxton_ex, :pool_size, 2)
    {:ok, _} = Caxton.Runtime.start_link()
    test = self()
    store = {Caxton.Stores.SQLite, path: #{inspect(Path.join(folder, "kept.db"))}}
    hold = fn _ -> send(test, {:held, self()}); receive do: (:go -> 1) end
    note = fn mark -> send(test, {:noted, mark}); 1 end
    {:ok, _} = Caxton.Platform.start_link(store: store, tools: [note: note])

    source = ~S|
      let turns = 0;
      export async function onMessage(msg, ctx) {
        await ctx.tools.call("note", msg.content);
        return ++turns;
      }|

    for name <- ~w(a b c d) do
      {:ok, _} = Agent.start(name: name, source: source, durable: true, globals: :keep, tools: [:note])
    end

    # This call holds one of the two slots to the end, so every turn fills the pool.
    {:ok, holder} = Caxton.compile("export default (_, ctx) => ctx.tools.call('hold')")
    spawn(fn -> Caxton.run(holder, nil, tools: [hold: hold], timeout: :infinity) end)
    receive do: ({:held, _tool} -> :ok)

    marks = for n <- 1..3, name <- ~w(a b c d), do: [name, n]
    for [name, _n] = mark <- marks, do: :ok = Agent.send(name, content: mark)

    replies =
      for _ <- marks do
        receive do
          {:caxton, reply} -> reply.content
        after
          20_000 -> raise "a message got no reply"
        end
      end

    {:messages, messages} = Process.info(self(), :messages)
    noted = for {:noted, mark} <- messages, do: mark
    IO.inspect(Enum.frequencies(replies), label: "replies")
    IO.inspect(Enum.sort(noted) == Enum.sort(marks), label: "each tool call once")
    """

    output = other_node(code)
    assert output =~ "replies: %{1 => 4, 2 => 4, 3 => 4}"
    assert output =~ "each tool call once: true"
  end
end

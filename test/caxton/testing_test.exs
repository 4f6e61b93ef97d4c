defmodule Caxton.TestingTest do
  use Caxton.Case, async: true

  import Caxton.Testing

  doctest Caxton.Testing

  test "gives a turn's state and effects, with stand-ins for the world" do
    source = """
    export async function onMessage(msg, ctx) {
      const [stock] = await ctx.find("stock");
      const { content } = await ctx.ask(stock, { content: await ctx.tools.call("sku") });
      console.log(msg.sender);
      ctx.state = { content, at: Date.now() };
      ctx.subscribe("news"); ctx.publish("stock", content); ctx.setTimer("later", { after: 50 }); ctx.stop();
    }
    """

    world = [
      tools: [sku: fn _ -> "A" end],
      find: fn "stock" -> ["depot"] end,
      ask: &{:inform, [&1.receiver, &1.content]},
      now: 1_000
    ]

    agent = start!([source: source] ++ world) |> advance(500) |> turn(sender: "ui")

    assert %{
             state: %{"content" => ["depot", "A"], "at" => 1_500},
             subscriptions: ["news"],
             timers: %{"later" => 50},
             logs: ["ui"],
             stopped?: true
           } = agent

    assert assert_message(agent, topic: "stock").content == ["depot", "A"]
  end

  test "a stop runs shutdown once, and then the agent takes no turn" do
    agent =
      start!(
        source: """
        export const init = (ctx) => ctx.setTimer("t", { after: 100 });
        export const onMessage = (msg, ctx) => ctx.stop() ?? "bye";
        export const shutdown = (ctx) => ctx.stop() ?? ctx.send(["audit", "audit"], { content: "gone" });
        """
      )

    for {stopped, said} <- [{turn(agent, []), ~w(bye gone)}, {stop(agent), ~w(gone)}] do
      assert {stopped.stopped?, Enum.map(stopped.messages, & &1.content)} == {true, said}
      assert stop(stopped).messages == []
      assert advance(stopped, 1_000).timers == %{"t" => 100}
      assert %{reason: :noproc} = assert_raise(DeliveryError, fn -> turn(stopped, []) end)
    end
  end

  test "one whose init stops it has started, even if its shutdown fails" do
    source = "export const init = (ctx) => ctx.stop(); export function shutdown() { throw 1 }"
    assert %{stopped?: true, error: %{kind: :js_error}} = start!(source: source)
  end

  test "assert_message says what there was instead" do
    agent = turn(start!(source: "export function onMessage() { throw new Error('oops') }"), [])

    error =
      assert_raise ExUnit.AssertionError, fn -> assert_message(agent, performative: :inform) end

    assert error.message =~ "failure from agent" and
             error.message =~ "The turn failed: Error: oops"
  end

  test "assert_message also waits for a real platform" do
    Agent.send(agent!("export const onMessage = () => 1"), [])
    assert assert_message(performative: :inform).content == 1
    assert_raise ExUnit.AssertionError, fn -> assert_message([content: 2], 0) end
  end
end

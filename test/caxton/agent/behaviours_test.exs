defmodule Caxton.Agent.BehavioursTest do
  use Caxton.Case, async: true

  import Caxton.Testing

  @prelude """
  import { behaviour, cyclic, emit, fsm, oneShot, parallel, receive, sequential, ticker, waker } from "caxton";
  const note = (text) => (ctx) => void (ctx.state.notes ??= []).push(text);
  """

  defp behaving(behaviours),
    do: start!(source: "#{@prelude} export const behaviours = #{behaviours}")

  defp notes(agent), do: agent.state["notes"] || []

  test "one-shots, wakers and tickers run in their time, between their hooks" do
    agent =
      behaving(
        ~s|[oneShot(note("shot"), {onStart: note("start"), onEnd: note("end")}), waker(250, note("wake")), ticker(100, note("tick"))]|
      )

    assert notes(agent) == ~w(start shot end)
    assert agent |> advance(350) |> notes() == ~w(start shot end tick tick wake tick)
    assert map_size(advance(agent, 350).timers) == 1
  end

  test "a message goes to the first cyclic behaviour that it fits, and else is not understood" do
    agent =
      behaving(
        ~s|[cyclic({content: 1}, () => "one"), cyclic({performative: "request"}, (m, ctx, self) => self.data.n = (self.data.n ?? 0) + 1)]|
      )

    assert_message(turn(agent, content: 1), content: "one")
    assert_message(agent |> turn(content: 2) |> turn(content: 2), content: 2)
    assert_message(turn(agent, performative: :cfp), performative: :not_understood)
  end

  test "a sequence waits for each step, and its progress rolls back with a failed turn" do
    agent =
      behaving(
        ~s|[sequential([oneShot(note("a")), receive({}, (m) => { if (m.content) throw 1 }), waker(10, note("b"))], {onEnd: note("end")})]|
      )

    failed = turn(agent, content: true)
    assert {failed.error.kind, failed.state} == {:js_error, agent.state}
    assert failed |> advance(99) |> notes() == ["a"]
    assert failed |> turn(content: false) |> advance(10) |> notes() == ~w(a b end)
  end

  test "a parallel ends with all of its children, or with any, and then stops the rest" do
    children = ~s|[waker(10, note("quick")), waker(20, note("slow"))]|

    assert ~s|[parallel(#{children}, {onEnd: note("end")})]|
           |> behaving()
           |> advance(50)
           |> notes() ==
             ~w(quick slow end)

    agent =
      ~s|[parallel(#{children}, {until: "any", onEnd: note("end")})]| |> behaving() |> advance(10)

    assert {notes(agent), agent.timers} == {~w(quick end), %{}}
  end

  test "a state machine follows its results, and can loop" do
    agent =
      behaving("""
      { order: fsm({
        initial: "waiting",
        states: { waiting: receive({}, (m) => m.content, {timeout: 1000}), remind: oneShot(note("remind")), ship: oneShot(note("ship")) },
        transitions: { waiting: {paid: "ship", timeout: "remind", default: "waiting"}, remind: "waiting" },
      }, {onEnd: note("end")}) }
      """)

    assert agent
           |> advance(2_500)
           |> turn(content: "hm")
           |> turn(content: "paid")
           |> advance(9_000)
           |> notes() ==
             ~w(remind remind ship end)

    assert_raise RuntimeError, ~r/no state "b"/, fn ->
      behaving(~s|[fsm({initial: "b", states: {}})]|)
    end
  end

  test "a behaviour can be blocked, restarted and reset, by path" do
    agent =
      behaving(
        ~s|{ top: parallel({ clock: ticker(10, note("tick")) }), hello: oneShot(note("hello")), control: cyclic({}, ({content: [path, verb, ...args]}) => behaviour(path)[verb](...args)) }|
      )

    blocked = agent |> turn(content: ["top", "block"]) |> advance(95)
    assert notes(blocked) == ["hello"]

    assert blocked |> turn(content: ["top", "restart"]) |> advance(5) |> notes() ==
             ~w(hello tick tick)

    assert agent |> turn(content: ["top/clock", "block", 35]) |> advance(39) |> notes() ==
             ~w(hello tick)

    assert agent |> turn(content: ["hello", "reset"]) |> notes() == ~w(hello hello)
    assert turn(agent, content: ["top/clock", "done"]).timers == %{}
  end

  test "an event reaches every behaviour that waits for it, in the same turn" do
    agent =
      behaving(
        ~s|[cyclic({}, (m) => emit("paid", m.content)), cyclic({event: "paid"}, (n, ctx) => note(n)(ctx)), receive({event: "paid"}, (n, ctx) => note("first")(ctx))]|
      )

    assert agent |> turn(content: 5) |> turn(content: 6) |> notes() == [5, "first", 6]
  end

  test "a waker whose turn fails is tried again" do
    agent =
      start!(
        source:
          "#{@prelude} export const onMessage = (m, ctx) => ctx.state.ready = true, behaviours = [waker(10, (ctx) => { if (!ctx.state.ready) throw 1; note('woke')(ctx) })]"
      )

    assert agent |> advance(10) |> turn([]) |> advance(5_000) |> notes() == ["woke"]
  end

  test "on a platform, progress outlives a reload, and new behaviours start" do
    me = register!()

    steps =
      ~s|job: sequential([receive({}, () => {}), receive({}, (m, ctx) => ctx.reply("inform", "second"))])|

    agent = agent!("#{@prelude} export const behaviours = {#{steps}, old: ticker(1, () => {})}")
    :ok = Agent.send(agent, [])
    eventually(fn -> state!(agent)["$behaviours"]["children"]["job"]["children"]["1"] end)

    :ok =
      Agent.reload(agent,
        source:
          "#{@prelude} export const behaviours = {#{steps}, fresh: waker(1, (ctx) => ctx.send('#{me}'))}"
      )

    assert content!(agent) == "second"
    assert_receive {:caxton, %{sender: ^agent}}
    eventually(fn -> elem(Agent.info(agent), 1).timers == [] end)
  end

  test "progress outlives a new state, and a ticker follows its code through reloads" do
    code =
      &"#{@prelude} export const migrate = ({notes}) => ({notes}); export const behaviours = {once: oneShot(note('once')), #{&1}}"

    name = agent!(code.("tick: ticker(3_600_000, note('slow'))"))
    :ok = Agent.reload(name, source: code.("tick: ticker(5, note('quick'))"))
    eventually(fn -> "quick" in state!(name)["notes"] end)

    :ok = Agent.reload(name, source: code.(""))
    eventually(fn -> match?({:ok, %{timers: []}}, Agent.info(name)) end)
    :ok = Agent.reload(name, source: code.("tick: ticker(5, note('again'))"))
    eventually(fn -> "again" in state!(name)["notes"] end)
    assert Enum.count(state!(name)["notes"], &(&1 == "once")) == 1
  end

  test "a behaviour that could never work is refused at the start" do
    for {behaviour, cause} <- [
          {"receive({})", ~r/must be a function/},
          {"parallel([oneShot(note(1))], {until: 2})", ~r/until/}
        ],
        do: assert_raise(RuntimeError, cause, fn -> behaving("[#{behaviour}]") end)
  end
end

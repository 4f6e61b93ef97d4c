defmodule Caxton.Agent.SchedulesTest do
  use ExUnit.Case, async: true

  import Caxton.Testing

  @source """
  export const onMessage = (msg, ctx) => ctx.setTimer("t", msg.content);
  export const onTimer = (name, ctx) => void (ctx.state.rings ??= []).push(new Date().toISOString().slice(5, 16));
  """

  defp rings(times, from, hours) do
    agent = turn(start!(source: @source, now: from), content: times)
    agent.error || advance(agent, hours * 3_600_000).state["rings"]
  end

  test "a timer rings at a time, and at once if that has passed" do
    from = ~U[2026-01-01 00:00:00Z]
    assert rings(%{at: "2026-01-01T03:00:00+01:00"}, from, 9) == ["01-01T02:00"]
    assert rings(%{at: 5}, from, 9) == ["01-01T00:00"]
  end

  test "a cron schedule keeps to its zone when the clocks change" do
    paris = &%{cron: &1, timeZone: "Europe/Paris"}

    assert rings(paris.("30 2 * * *"), ~U[2026-03-28 00:00:00Z], 72) ==
             ["03-28T01:30", "03-29T01:30", "03-30T00:30"]

    assert rings(paris.("30 2 * * *"), ~U[2026-10-24 00:00:00Z], 72) ==
             ["10-24T00:30", "10-25T00:30", "10-26T01:30"]

    assert rings(paris.("30 * * * *"), ~U[2026-10-25 00:00:00Z], 3) ==
             ["10-25T00:30", "10-25T01:30", "10-25T02:30"]

    assert rings(%{cron: "0 9 * * MON"}, ~U[2026-01-01 00:00:00Z], 200) == ["01-05T09:00"]
  end

  test "a wrong schedule fails its turn, and says why" do
    for {times, words} <- [
          {%{cron: "* * *"}, "five fields"},
          {%{cron: "61 * * * *"}, "not valid"},
          {%{cron: "0 0 30 2 *"}, "does not ring"},
          {%{cron: "* * * * *", timeZone: "Mars"}, "time zone"},
          {%{cron: "* * * * *", after: 1}, "expected"},
          {%{at: "soon"}, "expected"}
        ],
        do: assert(rings(times, 0, 1).message =~ words)
  end

  describe "early mail" do
    @sequence """
    import { receive, sequential } from "caxton";
    const note = (msg, ctx) => { (ctx.state.seen ??= []).push(msg.content); ctx.reply("inform", msg.content) };
    export const behaviours = { order: sequential([
      receive({ performative: "request" }, note),
      receive({ performative: "propose" }, note, { early: true }),
    ]) };
    """

    test "waits for a later receive, which answers its sender" do
      agent =
        turn(start!(source: @sequence),
          performative: :propose,
          content: 2,
          sender: "b",
          reply_with: "x"
        )

      assert agent.messages == []
      agent = turn(agent, performative: :request, content: 1, sender: "a")
      assert agent.state["seen"] == [1, 2]

      assert [%{receiver: "a", content: 1}, %{receiver: "b", content: 2, in_reply_to: "x"}] =
               agent.messages
    end

    test "is not understood past its bound, or if nobody wants it" do
      agent =
        Enum.reduce(
          1..100,
          start!(source: @sequence),
          &turn(&2, performative: :propose, content: &1)
        )

      assert agent.messages == []

      for performative <- [:propose, :cfp],
          do:
            assert_message(turn(agent, performative: performative), performative: :not_understood)
    end
  end
end

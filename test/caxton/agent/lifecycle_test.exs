defmodule Caxton.Agent.LifecycleTest do
  use Caxton.Case, async: true

  defp version(n, more \\ ""),
    do:
      "#{more}; export function onMessage(m, ctx) { ctx.state.n = (ctx.state.n ?? 0) + 1; return [#{n}, ctx.state.n] }"

  describe "stop" do
    test "drains the mailbox, refuses new mail, and then runs shutdown" do
      me = register!()

      agent =
        agent!(
          version(1, "export const shutdown = (ctx) => ctx.send('#{me}', {content: ctx.state})")
        )

      :ok = Agent.suspend(agent)
      for _ <- 1..100, do: :ok = Agent.send(agent, performative: :inform)
      assert Agent.stop(agent) == :ok
      assert_received {:caxton, %{content: %{"n" => 100}}}
    end

    test "reports each message that it gives up" do
      for opts <- [[drain: false, timeout: 50], [timeout: 50]] do
        agent =
          agent!("export function onMessage() { for (;;); }", timeout: :infinity, fuel: :infinity)

        for n <- 1..3, do: :ok = Agent.send(agent, reply_with: "r#{n}")
        assert {:ok, %{status: :running}} = Agent.info(agent)
        assert Agent.stop(agent, opts) == :ok

        for n <- 1..3,
            token = "r#{n}",
            do:
              assert_received(
                {:caxton, %{sender: "ams", in_reply_to: ^token, content: %{"error" => "noproc"}}}
              )
      end
    end

    test "by the guest itself, or by a supervisor, runs shutdown too, and is not undone" do
      me = register!()

      source =
        "export const onMessage = (m, ctx) => ctx.stop() ?? 'bye'; export const shutdown = (ctx) => ctx.send('#{me}')"

      [quitter, child] = [agent!(source), agent!(source)]
      assert content!(quitter) == "bye"
      stop_supervised!(child)

      for name <- [quitter, child] do
        assert_receive {:caxton, %{sender: ^name}}
        eventually(fn -> name not in Agent.list() end)
      end
    end

    test "takes a registered process's name, and leaves the process" do
      name = register!()
      assert {:ok, %{kind: :process}} = Agent.info(name)
      assert Agent.stop(name) == :ok
      assert {:error, %{reason: :unknown_receiver}} = Agent.send(name, [])
    end
  end

  describe "reload" do
    test "loses no message, and keeps the state" do
      agent = agent!(version(0))
      sender = Task.async(fn -> for _ <- 1..2_000, do: content!(agent) end)
      for n <- 1..20, do: assert(Agent.reload(agent, source: version(n)) == :ok)

      {versions, counts} =
        sender |> Task.await(30_000) |> Enum.map(&List.to_tuple/1) |> Enum.unzip()

      assert counts == Enum.to_list(1..2_000) and versions == Enum.sort(versions)
      assert content!(agent) == [20, 2_001]
    end

    test "migrates the state and the capabilities, and does not run init" do
      agent =
        agent!(version(1, "export const capabilities = ['old']"),
          state: %{count: 7},
          capabilities: ["given"]
        )

      more =
        "export const capabilities = ['new'], init = (ctx) => ctx.state.n = 0, migrate = async ({count}) => ({n: count})"

      assert Agent.reload(agent, source: version(2, more)) == :ok
      assert content!(agent) == [2, 8]
      assert {:ok, %{capabilities: ["given", "new"]}} = Agent.info(agent)
    end

    test "leaves the old code running if the new fails to compile or to migrate" do
      agent = agent!(version(1))
      assert {:error, %Caxton.CompileError{}} = Agent.reload(agent, source: "export {")

      assert {:error, %RuntimeError{kind: :js_error}} =
               Agent.reload(agent,
                 source: version(2, "export function migrate(s) { s.n = 9; throw 1 }")
               )

      assert content!(agent) == [1, 1]
    end
  end

  describe "a canary" do
    test "gets its share until it is promoted or rolled back" do
      agent = agent!(version(1))
      versions = fn -> Enum.frequencies(for _ <- 1..20, do: hd(content!(agent))) end
      assert Agent.promote(agent) == {:error, :no_canary}

      for {verdict, winner} <- [{&Agent.roll_back/1, 1}, {&Agent.promote/1, 2}] do
        assert Agent.reload(agent, source: version(2), canary: [share: 0.25]) == :ok
        assert versions.() == %{1 => 15, 2 => 5}
        assert {:ok, %{canary: %{turns: 5, failures: 0}}} = Agent.info(agent)
        assert verdict.(agent) == :ok
        assert versions.() == %{winner => 20}
      end
    end

    test "is rolled back above its error rate, and cannot migrate" do
      listen()
      agent = agent!(version(1))

      assert {:error, %{message: "a canary shares" <> _}} =
               Agent.reload(agent,
                 source: version(2, "export const migrate = (s) => s"),
                 canary: []
               )

      :ok =
        Agent.reload(agent,
          source: "export function onMessage() { throw 1 }",
          canary: [share: 0.5, max_error_rate: 0.2, window: 10]
        )

      assert Enum.frequencies(for _ <- 1..20, do: elem(Agent.ask(agent, []), 1).performative) ==
               %{
                 failure: 3,
                 inform: 17
               }

      assert_received {:event, [:caxton, :agent, :canary_rolled_back], _, %{agent: ^agent}}
    end
  end

  describe "timers" do
    test "ring once or again and again, until cancelled" do
      me = register!()

      agent =
        agent!("""
        export function init(ctx) {
          ctx.setTimer("once", {after: 1}); ctx.setTimer("tick", {every: 2}); ctx.setTimer("never", {after: 1}); ctx.cancelTimer("never");
        }
        export function onTimer(name, ctx) {
          ctx.send("#{me}", {content: name});
          if (name === "tick" && (ctx.state.n = (ctx.state.n ?? 0) + 1) === 3) ctx.cancelTimer(name);
        }
        """)

      assert Enum.map(1..4, fn _ -> elem(Agent.receive(), 1).content end) ==
               ~w(once tick tick tick)

      assert {:ok, %{timers: []}} = Agent.info(agent)
    end

    test "wait while the agent is suspended, and then ring once" do
      agent =
        agent!(
          "export const onMessage = (m, ctx) => ctx.setTimer('t', {after: 20}) ?? 1, onTimer = (_, ctx) => ctx.send('#{register!()}')"
        )

      content!(agent)
      :ok = Agent.suspend(agent)
      {:ok, %{timers: timers}} = Agent.info(agent)
      if timers != [], do: refute_receive({:caxton, _}, 60)
      :ok = Agent.resume(agent)
      assert_receive {:caxton, %{sender: ^agent}}
    end
  end
end

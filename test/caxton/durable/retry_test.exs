defmodule Caxton.Durable.RetryTest do
  use Caxton.Case, async: true

  import ExUnit.CaptureLog

  alias Caxton.FlakyStore

  @moduletag :tmp_dir

  # A job is a message's content or a timer's name. The test plays the bank, and decides each attempt.
  @billing """
  async function charge(job, ctx) {
    const verdict = await ctx.tools.call("bank", [job, ctx.attempt]);
    (ctx.state.paid ??= []).push(job);
    if (verdict === "busy") throw new Error("the bank is busy");
    if (verdict === "stolen") throw Object.assign(new Error("stolen card"), { retry: false });
    return ctx.attempt;
  }
  export const onTimer = charge;
  export function onMessage({ content }, ctx) {
    if (content?.timer) return ctx.setTimer(...content.timer), "set";
    return charge(content, ctx);
  }
  """

  @quick [attempts: 3, backoff: {1, 5}]
  @slow [attempts: 3, backoff: {600, 600}]
  @endless [attempts: 3, backoff: {3_600_000, 3_600_000}]

  setup %{tmp_dir: folder} do
    test = self()
    switch = FlakyStore.switch()

    bank = fn [job, attempt], context ->
      send(test, {:attempt, job, attempt, %{pid: self(), key: context.idempotency_key}})
      receive do: (verdict -> verdict)
    end

    store = {FlakyStore, path: Path.join(folder, "agents.db"), switch: switch}
    opts = [store: store, tools: [bank: bank]]
    %{platform: platform!(opts), opts: opts, switch: switch}
  end

  defp options(context, opts) do
    defaults = [name: "billing", source: @billing, tools: [:bank], timeout: 30_000]
    Keyword.merge([platform: context.platform, durable: true] ++ defaults, opts)
  end

  defp start!(context, opts) do
    opts = options(context, opts)
    {:ok, _pid} = Agent.start(opts)
    {context.platform, opts[:name]}
  end

  defp restart!(%{platform: platform, opts: opts}) do
    stop_supervised!(platform)
    start_supervised!({Caxton.Platform, [name: platform] ++ opts})
  end

  defp tell(agent, content), do: :ok = Agent.send(agent, performative: :inform, content: content)

  defp ask_later(agent, content) do
    Task.async(fn -> Agent.ask(agent, [content: content], timeout: 15_000) end)
  end

  # Checks that the next attempt is this one, decides it, and returns the tool's idempotency key.
  defp decide(job, attempt, verdict) do
    assert_receive {:attempt, next_job, next_attempt, call}
    assert {next_job, next_attempt} == {job, attempt}
    send(call.pid, verdict)
    call.key
  end

  defp info!(agent) do
    {:ok, info} = Agent.info(agent)
    info
  end

  defp await_failures(agent, count), do: eventually(fn -> info!(agent).failures == count end)

  defp await_paid(agent, jobs),
    do: eventually(fn -> match?(%{"paid" => ^jobs}, state!(agent)) end)

  defp await_dead_letter(agent) do
    eventually(fn -> info!(agent).dead_letters == 1 end)
    {:ok, [letter]} = Agent.dead_letters(agent)
    letter
  end

  describe "a message" do
    test "is tried once without the option", context do
      agent = start!(context, [])
      tell(agent, "a")
      tell(agent, "b")
      decide("a", 1, "busy")
      decide("b", 1, "ok")
      assert %{attempts: 1, message: %Message{content: "a"}} = await_dead_letter(agent)
    end

    test "keeps its place and its tools' keys, and only its good attempt counts", context do
      agent = start!(context, retry: @quick)
      for job <- ["a", "b"], do: tell(agent, job)

      key = decide("a", 1, "busy")
      assert decide("a", 2, {:error, "503"}) == key
      assert decide("a", 3, "ok") == key
      assert decide("b", 1, "ok") != key
      await_paid(agent, ["a", "b"])
      assert Agent.dead_letters(agent) == {:ok, []}
    end

    test "is answered once, after its last attempt", context do
      agent = start!(context, retry: @quick)
      :ok = Agent.send(agent, content: "a")
      for attempt <- 1..2, do: decide("a", attempt, "busy")
      assert_receive {:attempt, "a", 3, call}
      refute_received {:caxton, _reply}

      send(call.pid, "busy")
      assert_receive {:caxton, %Message{performative: :failure, content: failure}}
      assert failure["message"] =~ "the bank is busy"
      assert %{attempts: 3, error: %RuntimeError{kind: :js_error}} = await_dead_letter(agent)
      refute_received {:caxton, _reply}
    end

    test "from another durable agent is handled once", context do
      agent = start!(context, retry: @quick)

      source = """
      export function onMessage(msg, ctx) {
        for (const content of msg.content) ctx.send("billing", { performative: "inform", content });
      }
      """

      tell(start!(context, name: "shop", source: source), ["a", "b"])
      decide("a", 1, "busy")
      decide("a", 2, "ok")
      decide("b", 1, "ok")
      await_paid(agent, ["a", "b"])
    end

    test "is not tried again after an error whose retry is false", context do
      agent = start!(context, retry: @quick)
      tell(agent, "a")
      decide("a", 1, "busy")
      decide("a", 2, "stolen")
      assert %{attempts: 2, error: %RuntimeError{retry?: false}} = await_dead_letter(agent)
    end

    test "is tried again after it has run out of time or fuel", context do
      source = "export function onMessage(msg, ctx) { while (ctx.attempt < 3); return 'done' }"

      for {name, caps} <- [time: [timeout: 200, fuel: :infinity], fuel: [fuel: 2_000_000]] do
        agent = start!(context, [name: "#{name}", source: source, retry: @quick] ++ caps)
        assert content!(agent, nil, timeout: 15_000) == "done"
        assert info!(agent).failures == 2
      end
    end

    test "waits longer after each failure, and each failure is logged", context do
      agent = start!(context, name: unique(), retry: [attempts: 4, backoff: {40, 1_000}])

      log =
        capture_log(fn ->
          tell(agent, "a")
          assert_receive {:attempt, "a", 1, first}

          Enum.reduce([{2, 30}, {3, 60}, {4, 120}], first, fn {attempt, at_least}, call ->
            failed_at = System.monotonic_time(:millisecond)
            send(call.pid, "busy")
            assert_receive {:attempt, "a", ^attempt, next}
            assert System.monotonic_time(:millisecond) - failed_at >= at_least
            next
          end)
          |> then(&send(&1.pid, "ok"))
        end)

      {_platform, name} = agent
      for attempt <- 1..3, do: assert(log =~ ~r/#{name}.*attempt #{attempt} of 4 failed/)
    end

    test "uses up no attempt while every instance is taken", context do
      runtime = unique_atom("runtime")
      start_supervised!({Caxton.Runtime, name: runtime, max_instances: 1})
      source = "export const onMessage = (msg, ctx) => ctx.state.attempt = ctx.attempt"
      agent = start!(context, source: source, runtime: runtime, timeout: 200, retry: @quick)

      tell(start!(context, name: "hog", runtime: runtime), "hog")
      assert_receive {:attempt, "hog", 1, hog}
      tell(agent, "a")
      assert {:error, %{reason: :timeout}} = Agent.ask(agent, [content: "b"], timeout: 800)

      send(hog.pid, "ok")
      assert content!(agent) == 1
      assert %{failures: 0, dead_letters: 0} = info!(agent)
    end
  end

  describe "an ask" do
    test "gets the reply of the attempt that succeeds", context do
      asker = ask_later(start!(context, retry: @quick), "a")
      key = decide("a", 1, "busy")
      assert decide("a", 2, "ok") == key
      assert {:ok, %Message{performative: :inform, content: 2}} = Task.await(asker, 15_000)
    end

    test "that times out says that the outcome is unknown, and is still tried", context do
      source = """
      export function onMessage(msg, ctx) {
        if (ctx.attempt < 2) throw new Error("not yet");
        ctx.state.paid = [msg.content];
      }
      """

      agent = start!(context, source: source, retry: @slow)

      assert {:error, %DeliveryError{reason: :timeout, outcome: :unknown}} =
               Agent.ask(agent, [content: "a"], timeout: 50)

      await_failures(agent, 1)
      restart!(context)
      await_paid(agent, ["a"])
    end
  end

  describe "a timer" do
    test "is tried again before later mail, with the same keys", context do
      agent = start!(context, retry: @quick)
      content!(agent, %{timer: ["due", %{after: 1}]})
      assert_receive {:attempt, "due", 1, call}
      tell(agent, "a")
      send(call.pid, "busy")

      assert decide("due", 2, "ok") == call.key
      decide("a", 1, "ok")
      await_paid(agent, ["due", "a"])
      assert info!(agent).timers == []
    end

    test "that repeats counts each ring's attempts apart, and outlives a failure", context do
      agent = start!(context, retry: @quick)
      content!(agent, %{timer: ["tick", %{every: 20}]})

      assert [key] = Enum.uniq(for attempt <- 1..3, do: decide("tick", attempt, "busy"))
      assert decide("tick", 1, "busy") != key
      decide("tick", 2, "ok")
      assert_receive {:attempt, "tick", 1, _call}
      assert %{timer: "tick", message: nil, attempts: 3} = await_dead_letter(agent)
    end

    test "that new code cancels between two attempts holds up no mail", context do
      agent = start!(context, retry: @endless)
      content!(agent, %{timer: ["due", %{after: 1}]})
      decide("due", 1, "busy")
      await_failures(agent, 1)
      tell(agent, "a")

      migrate = "export const migrate = (state, ctx) => (ctx.cancelTimer('due'), state)"
      :ok = Agent.reload(agent, source: @billing <> migrate)
      decide("a", 1, "ok")
      await_paid(agent, ["a"])

      restart!(context)
      tell(agent, "b")
      decide("b", 1, "ok")
    end
  end

  describe "during a backoff" do
    for kind <- [:send, :ask, :timer] do
      test "a restart keeps the count, the place and the keys (#{kind})", context do
        agent = start!(context, retry: @slow)
        begin(unquote(kind), agent, "a")
        key = decide("a", 1, "busy")
        await_failures(agent, 1)
        tell(agent, "b")

        restart!(context)
        assert decide("a", 2, "busy") == key
        await_failures(agent, 1)
        restart!(context)
        assert decide("a", 3, "ok") == key
        decide("b", 1, "ok")
        await_paid(agent, ["a", "b"])
      end
    end

    test "a killed agent goes on where it was", context do
      start_supervised!({Agent, options(context, retry: @slow)})
      agent = {context.platform, "billing"}
      for job <- ["a", "b"], do: tell(agent, job)
      key = decide("a", 1, "busy")
      await_failures(agent, 1)

      Process.exit(info!(agent).pid, :kill)
      assert decide("a", 2, "ok") == key
      decide("b", 1, "ok")
      await_paid(agent, ["a", "b"])
    end

    test "a restart does not cut the wait short, and info answers", context do
      agent = start!(context, retry: @endless)
      for job <- ["a", "b"], do: tell(agent, job)
      decide("a", 1, "busy")
      await_failures(agent, 1)

      restart!(context)
      refute_receive {:attempt, _job, _attempt, _call}, 200
      assert %{status: :running, mailbox: 2, dead_letters: 0} = info!(agent)
    end

    test "a reload gives the next attempt the new code", context do
      agent = start!(context, retry: [attempts: 100, backoff: {20, 20}], source: failing())
      :ok = Agent.send(agent, content: "a")
      eventually(fn -> info!(agent).failures > 0 end)

      :ok = Agent.reload(agent, source: "export const onMessage = (msg, ctx) => ctx.attempt")
      assert_receive {:caxton, %Message{performative: :inform, content: attempt}}
      assert attempt > 1
    end

    test "a stop keeps the message and its count for the next start", context do
      agent = start!(context, retry: @slow)
      tell(agent, "a")
      key = decide("a", 1, "busy")
      await_failures(agent, 1)

      :ok = Agent.stop(agent, drain: false)
      assert Agent.dead_letters(agent) == {:ok, []}
      start!(context, retry: @slow)
      assert decide("a", 2, "ok") == key
    end

    test "a stop that drains ends at its timeout", context do
      agent = start!(context, retry: @endless)
      tell(agent, "a")
      decide("a", 1, "busy")

      assert Agent.stop(agent, timeout: 300) == :ok
      assert info!(start!(context, retry: @endless)).mailbox == 1
    end

    test "a suspended agent makes no attempt", context do
      agent = start!(context, retry: @quick)
      tell(agent, "a")
      assert_receive {:attempt, "a", 1, call}
      suspender = Task.async(fn -> Agent.suspend(agent) end)
      eventually(fn -> Process.info(suspender.pid, :status) == {:status, :waiting} end)
      send(call.pid, "busy")
      :ok = Task.await(suspender)

      refute_receive {:attempt, _job, _attempt, _call}, 100
      :ok = Agent.resume(agent)
      decide("a", 2, "ok")
    end
  end

  for mode <- [:down, :lose_answers] do
    test "a failure that the store cannot record counts once (#{mode})", context do
      agent = start!(context, retry: @quick)
      tell(agent, "a")

      for attempt <- 1..3 do
        assert_receive {:attempt, "a", ^attempt, call}
        FlakyStore.set(context.switch, unquote(mode))
        send(call.pid, "busy")
        refute_receive {:attempt, _job, _attempt, _call}, 100
        FlakyStore.set(context.switch, :up)
      end

      assert %{attempts: 3} = await_dead_letter(agent)
    end
  end

  test "a wrong option says what is wrong", context do
    for {opts, text} <- [
          {[retry: [attempts: 0]], ":attempts"},
          {[retry: [atempts: 3]], ":attempts"},
          {[retry: [backoff: 1_000]], ":backoff"},
          {[retry: [backoff: {2_000, 1_000}]], ":backoff"},
          {[retry: [backoff: {-1, 1_000}]], ":backoff"},
          {[retry: true], ":retry"},
          {[retry: [attempts: 2], durable: false], "needs durable: true"}
        ] do
      error = assert_raise ArgumentError, fn -> Agent.start(options(context, opts)) end
      assert error.message =~ text
    end
  end

  defp begin(:send, agent, job), do: tell(agent, job)
  defp begin(:timer, agent, job), do: content!(agent, %{timer: [job, %{after: 1}]})
  defp begin(:ask, agent, job), do: spawn(fn -> Agent.ask(agent, content: job) end)

  defp failing, do: "export function onMessage() { throw new Error('a bug') }"
end

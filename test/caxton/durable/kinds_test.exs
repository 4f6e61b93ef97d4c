defmodule Caxton.Durable.KindsTest do
  use Caxton.StoredCase, async: true

  alias Caxton.Agent.{Eviction, Kind}
  alias Caxton.Durable.{Keys, Reminders}
  alias Caxton.Store.Binaries

  @list "export const onMessage = (msg, ctx) => void (ctx.state.seen ??= []).push(msg.content)"
  @alarm """
  export const onMessage = ({content}, ctx) => (ctx.setTimer("ring", content.when), ctx.state.to = content.to);
  export const onTimer = (name, ctx) => ctx.send(ctx.state.to, {content: ctx.name});
  """

  defp kind!(platform, opts \\ []) do
    opts = Keyword.merge([name: "cart", source: adder(), idle: 20, platform: platform], opts)
    start_supervised!({Kind, opts}, id: opts[:name])
  end

  defp asleep!(agent),
    do: eventually(fn -> match?({:ok, %{status: :asleep}}, Agent.info(agent)) end)

  defp tell(agent, content), do: Agent.send(agent, performative: :inform, content: content)

  test "an agent starts on its first message, sleeps with no process, and wakes", %{platform: p} do
    kind!(p, source: "export const init = (ctx) => { ctx.state.n = 100 };" <> adder())
    assert {:error, %DeliveryError{reason: :unknown_receiver}} = Agent.info({p, "cart/1"})
    assert content!({p, "cart/1"}, 1) == 101
    asleep!({p, "cart/1"})

    assert {:ok, %{state: %{"n" => 101}, pid: nil}} = Agent.info({p, "cart/1"})
    assert Agent.list(platform: p) == []
    assert Binaries.list_all(p, Keys.awake()) == {:ok, []}
    assert content!({p, "cart/1"}, 1) == 102
    assert Kind.list({p, "cart"}) == {:ok, {["cart/1"], nil}}

    for name <- ["cart", "cart/", "other/1", "cart/\n"],
        do: assert({:error, %{reason: :unknown_receiver}} = tell({p, name}, 1))
  end

  test "mail that races with sleep is neither lost, doubled nor reordered", %{platform: p} do
    kind!(p, source: @list <> ";export const init = (ctx) => { ctx.state.seen = [] }", idle: 1)

    in_parallel(1..8, fn sender ->
      for n <- 1..120 do
        assert tell({p, "cart/#{rem(sender, 4)}"}, [sender, n]) == :ok
        Process.sleep(:rand.uniform(9) - 1)
      end
    end)

    for id <- 0..3 do
      asleep!({p, "cart/#{id}"})
      by_sender = Enum.group_by(state!({p, "cart/#{id}"})["seen"], &hd/1, &List.last/1)
      assert Map.values(by_sender) == List.duplicate(Enum.to_list(1..120), 2)
    end
  end

  test "asks that race with sleep are each answered once", %{platform: p} do
    kind!(p, idle: 1)

    in_parallel(1..8, fn id ->
      for n <- 1..100 do
        assert content!({p, "cart/#{id}"}, 1) == n
        Process.sleep(:rand.uniform(4) - 1)
      end
    end)
  end

  test "a timer wakes its agent once, also across a restart", %{platform: p} = context do
    kind!(p, source: @alarm)
    me = register!(platform: p)
    content!({p, "cart/1"}, %{to: me, when: %{after: 300}})
    assert_receive {:caxton, %{content: "cart/1"}}, 10_000

    content!({p, "cart/2"}, %{to: me, when: %{at: System.os_time(:millisecond) + 700}})
    stop_supervised!("cart")
    restart_platform!(context)
    kind!(p, source: @alarm)
    assert_receive {:caxton, %{content: "cart/2"}}, 10_000
    asleep!({p, "cart/2"})
    refute_received {:caxton, _again}
    assert Binaries.list_all(p, Keys.due()) == {:ok, []}
  end

  test "due reminders are found among many later ones without reading those", context do
    %{platform: p, switch: switch} = context
    now = System.os_time(:millisecond)
    due = for n <- 1..700, do: Keys.due(now - n * 1_000, 1, "due/#{n}")
    later = for n <- 1..100_000, do: Keys.due(now + n * 1_000, 1, "later/#{n}")
    for keys <- Enum.chunk_every(due ++ later, 1_000), do: :ok = Reminders.put(p, keys)

    search = fn ->
      assert {:ok, found} = Reminders.due(p, now, fn _key -> true end)
      assert Enum.sort(found) == Enum.sort(due)
    end

    assert FlakyStore.count(switch, search).calls < 190
  end

  test "a publish, and a durable agent's mail, wake their receivers", %{platform: p} do
    kind!(p, source: "export const init = (ctx) => ctx.subscribe('news');" <> adder())
    content!({p, "cart/1"}, 1)
    asleep!({p, "cart/1"})
    assert tell({p, {:topic, "news"}}, 10) == :ok
    await_state({p, "cart/1"}, %{"n" => 11})
    asleep!({p, "cart/1"})

    source = """
    export function onMessage(msg, ctx) {
      ctx.publish("news", 100);
      for (let n = 2; n < 50; n++) ctx.send(`cart/${n}`, {performative: "inform", content: n});
    }
    """

    tell(durable!(p, "sender", source: source), nil)
    await_state({p, "cart/1"}, %{"n" => 111})
    for n <- 2..49, do: await_state({p, "cart/#{n}"}, %{"n" => n})
  end

  test "new code migrates an agent once, whether it was awake or asleep", %{platform: p} do
    kind!(p, idle: 60_000)
    content!({p, "cart/1"}, 1)
    stop_supervised!("cart")
    assert {:error, %{reason: :unknown_receiver}} = tell({p, "cart/1"}, 1)

    kind!(p, source: "export const migrate = () => { throw new Error('no') };" <> adder())

    assert {:error, %{reason: :noproc, detail: "the agent cannot start: " <> _}} =
             tell({p, "cart/1"}, 5)

    stop_supervised!("cart")

    kind!(p, source: "export const migrate = ({n}) => ({n: n * 100});" <> adder())
    assert content!({p, "cart/1"}, 1) == 101
    asleep!({p, "cart/1"})
    assert content!({p, "cart/1"}, 1) == 102
  end

  test "max_agents counts those asleep, and erasing makes room", %{platform: p} do
    kind!(p, max_agents: 5)

    results =
      Task.await_many(for id <- 1..20, do: Task.async(fn -> tell({p, "cart/#{id}"}, 1) end))

    assert Enum.count(results, &(&1 == :ok)) == 5
    assert {:ok, {[first | _] = names, nil}} = Kind.list({p, "cart"})
    for name <- names, do: asleep!({p, name})

    assert {:error, %DeliveryError{reason: :quota_exceeded} = error} = tell({p, "cart/new"}, 1)
    assert Exception.message(error) =~ "max_agents"
    assert Agent.stop({p, first}, erase: true) == :ok
    assert content!({p, "cart/new"}, 1) == 1

    assert {:ok, {[_, _, _] = page, cursor}} = Kind.list({p, "cart"}, limit: 3)
    assert {:ok, {[_, _] = rest, nil}} = Kind.list({p, "cart"}, limit: 3, cursor: cursor)
    assert Enum.sort(page ++ rest) == Enum.sort(["cart/new" | tl(names)])
  end

  test "a guest wakes only its own tenant's agents, within its quota", %{platform: p} do
    {red, blue} = {unique("red"), unique("blue")}
    :ok = Caxton.Tenant.put(red, max_agents: 2)
    kind!(p, tenant: red, idle: 60_000)

    source =
      "export const onMessage = (m, ctx) => ctx.ask(m.content, {content: 1}).then((r) => r.content, (e) => e.code)"

    [own, other] = for tenant <- [red, blue], do: {p, agent!(source, platform: p, tenant: tenant)}

    assert content!(other, "cart/1") == "unknown_receiver"
    assert Kind.list({p, "cart"}) == {:ok, {[], nil}}
    assert content!(own, "cart/1") == 1
    assert content!(own, "cart/2") == "quota_exceeded"

    assert {:error, %{kind: :quota_exceeded}} =
             Agent.start(name: "cart/3", source: adder(), tenant: blue, platform: p)
  end

  test "an outage refuses mail in time, and loses none that was accepted", context do
    %{platform: p, switch: switch} = context
    kind!(p)
    content!({p, "cart/1"}, 1)

    for mode <- [:down, :lose_answers, :no_deletes, :unreachable] do
      assert tell({p, "cart/1"}, 1) == :ok
      FlakyStore.set(switch, mode)
      Process.sleep(60)
      FlakyStore.set(switch, :up)
      asleep!({p, "cart/1"})
    end

    await_state({p, "cart/1"}, %{"n" => 5})
    eventually(fn -> Binaries.list_all(p, Keys.awake()) == {:ok, []} end)
    FlakyStore.set(switch, :down)
    assert {:error, %{reason: :noproc}} = tell({p, "cart/1"}, 100)
    FlakyStore.set(switch, :hung)
    assert {:error, %{reason: :timeout}} = Agent.ask({p, "cart/1"}, [content: 0], timeout: 100)
    FlakyStore.set(switch, :up)
    eventually(fn -> match?({:ok, %{content: 5}}, Agent.ask({p, "cart/1"}, content: 0)) end)
  end

  test "commands wake an agent, and one that is suspended stays awake", %{platform: p} do
    kind!(p)
    content!({p, "cart/1"}, 1)
    asleep!({p, "cart/1"})
    assert Agent.suspend({p, "cart/1"}) == :ok
    Process.sleep(100)
    assert {:ok, %{status: :suspended}} = Agent.info({p, "cart/1"})
    assert Agent.resume({p, "cart/1"}) == :ok
    asleep!({p, "cart/1"})
    assert Agent.stop({p, "cart/1"}) == :ok
    assert content!({p, "cart/1"}, 1) == 2
    assert {:error, %{reason: :unknown_receiver}} = Agent.suspend({p, "cart/2"})
  end

  test "a deployed kind outlasts a restart, and erasing it leaves nothing",
       %{platform: p} = context do
    assert Kind.deploy(name: "cart", source: @alarm, idle: 20, platform: p) == :ok
    for id <- 1..150, do: content!({p, "cart/#{id}"}, %{to: "x", when: %{after: 600_000}})
    restart_platform!(context)
    assert {:ok, %{status: :asleep, timers: ["ring"]}} = Agent.info({p, "cart/7"})
    assert Kind.erase({p, "cart"}) == :ok
    assert {:error, %{reason: :unknown_receiver}} = tell({p, "cart/7"}, 1)
    eventually(fn -> Binaries.list_all(p, "") == {:ok, []} end)
  end

  test "a single agent sleeps, whether it is started or declared", %{platform: p} = context do
    started = durable!(p, "started", idle: 20)
    declared = {p, agent!(adder(), platform: p, durable: true, idle: 20)}

    for agent <- [started, declared], n <- 1..2 do
      assert content!(agent, 1) == n
      asleep!(agent)
    end

    assert {:error, {:already_started, _pid}} =
             Agent.start(name: "started", source: adder(), durable: true, platform: p)

    restart_platform!(context)
    assert {:ok, %{status: :asleep}} = Agent.info(started)
    assert content!(started, 1) == 3

    for agent <- [started, declared] do
      assert Agent.stop(agent) == :ok
      assert {:error, %{reason: :unknown_receiver}} = tell(agent, 1)
    end
  end

  test "a boot does not wait for many agents, and brings back one that is asked", context do
    %{platform: p, switch: switch} = context
    in_parallel(1..400, &content!(durable!(p, "a#{&1}"), 1))
    stop_supervised!(p)
    FlakyStore.set(switch, :slow)
    start_supervised!({Caxton.Platform, name: p, store: context.store})
    assert length(Agent.list(platform: p)) < 400
    assert content!({p, "a99"}, 1) == 2
    assert {:ok, %{status: :running}} = Agent.info({p, "a98"})
    assert {:error, %{reason: :unknown_receiver}} = tell({p, "nobody"}, 1)
    FlakyStore.set(switch, :up)
    eventually(fn -> length(Agent.list(platform: p)) == 400 end)
  end

  test "sleep works on the file store", %{tmp_dir: folder} do
    Caxton.Carts.assert_sleep_works({Caxton.Stores.File, path: "#{folder}/files"})
  end

  test "a bidder or an asked agent may sleep before it answers", %{platform: p} do
    kind!(p,
      source: """
      export function onMessage(msg, ctx) {
        if (msg.performative.startsWith("accept")) return "done";
        ctx.state.question = msg;
        ctx.setTimer("answer", {after: 200});
      }
      export function onTimer(name, ctx) {
        const {sender, reply_with, conversation_id} = ctx.state.question;
        ctx.send(sender, {performative: "propose", content: 1, in_reply_to: reply_with, conversation_id});
      }
      """
    )

    assert {:ok, %{performative: :propose}} = Agent.ask({p, "cart/1"}, [], timeout: 20_000)

    assert {:ok, award} =
             Caxton.Protocol.contract_net([{p, "cart/1"}], 1, timeout: 20_000, choose: &hd/1)

    assert [%{content: "done"}] = award.results
  end

  test "wrong options are refused", %{platform: p} do
    for opts <- [[name: "a/b"], [durable: false], [idle: 0], [replicas: []]] do
      opts = Keyword.merge([name: "cart", source: adder(), platform: p], opts)
      assert_raise ArgumentError, fn -> Kind.start_link(opts) end
    end

    assert {:error, %StoreError{reason: :unsupported}} =
             Kind.start_link(name: "a", source: adder())

    assert_raise ArgumentError, ~r/durable/, fn ->
      Agent.start(name: "a", source: adder(), idle: 1)
    end
  end

  test "near the bound on memory, the longest idle are chosen first" do
    awake = for since <- [3, 1, 2], do: {since, "name", {since, 100}}
    assert Eviction.choose(awake, 500, 1_000) == []
    assert Eviction.choose(awake, 550, 1_000) == [1, 2]
  end
end

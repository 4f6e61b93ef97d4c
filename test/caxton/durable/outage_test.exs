defmodule Caxton.Durable.OutageTest do
  use Caxton.StoredCase, async: true

  alias Caxton.Platform
  alias Caxton.Store.Binaries

  # The store hangs until the test lets it go, so a call that ignored its timeout would never return.
  describe "while the store hangs" do
    test "ask and send time out with an unknown outcome, and a key makes a repeat safe",
         context do
      %{platform: platform, switch: switch} = context
      agent = durable!(platform, "a")
      ask = &Agent.ask(agent, [content: 1], idempotency_key: "asked", timeout: &1)
      fields = [performative: :inform, content: 10]
      tell = &Agent.send(agent, fields, idempotency_key: "told", timeout: &1)

      FlakyStore.set(switch, :hung)

      for call <- [ask, ask, tell] do
        assert {:error, %DeliveryError{reason: :timeout, outcome: :unknown} = error} = call.(100)
        assert Exception.message(error) =~ "unknown"
      end

      FlakyStore.set(switch, :up)
      assert {:ok, %{content: 1}} = ask.(10_000)
      assert tell.(10_000) == :ok
      assert content!(agent, 0) == 11
    end

    test "info, dead_letters and health answer", %{platform: platform, switch: switch} do
      agent = durable!(platform, "a")
      content!(agent, 1)
      FlakyStore.set(switch, :hung)
      {:error, _timeout} = Agent.ask(agent, [content: 1], timeout: 100)

      assert {:ok, %{state: %{"n" => 1}, outbox: 0}} = Agent.info(agent)
      assert {:error, %StoreError{}} = Agent.dead_letters(agent, timeout: 100)
      assert %{store: :down, store_error: %StoreError{}} = Platform.health(platform)

      FlakyStore.set(switch, :up)
      eventually(fn -> match?(%{store: :up, store_error: nil}, Platform.health(platform)) end)
    end
  end

  test "mail for a receiver that is not durable does not overtake what waits in the outbox", %{
    platform: platform
  } do
    source = "export const onMessage = ({content}, ctx) => ctx.send('late', {content}) ?? 0"
    sender = durable!(platform, "sender", source: source)
    # Mail for the name of a stopped durable agent waits.
    :ok = Agent.stop(durable!(platform, "late"))
    content!(sender, 1)
    :ok = Agent.register({platform, "late"})
    content!(sender, 2)

    assert {:ok, %{content: 1}} = Agent.receive(sender: "sender")
    assert {:ok, %{content: 2}} = Agent.receive(sender: "sender")
  end

  for mode <- [:unreachable, :down, :hung] do
    test "an app boots while its store is #{mode}, and its agents come up later", context do
      %{platform: platform, switch: switch, store: store} = context
      declared = {Agent, name: "declared", source: adder(), durable: true, platform: platform}
      start_supervised!(declared, id: :declared)
      agents = [durable!(platform, "started"), {platform, "declared"}]
      for agent <- agents, do: content!(agent, 5)
      stop_supervised!(:declared)
      stop_supervised!(platform)

      FlakyStore.set(switch, unquote(mode))
      start_supervised!({Platform, name: platform, store: store})
      start_supervised!(declared, id: :declared)
      assert %{store: :down} = Platform.health(platform)

      FlakyStore.set(switch, :up)
      for agent <- agents, do: await_state(agent, %{"n" => 5})
      for agent <- agents, do: assert(content!(agent, 1) == 6)
      assert Platform.health(platform).stranded == %{}
    end
  end

  test "an agent that is killed in an outage is stranded until it ends", context do
    %{platform: platform, switch: switch} = context
    agent = durable!(platform, "a")
    content!(agent, 1)
    {:ok, %{pid: pid}} = Agent.info(agent)

    FlakyStore.set(switch, :unreachable)
    Process.exit(pid, :kill)
    eventually(fn -> match?(%{"a" => %StoreError{}}, Platform.health(platform).stranded) end)
    assert {:error, %DeliveryError{reason: :noproc}} = Agent.ask(agent, content: 100)

    FlakyStore.set(switch, :up)
    await_state(agent, %{"n" => 1})
    eventually(fn -> Platform.health(platform).stranded == %{} end)
  end

  test "an agent that lacks its tool is stranded, and can be stopped", context do
    %{platform: platform} = context
    restart_platform!(context, tools: [old: & &1])
    for name <- ~w(kept stopped), do: content!(durable!(platform, name, tools: [:old]), 1)

    restart_platform!(context)
    assert %{"kept" => error, "stopped" => _} = Platform.health(platform).stranded
    assert Exception.message(error) =~ "old"
    assert Agent.stop({platform, "stopped"}) == :ok
    assert Map.keys(Platform.health(platform).stranded) == ["kept"]

    restart_platform!(context, tools: [old: & &1])
    assert Agent.list(platform: platform) == ["kept"]
    assert content!(durable!(platform, "stopped"), 1) == 2
  end

  for mode <- [:down, :unreachable, :lose_answers] do
    test "a stop is not forgotten when the store is #{mode}", context do
      %{platform: platform, switch: switch} = context
      agent = durable!(platform, "a")
      content!(agent, 1)

      FlakyStore.set(switch, unquote(mode))
      Agent.stop(agent)
      assert Agent.list(platform: platform) == []
      FlakyStore.set(switch, :up)
      await_quiet(switch)

      restart_platform!(context)
      eventually(fn -> Agent.list(platform: platform) == [] end)
      assert content!(durable!(platform, "a"), 1) == 2
    end
  end

  test "a stop is not forgotten when the agent has not come back yet", context do
    %{platform: platform, switch: switch, store: store} = context
    agent = durable!(platform, "a")
    stop_supervised!(platform)
    FlakyStore.set(switch, :unreachable)
    start_supervised!({Platform, name: platform, store: store})

    assert {:error, %StoreError{}} = Agent.stop(agent)
    FlakyStore.set(switch, :up)
    eventually(fn -> Binaries.list_all(platform, "caxton/started/") == {:ok, []} end)
    eventually(fn -> Agent.list(platform: platform) == [] end)
  end

  test "an agent that stops itself takes no further turn, though deletes fail", context do
    %{platform: platform, switch: switch} = context

    source = """
    export const init = (ctx) => ctx.setTimer("bill", { every: 50 });
    export const onTimer = (name, ctx) => { ctx.state.late = ctx.state.stopped ?? false };
    export function onMessage(msg, ctx) { ctx.state.stopped = true; ctx.stop(); return 1 }
    """

    agent = durable!(platform, "a", source: source)
    FlakyStore.set(switch, :no_deletes)
    content!(agent)
    eventually(fn -> Agent.list(platform: platform) == [] end)

    FlakyStore.set(switch, :up)
    restart_platform!(context)
    eventually(fn -> Agent.list(platform: platform) == [] end)
    state = state!(durable!(platform, "a", source: adder()))
    assert state["stopped"] and state["late"] != true
  end

  test "an agent whose journal is missing never starts blank", %{platform: platform} do
    agent = durable!(platform, "a")
    content!(agent, 41)
    :ok = Agent.stop(agent)
    :ok = Binaries.delete(platform, ["caxton/agents/a/journal"])

    for _attempt <- 1..2 do
      assert {:error, %StoreError{reason: :damaged} = error} =
               Agent.start(name: "a", platform: platform, durable: true, source: adder())

      assert Exception.message(error) =~ "erase: true"
    end

    :ok = Agent.stop(agent, erase: true)
    assert content!(durable!(platform, "a"), 1) == 1
  end
end

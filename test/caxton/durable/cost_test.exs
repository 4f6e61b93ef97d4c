defmodule Caxton.Durable.CostTest do
  # What a turn costs in the store must not depend on the agent's past.

  use Caxton.StoredCase, async: true

  alias Caxton.Store.Binaries

  @moduletag timeout: 180_000

  @relay """
  export function onMessage({ content }, ctx) {
    for (const to of content) ctx.send(to, { performative: "inform", content: 1 });
    return "done";
  }
  """

  defp cost_of_ask(switch, agent, content) do
    FlakyStore.count(switch, fn -> content!(agent, content) end)
  end

  test "an ask to an idle agent is one call to the store", %{platform: platform, switch: switch} do
    agent = durable!(platform, "a")
    await_quiet(switch)
    assert %{calls: 1} = cost_of_ask(switch, agent, 1)
  end

  test "a turn writes as much after many senders", %{platform: platform, switch: switch} do
    hub = durable!(platform, "hub")
    content!(hub, 1_000)
    await_quiet(switch)
    fresh = cost_of_ask(switch, hub, 0)

    hello = "export const init = (ctx) => ctx.send('hub', {performative: 'inform', content: 1})"
    in_parallel(1..300, &Agent.stop(durable!(platform, "s#{&1}", source: hello), erase: true))
    await_state(hub, %{"n" => 1_300})
    await_quiet(switch)

    # Only the position in its inbox is new.
    assert %{calls: 1, bytes: bytes} = cost_of_ask(switch, hub, 0)
    assert_in_delta bytes, fresh.bytes, 24
  end

  test "a turn writes as much with a full outbox, even the next turn", context do
    %{platform: platform, switch: switch} = context
    hub = durable!(platform, "hub", source: @relay, timeout: 60_000)
    :ok = Agent.stop(durable!(platform, "away"))
    fresh = cost_of_ask(switch, hub, [])

    content!(hub, List.duplicate("away", 9_000), timeout: 60_000)
    assert cost_of_ask(switch, hub, []).bytes <= 2 * (fresh.bytes + 4)
    assert {:ok, %{outbox: 9_000}} = Agent.info(hub)
  end

  test "mail for stopped agents costs no later turn a call, and blocks no other", context do
    %{platform: platform, switch: switch} = context
    hub = durable!(platform, "hub", source: @relay)
    live = durable!(platform, "live")
    stopped = for n <- 1..200, do: "s#{n}"
    in_parallel(stopped, &Agent.stop(durable!(platform, &1)))

    content!(hub, stopped)
    eventually(fn -> cost_of_ask(switch, hub, []).calls == 1 end)
    content!(hub, ["live"])
    await_state(live, %{"n" => 1})

    restart_platform!(context)
    await_state(durable!(platform, "s77"), %{"n" => 1})
  end

  test "a large state is written only by a turn that changes it", context do
    %{platform: platform, switch: switch} = context

    source = """
    export function onMessage({ content }, ctx) {
      if (content) ctx.state.text = content;
      return ctx.state.text.length;
    }
    """

    agent = durable!(platform, "a", source: source)
    for letter <- ["a", "b", "c"], do: content!(agent, String.duplicate(letter, 50_000))
    await_quiet(switch)
    assert cost_of_ask(switch, agent, nil).bytes < 2_000
    assert {:ok, [_one]} = Binaries.list_all(platform, "caxton/agents/a/work/part/")

    restart_platform!(context)
    assert state!(agent) == %{"text" => String.duplicate("c", 50_000)}
  end

  test "a program is stored once, held once, and deleted after its last agent", context do
    %{platform: platform, switch: switch} = context
    source = "const table = '#{Base.encode64(:crypto.strong_rand_bytes(150_000))}';" <> adder()
    {:ok, module} = Caxton.compile(source)
    names = for n <- 1..50, do: "a#{n}"

    start_all = fn -> in_parallel(names, &durable!(platform, &1, module: module)) end
    assert FlakyStore.count(switch, start_all).bytes < 2 * byte_size(source)

    restart_platform!(context)
    in_parallel(names, &assert(content!({platform, &1}, 1) == 1))

    copies =
      for name <- names,
          {:ok, %{pid: pid}} <- [Agent.info({platform, name})],
          :erlang.garbage_collect(pid),
          {:binary, binaries} <- [Process.info(pid, :binary)],
          {address, size, _references} <- binaries,
          size >= byte_size(source),
          uniq: true,
          do: address

    assert length(copies) == 1

    in_parallel(tl(names), &assert(Agent.stop({platform, &1}, erase: true) == :ok))
    restart_platform!(context)
    assert content!({platform, "a1"}, 1) == 2
    :ok = Agent.stop({platform, "a1"}, erase: true)
    assert Binaries.list_all(platform, "") == {:ok, []}
  end
end

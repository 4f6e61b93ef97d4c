defmodule Caxton.Tenant.StoreQuotaTest do
  # A tenant's usage reads the store of every platform on the node, and other tests break theirs.
  use Caxton.TenantCase, async: false

  alias Caxton.FlakyStore
  alias Caxton.Store.Binaries

  @moduletag :tmp_dir

  @keeper """
  export async function onMessage({content}, ctx) {
    const [action, key, size] = content, value = "x".repeat(size ?? 0);
    if (action === "state") ctx.state[key] = value;
    try {
      if (action === "store") await ctx.store.store(key, value);
      if (action === "briefly") await ctx.store.store(key, value, {ttl: 200});
      if (action === "delete") await ctx.store.delete(key);
      return "done";
    } catch (error) {
      return error.code;
    }
  }
  """

  setup %{tmp_dir: folder} do
    switch = FlakyStore.switch()
    store = {FlakyStore, path: "#{folder}/db", switch: switch}
    %{store: store, switch: switch, platform: platform!(store: store, history: true)}
  end

  defp keeper!(platform, tenant, opts \\ []) do
    opts = [name: name = unique(), source: @keeper, platform: platform, tenant: tenant] ++ opts
    {:ok, _pid} = Agent.start(opts)
    {platform, name}
  end

  defp bytes(tenant), do: Tenant.usage(tenant).store_bytes

  test "ctx.store refuses what does not fit, but replaces and deletes", %{platform: platform} do
    tenant = tenant!(max_store_bytes: 250_000)
    [first, second] = for _ <- 1..2, do: keeper!(platform, tenant)
    for _ <- 1..5, do: assert(content!(first, ["store", "a", 100_000]) == "done")
    assert content!(second, ["store", "b", 100_000]) == "done"
    assert bytes(tenant) in 200_000..201_000
    assert content!(second, ["store", "c", 100_000]) == "quota_exceeded"
    assert content!(keeper!(platform, tenant!()), ["store", "c", 300_000]) == "done"

    assert content!(first, ["delete", "a"]) == "done"
    assert content!(second, ["store", "c", 100_000]) == "done"
    assert bytes(tenant) in 200_000..201_000
  end

  test "agents that write at once do not pass it together", %{platform: platform} do
    tenant = tenant!(max_store_bytes: 550_000)
    agents = for _ <- 1..40, do: keeper!(platform, tenant)

    results =
      Task.async_stream(agents, &content!(&1, ["store", "a", 100_000]), max_concurrency: 40)

    assert Enum.count(results, &(&1 == {:ok, "done"})) == 5
  end

  test "keys that have expired count no longer", %{platform: platform} do
    agent = keeper!(platform, tenant!(max_store_bytes: 150_000))
    assert content!(agent, ["briefly", "a", 100_000]) == "done"
    eventually(fn -> content!(agent, ["store", "b", 100_000]) == "done" end)
  end

  test "what is stored counts after a restart", %{platform: platform, store: store} do
    tenant = tenant!()
    agent = keeper!(platform, tenant, durable: true)
    content!(agent, ["state", "a", 100_000])
    content!(agent, ["store", "b", 100_000])
    :ok = Agent.stop(agent)
    stop_supervised!(platform)

    platform = platform!(store: store)
    :ok = Tenant.put(tenant, max_store_bytes: 250_000)
    assert content!(keeper!(platform, tenant), ["store", "c", 100_000]) == "quota_exceeded"
    assert bytes(tenant) in 200_000..205_000
  end

  test "a durable turn that does not fit waits until another agent is erased", %{
    platform: platform
  } do
    tenant = tenant!(max_store_bytes: 150_000)
    [first, second] = for _ <- 1..2, do: keeper!(platform, tenant, durable: true)
    content!(first, ["state", "a", 100_000])
    :ok = inform(second, ["state", "b", 100_000])
    eventually(fn -> Tenant.usage(tenant).refusals > 0 end)
    assert state!(second) == %{}

    :ok = Agent.stop(first, erase: true)
    eventually(fn -> is_map_key(state!(second), "b") end)
    assert Agent.dead_letters(second) == {:ok, []}
    assert bytes(tenant) in 100_000..105_000
  end

  test "dead letters that fill the quota can be discarded", %{platform: platform} do
    tenant = tenant!(max_store_bytes: 150_000)
    agent = keeper!(platform, tenant, durable: true)
    for _ <- 1..2, do: :ok = inform(agent, %{not_a_list: String.duplicate("x", 100_000)})
    eventually(fn -> Tenant.usage(tenant).refusals == 1 end)
    assert {:ok, [%{id: first}]} = Agent.dead_letters(agent)

    assert Agent.discard(agent, :all) == :ok
    eventually(fn -> match?({:ok, [%{id: id}]} when id != first, Agent.dead_letters(agent)) end)
  end

  test "an ask waits for the quota too, and takes effect once", %{platform: platform} do
    tenant = tenant!(max_store_bytes: 50_000)
    agent = keeper!(platform, tenant, durable: true)

    ask =
      Task.async(fn ->
        content!(agent, ["state", "a", 100_000], idempotency_key: "k", timeout: 30_000)
      end)

    eventually(fn -> Tenant.usage(tenant).refusals == 1 end)
    assert Agent.suspend(agent) == :ok
    :ok = Tenant.put(tenant, [])
    assert Agent.resume(agent) == :ok
    assert Task.await(ask) == "done"
    assert {:ok, %{turns: 2, mailbox: 0}} = Agent.info(agent)
  end

  test "the mail of an agent that has stopped counts", %{platform: platform} do
    tenant = tenant!(max_store_bytes: 50_000)
    agent = keeper!(platform, tenant, durable: true)
    :ok = Agent.suspend(agent)
    :ok = inform(agent, [String.duplicate("x", 100_000)])
    assert bytes(tenant) < 5_000
    :ok = Agent.stop(agent, drain: false)
    assert bytes(tenant) > 100_000
  end

  test "erasing a tenant also stops the copies that its agents make meanwhile", %{
    platform: platform
  } do
    source = """
    export const init = (ctx) => ctx.setTimer("copy", {every: 1});
    export function onTimer(_, ctx) { ctx.clone(crypto.randomUUID()) }
    """

    tenant = tenant!(max_agents: 8)

    {:ok, _} =
      Agent.start(
        name: "a",
        source: source,
        platform: platform,
        tenant: tenant,
        mobility: [:clone]
      )

    eventually(fn -> Tenant.usage(tenant).agents == 8 end)
    assert Tenant.erase(tenant, platform: platform) == :ok
    assert Agent.list(platform: platform) == []
  end

  test "erasing a tenant removes all that it has, and nothing else", %{platform: platform} do
    {tenant, other} = {tenant!(), tenant!()}
    kept = keeper!(platform, other, durable: true)
    content!(kept, ["store", "a", 10])
    {:ok, before} = Binaries.list_all(platform, "")

    [running, stopped] = for _ <- 1..2, do: keeper!(platform, tenant, durable: true)

    for agent <- [running, stopped, keeper!(platform, tenant)],
        do: content!(agent, ["store", "a", 1_000])

    :ok = Agent.stop(stopped)
    assert bytes(tenant) > 3_000

    assert Tenant.erase(tenant, platform: platform) == :ok
    assert %{store_bytes: 0, agents: 0} = Tenant.usage(tenant)
    assert Binaries.list_all(platform, "") == {:ok, before}
    assert Caxton.History.conversations(platform: platform, tenant: tenant) == []
    assert Caxton.History.conversations(platform: platform, tenant: other) != []
    assert content!(kept, ["none"]) == "done"
  end

  test "a write that the store fails does not count", %{platform: platform, switch: switch} do
    tenant = tenant!(max_store_bytes: 150_000)
    agent = keeper!(platform, tenant)
    FlakyStore.set(switch, :unreachable)
    assert content!(agent, ["store", "a", 100_000]) == "store_error"
    assert bytes(tenant) == 0
    FlakyStore.set(switch, :down)
    for _ <- 1..3, do: assert(content!(agent, ["store", "a", 100_000]) == "store_error")
    FlakyStore.set(switch, :up)
    assert content!(agent, ["store", "a", 100_000]) == "done"
  end

  test "a tenant has only so many calls at the store at once", %{
    platform: platform,
    switch: switch
  } do
    {busy, quiet} = {tenant!(), tenant!()}

    write = fn tenant ->
      Task.async(fn ->
        Binaries.work_for(tenant)
        Binaries.put(platform, [{unique("key"), String.duplicate("x", 1_000_000)}])
      end)
    end

    FlakyStore.set(switch, :hung)
    written = fn -> :atomics.get(switch, 3) end
    before = written.()
    tasks = Enum.map(List.duplicate(busy, 20) ++ [quiet], write)
    eventually(fn -> div(written.() - before, 1_000_000) == 3 end)
    FlakyStore.set(switch, :up)
    assert Enum.uniq(Task.await_many(tasks, 30_000)) == [:ok]
  end
end

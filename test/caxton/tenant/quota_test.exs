defmodule Caxton.Tenant.QuotaTest do
  use Caxton.TenantCase, async: true

  @count "export const onMessage = (_, ctx) => ctx.state.n = (ctx.state.n ?? 0) + 1"

  describe "max_concurrency" do
    test "refuses a call at once, and no other tenant's" do
      tenant = tenant!(max_concurrency: 1)
      held = hold!(tenant: tenant)

      assert {:error, %RuntimeError{kind: :quota_exceeded} = error} =
               body("", tenant: tenant, timeout: :infinity)

      assert error.retry_after > 0 and error.message =~ ":max_concurrency"
      assert body("return 1", tenant: tenant!()) == {:ok, 1}
      release!(held)
      assert body("return 1", tenant: tenant) == {:ok, 1}
      assert Tenant.usage(tenant).refusals == 1
    end

    @tag :tmp_dir
    test "makes a turn wait past its timeout, until the quota is raised", %{tmp_dir: folder} do
      platform = platform!(store: {Caxton.Stores.SQLite, path: "#{folder}/db"})
      tenant = tenant!(max_concurrency: 1)
      opts = [platform: platform, tenant: tenant, timeout: 200]

      names =
        for durable? <- [false, true], do: {platform, agent!(@count, [durable: durable?] ++ opts)}

      held = hold!(tenant: tenant)
      for name <- names, _ <- 1..3, do: :ok = inform(name)
      eventually(fn -> Tenant.usage(tenant).waiting == 2 end)
      refute_receive {:caxton, _failure}, 400

      :ok = Tenant.put(tenant, max_concurrency: 2)
      for name <- names, do: assert(content!(name) == 4)
      release!(held)
    end

    @tag :tmp_dir
    test "does not keep commands from an agent whose turn waits", %{tmp_dir: folder} do
      platform = platform!(store: {Caxton.Stores.SQLite, path: "#{folder}/db"})
      tenant = tenant!(max_concurrency: 1)

      source = """
      export const init = (ctx) => ctx.state.log = [];
      export const onTimer = (name, ctx) => ctx.state.log.push(name);
      export const onMessage = ({content}, ctx) => content ? ctx.state.log.push(content) : ctx.setTimer("t", {after: 300});
      """

      for durable? <- [false, true], first <- [:mail, :timer] do
        name = {platform, agent!(source, platform: platform, tenant: tenant, durable: durable?)}
        if first == :timer, do: :ok = inform(name)
        if first == :timer, do: eventually(fn -> match?({:ok, %{turns: 2}}, Agent.info(name)) end)
        held = hold!(tenant: tenant)
        if first == :mail, do: for(content <- ~w(a b), do: :ok = inform(name, content))
        eventually(fn -> Tenant.usage(tenant).waiting == 1 end)

        assert Agent.suspend(name) == :ok
        assert Tenant.usage(tenant).waiting == 0
        release!(held)
        assert Agent.resume(name) == :ok
        log = if first == :mail, do: ~w(a b), else: ["t"]
        eventually(fn -> state!(name) == %{"log" => log} end)
      end
    end

    test "does not keep an agent whose turn waits from stopping" do
      tenant = tenant!(max_concurrency: 1)
      name = agent!(@count, tenant: tenant)
      held = hold!(tenant: tenant)
      :ok = inform(name)
      eventually(fn -> Tenant.usage(tenant).waiting == 1 end)
      assert Agent.stop(name, timeout: 10) == :ok
      assert_receive {:caxton, %{performative: :failure, sender: "ams"}}
      eventually(fn -> match?(%{waiting: 0, agents: 0}, Tenant.usage(tenant)) end)
      release!(held)
    end
  end

  describe "fuel_rate" do
    test "refuses a call until the debt is repaid, and says when that is" do
      tenant = tenant!(fuel_rate: 1_000_000)

      assert {:error, %{kind: :fuel_exhausted}} =
               body("for (;;);", tenant: tenant, fuel: 61_000_000)

      assert {:error, %{kind: :quota_exceeded, retry_after: time}} = body("", tenant: tenant)
      assert time in 45_000..60_001
      assert {:error, %{kind: :quota_exceeded}} = Caxton.compile("// #{tenant}", tenant: tenant)
      :ok = Tenant.put(tenant, [])
      assert body("return 1", tenant: tenant) == {:ok, 1}
    end

    test "makes turns wait, and loses none" do
      tenant = tenant!(fuel_rate: 100_000_000)
      names = for _ <- 1..5, do: agent!(@count, tenant: tenant, timeout: 300)
      assert {:error, _} = body("for (;;);", tenant: tenant, fuel: 200_000_000, timeout: 60_000)
      for name <- names, _ <- 1..10, do: :ok = inform(name)
      for name <- names, do: assert(content!(name, nil, timeout: 30_000) == 11)
    end
  end

  describe "max_memory" do
    test "refuses growth, which the guest cannot catch" do
      tenant = tenant!(max_memory: mib(32))
      grow = "try { return new Uint8Array(2e7).length } catch { return 'caught' }"
      held = hold!([tenant: tenant], "globalThis.a = new Uint8Array(2e7)")
      assert {:error, %{kind: :quota_exceeded, message: message}} = body(grow, tenant: tenant)
      assert message =~ ":max_memory"
      release!(held)
      assert body(grow, tenant: tenant) == {:ok, 20_000_000}
    end

    test "runs a turn again once there is memory for it" do
      tenant = tenant!(max_memory: mib(40))
      name = agent!("export const onMessage = () => new Uint8Array(25e6).length", tenant: tenant)
      held = hold!([tenant: tenant], "globalThis.a = new Uint8Array(2e7)")
      asking = Task.async(fn -> content!(name, nil, timeout: 30_000) end)
      eventually(fn -> Tenant.usage(tenant).waiting == 1 end)
      release!(held)
      assert Task.await(asking) == 25_000_000
    end

    test "fails a turn that could never fit" do
      name =
        agent!("export const onMessage = () => new Uint8Array(4e7).length",
          tenant: tenant!(max_memory: mib(16))
        )

      assert {:ok, %{performative: :failure, content: %{"error" => "quota_exceeded"}}} =
               Agent.ask(name, content: 1)
    end

    test "counts kept globals, until their agent stops" do
      tenant = tenant!()

      source =
        "let kept; export function onMessage() { kept = new Uint8Array(2e7).fill(1); return 1 }"

      name = agent!(source, tenant: tenant, globals: :keep)
      content!(name)
      assert Tenant.usage(tenant).memory in 20_000_000..25_000_000
      :ok = Agent.stop(name)
      eventually(fn -> Tenant.usage(tenant).memory == 0 end)
    end

    test "refuses mail that does not fit, and handles all that it has accepted" do
      tenant = tenant!(max_memory: mib(16))
      name = agent!(@count, tenant: tenant)
      :ok = Agent.suspend(name)
      results = for _ <- 1..20, do: inform(name, String.duplicate("x", 1_000_000))

      assert {accepted, [{:error, %DeliveryError{reason: :mailbox_full} = error} | _]} =
               Enum.split_while(results, &(&1 == :ok))

      assert Exception.message(error) =~ ":max_memory"
      assert length(accepted) == 8

      :ok = Agent.resume(name)
      assert content!(name) == 9
      eventually(fn -> Tenant.usage(tenant).memory == 0 end)
    end

    @tag :tmp_dir
    test "lets more stored mail than it allows be worked off", %{tmp_dir: folder} do
      store = {Caxton.Stores.SQLite, path: "#{folder}/db"}
      {tenant, first} = {tenant!(), platform!(store: store)}

      {:ok, _} =
        Agent.start(name: "a", source: @count, tenant: tenant, durable: true, platform: first)

      :ok = Agent.suspend({first, "a"})
      for _ <- 1..30, do: :ok = inform({first, "a"}, String.duplicate("x", 1_000_000))
      stop_supervised!(first)

      :ok = Tenant.put(tenant, max_memory: mib(16))
      second = platform!(store: store)
      eventually(fn -> state!({second, "a"}) == %{"n" => 30} end)
      eventually(fn -> Tenant.usage(tenant).memory == 0 end)
    end

    test "gives back the mail of an agent that is killed" do
      tenant = tenant!()
      {:ok, pid} = Agent.start(name: name = unique(), source: @count, tenant: tenant)
      on_exit(fn -> Agent.stop(name) end)
      :ok = Agent.suspend(name)
      :ok = inform(name, String.duplicate("x", 1_000_000))
      assert Tenant.usage(tenant).memory > 990_000
      Process.exit(pid, :kill)
      eventually(fn -> match?(%{memory: 0, agents: 1}, Tenant.usage(tenant)) end)
    end
  end

  describe "max_agents" do
    test "refuses one more, until another has stopped" do
      tenant = tenant!(max_agents: 2)
      opts = [source: @count, tenant: tenant, platform: platform = platform!()]

      results =
        Task.async_stream(1..20, &Agent.start([name: "a#{&1}"] ++ opts), max_concurrency: 20)

      refused = for {:ok, {:error, error}} <- results, do: error
      assert length(refused) == 18

      assert Enum.all?(
               refused,
               &match?(%RuntimeError{kind: :quota_exceeded, retry_after: 1_000}, &1)
             )

      [name, _other] = Agent.list(platform: platform)
      assert {:error, {:already_started, _pid}} = Agent.start([name: name] ++ opts)
      assert {:error, %{kind: :quota_exceeded}} = Agent.clone({platform, name}, "copy")
      :ok = Agent.stop({platform, name})
      assert {:ok, _pid} = Agent.start([name: "next"] ++ opts)
      stop_supervised!(platform)
      assert Tenant.usage(tenant).agents == 0
    end

    @tag :tmp_dir
    test "lets durable agents come back after it has been lowered", %{tmp_dir: folder} do
      store = {Caxton.Stores.SQLite, path: "#{folder}/db"}
      tenant = tenant!()

      opts = [
        source: @count,
        tenant: tenant,
        durable: true,
        platform: first = platform!(store: store)
      ]

      for name <- ~w(a b c), do: {:ok, _} = Agent.start([name: name] ++ opts)
      stop_supervised!(first)

      :ok = Tenant.put(tenant, max_agents: 1)
      assert Agent.list(platform: platform!(store: store)) == ~w(a b c)
      assert Tenant.usage(tenant).agents == 3
    end
  end

  test "max_tool_calls ends a call before it makes one more" do
    test = self()
    opts = [tenant: tenant!(max_tool_calls: 3), tools: [note: &send(test, {:called, &1})]]
    calls = &"for (let i = 1; i <= #{&1}; i++) await ctx.tools.call('note', i).catch(() => {})"
    assert {:error, %{kind: :quota_exceeded, retry?: false}} = body(calls.(9), opts)
    assert_received {:called, 3}
    refute_received {:called, 4}
    assert body(calls.(3), opts) == {:ok, nil}
  end

  test "a prefix is its tenant's alone" do
    prefix = unique("shop") <> "/"
    {owner, other} = {tenant!(prefix: prefix), tenant!()}
    name = agent!(@count, name: prefix <> "cart", tenant: owner)

    # The answer is the same whether or not an agent has the name.
    for tenant <- [other, nil], name <- [name, prefix <> "free"] do
      assert {:error, %{kind: :quota_exceeded, message: message}} =
               Agent.start(name: name, source: @count, tenant: tenant)

      assert message =~ "reserved for another tenant"
    end

    assert {:error, %{kind: :quota_exceeded}} =
             Agent.clone(agent!(@count, tenant: other), prefix <> "copy")

    assert {:error, %{kind: :quota_exceeded}} = Agent.register(prefix <> "process", tenant: other)
    assert_raise ArgumentError, ~r/overlaps/, fn -> Tenant.put(other, prefix: prefix <> "eu/") end
  end

  test "an instance is passed on by a caller that is killed in its last slice" do
    start_supervised!({Caxton.Runtime, name: runtime = unique_atom("runtime"), max_instances: 1})
    opts = [tenant: tenant = tenant!(), runtime: runtime, timeout: :infinity]
    {:ok, module} = Caxton.compile("export default () => 1")
    held = hold!(opts)

    # Its first slice takes long to convert the input, and then ends for lack of memory.
    large = List.duplicate(%{a: 1}, 800_000)
    doomed = spawn(fn -> Caxton.run(module, large, [max_memory: 1] ++ opts) end)
    eventually(fn -> Caxton.Native.tenant_usage(tenant).waiting == 1 end)
    next = Task.async(fn -> Caxton.run(module, String.duplicate("x", 7_000_000), opts) end)
    eventually(fn -> Caxton.Native.tenant_usage(tenant).waiting == 2 end)

    release!(held)
    Process.sleep(5)
    Process.exit(doomed, :kill)
    assert Task.await(next, 15_000) == {:ok, 1}
  end

  test "no tenant holds a runtime's last instances" do
    start_supervised!({Caxton.Runtime, name: runtime = unique_atom("runtime"), max_instances: 16})
    busy = [tenant: tenant!(), runtime: runtime]
    held = for _ <- 1..15, do: hold!(busy)
    assert {:error, %{kind: :overloaded}} = body("", [timeout: 50] ++ busy)
    assert body("return 1", tenant: tenant!(), runtime: runtime) == {:ok, 1}
    Enum.each(held, &release!/1)
  end
end

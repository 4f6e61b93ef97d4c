defmodule Caxton.TenantTest do
  use Caxton.TenantCase, async: true

  doctest Tenant
  doctest Caxton.Result

  describe "settings" do
    test "are replaced by put, and forgotten by delete" do
      tenant = tenant!(weight: 2, max_agents: :infinity)
      assert Tenant.get(tenant) == [weight: 2, max_agents: :infinity]
      assert tenant in Tenant.list()
      :ok = Tenant.put(tenant, fuel_rate: 5)
      assert Tenant.get(tenant) == [fuel_rate: 5]
      :ok = Tenant.delete(tenant)
      assert Tenant.get(tenant) == []
      refute tenant in Tenant.list()
    end

    test "that are wrong raise, and change nothing" do
      tenant = tenant!(weight: 2)

      assert_raise ArgumentError, ~r/did you mean :max_agents/, fn ->
        Tenant.put(tenant, max_agent: 1)
      end

      assert_raise ArgumentError, ~r/from 1 to 10000/, fn -> Tenant.put(tenant, weight: 0) end

      assert_raise ArgumentError, ~r/cannot be a default/, fn ->
        Tenant.put(:default, prefix: "a")
      end

      assert_raise ArgumentError, ~r/a tenant's id/, fn -> Tenant.usage(nil) end
      assert Tenant.get(tenant) == [weight: 2]
    end

    test "an integer counts as its text, as a tenant and in env" do
      id = System.unique_integer([:positive]) + 1_000
      assert body("return ctx.env.id", tenant: id, env: [id: id]) == {:ok, "#{id}"}
      assert Tenant.usage("#{id}").calls == 1

      name = agent!("export const onMessage = (_, ctx) => ctx.env.id", tenant: id, env: [id: id])
      assert content!(name) == "#{id}"
      assert {:ok, %{tenant: tenant}} = Agent.info(name)
      assert tenant == "#{id}"
    end
  end

  describe "usage" do
    test "counts failed calls and compiles, and their fuel" do
      tenant = tenant!()
      assert {:error, _} = Caxton.compile("export default (", tenant: tenant)

      {:ok, spin} =
        Caxton.compile("export default () => { for (;;); } // #{tenant}", tenant: tenant)

      compiled = Tenant.usage(tenant)
      assert %{calls: 0, compiles: 2, failed_compiles: 1} = compiled
      assert compiled.fuel > 0

      assert {:error, %{kind: :fuel_exhausted}} =
               Caxton.run(spin, nil, tenant: tenant, fuel: 50_000_000)

      assert Tenant.usage(tenant).fuel - compiled.fuel == 50_000_000
      assert {:error, %{kind: :timeout}} = Caxton.run(spin, nil, tenant: tenant, timeout: 200)
      assert {:error, %{kind: :invalid_input}} = Caxton.run(spin, self(), tenant: tenant)
      assert %{calls: 3, failures: 3, running: 0, memory: 0} = usage = Tenant.usage(tenant)
      assert usage.fuel - compiled.fuel > 50_000_000
    end

    test "is the sum of the calls' own, and its CPU time leaves out waits" do
      tenant = tenant!()
      opts = [tenant: tenant, details: true, tools: [nap: fn _ -> Process.sleep(300) end]]
      {:ok, first} = body("await ctx.tools.call('nap')", opts)
      {:ok, second} = body("for (let i = 0; i < 1e5; i++);", opts)
      usage = Tenant.usage(tenant)
      assert usage.fuel == first.fuel + second.fuel
      assert_in_delta usage.cpu_time, first.cpu_time + second.cpu_time, 2
      assert first.cpu_time in 1..150_000
    end

    test "gives back the instance of a caller that is killed" do
      tenant = tenant!()
      {task, _tool} = hold!([tenant: tenant], "globalThis.a = new Uint8Array(2e7)")
      assert %{running: 1, memory: memory} = Tenant.usage(tenant)
      assert memory > 20_000_000
      Task.shutdown(task, :brutal_kill)
      eventually(fn -> match?(%{running: 0, memory: 0, calls: 1}, Tenant.usage(tenant)) end)
    end

    test "is in telemetry" do
      tenant = tenant!(max_tool_calls: 1)
      listen(:spans)
      listen()

      body("await ctx.tools.call('a'); await ctx.tools.call('a')",
        tenant: tenant,
        tools: [a: & &1]
      )

      assert_receive {:event, [:caxton, :run, :stop], %{cpu_time: time}, %{tenant: ^tenant}}
      assert time > 0
      assert_receive {:event, [:caxton, :tool, :stop], _, %{tenant: ^tenant}}

      assert_receive {:event, [:caxton, :tenant, :refusal], _,
                      %{tenant: ^tenant, limit: :max_tool_calls}}
    end
  end

  describe "details: true" do
    test "lists the tool calls in order, with secrets masked" do
      tools = [
        key: fn _ -> {:secret, "hunter2"} end,
        fail: fn _ -> {:error, "no"} end,
        hang: held_tool()
      ]

      code = """
      const key = await ctx.tools.call("key");
      console.log("using", key);
      await ctx.tools.call("fail", {key}).catch(() => {});
      ctx.tools.call("hang", 1);
      await ctx.tools.call("key");
      return 7
      """

      assert {:ok, %Caxton.Result{value: 7} = result} = body(code, tools: tools, details: true)
      assert result.logs == ["using [secret]"]
      assert result.fuel > 0 and result.memory > 1_000_000

      assert result.calls == [
               %{tool: "key", args: nil, outcome: {:ok, "[secret]"}},
               %{
                 tool: "fail",
                 args: %{"key" => "[secret]"},
                 outcome: {:error, "the tool fail failed: no"}
               },
               %{tool: "hang", args: 1, outcome: :unanswered},
               %{tool: "key", args: nil, outcome: {:ok, "[secret]"}}
             ]
    end

    test "bounds the list" do
      code = """
      await ctx.tools.call("echo", "x".repeat(2e6));
      for (let i = 0; i < 1100; i++) await ctx.tools.call("echo", i);
      """

      {:ok, %{calls: [large | rest]}} =
        body(code, tools: [echo: & &1], details: true, timeout: 60_000)

      assert large == %{tool: "echo", args: :too_large, outcome: {:ok, :too_large}}
      assert Enum.map(rest, & &1.args) == Enum.to_list(0..998)
    end
  end
end

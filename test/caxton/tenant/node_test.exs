defmodule Caxton.Tenant.NodeTest do
  # These change what applies to the whole node.
  use Caxton.TenantCase, async: false

  alias Caxton.Native
  alias Caxton.Sandbox.{Engine, Machine}

  @subscriber """
  export const init = (ctx) => ctx.subscribe("news");
  export function onMessage({content, receiver, params}, ctx) {
    if (content === "publish") ctx.publish("news", {text: "x".repeat(1e6)});
    else if (content !== null) ctx.state.got = [content.text.length, receiver, params.topic];
    return true;
  }
  """

  # Other tests may have left a little memory in use.
  defp bound!(bytes) do
    {used, _bound} = Native.total_memory()
    Application.put_env(:caxton_ex, :max_total_memory, used + bytes)
    Engine.set_capacity()

    on_exit(fn ->
      Application.delete_env(:caxton_ex, :max_total_memory)
      Engine.set_capacity()
    end)
  end

  test "the defaults apply to each tenant that has not set its own, and never to no tenant" do
    on_exit(fn -> Tenant.delete(:default) end)
    {plain, lifted} = {tenant!(weight: 2), tenant!(max_tool_calls: :infinity)}
    :ok = Tenant.put(:default, max_tool_calls: 1)

    twice =
      &body("await ctx.tools.call('a'); await ctx.tools.call('a')",
        tenant: &1,
        tools: [a: fn _ -> 1 end]
      )

    for tenant <- [plain, unique("unseen")],
        do: assert({:error, %{kind: :quota_exceeded}} = twice.(tenant))

    for tenant <- [lifted, nil], do: assert(twice.(tenant) == {:ok, nil})
  end

  test "near the bound, the largest tenant is refused growth, and its new calls wait" do
    bound!(mib(128))
    large = [tenant: tenant!()]
    grow = "globalThis.a = new Uint8Array(3e7)"
    held = for _ <- 1..3, do: hold!(large, grow)

    assert {:error, %{kind: :overloaded, message: message}} = body(grow, large)
    assert message =~ ":max_total_memory"
    assert body("return new Uint8Array(1e7).length", tenant: tenant!()) == {:ok, 10_000_000}

    input = String.duplicate("x", 7_000_000)

    waiting =
      Task.async(fn -> body("return input.length", [input: input, timeout: 30_000] ++ large) end)

    eventually(fn -> Tenant.usage(large[:tenant]).waiting == 1 end)
    Enum.each(held, &release!/1)
    assert Task.await(waiting) == {:ok, 7_000_000}
  end

  @tag :tmp_dir
  test "durable turns that need more than the bound together all run", %{tmp_dir: folder} do
    bound!(mib(128))
    nap = fn _ -> Process.sleep(20) end
    platform = platform!(store: {Caxton.Stores.SQLite, path: "#{folder}/db"}, tools: [nap: nap])

    source = """
    export async function onMessage(_, ctx) {
      await ctx.tools.call("nap");
      const bytes = new Uint8Array(3e7);
      await ctx.tools.call("nap");
      ctx.state.sizes = [...(ctx.state.sizes ?? []), bytes.length];
    }
    """

    opts = [platform: platform, durable: true, tools: [:nap], tenant: tenant!()]
    names = for _ <- 1..30, do: {platform, agent!(source, opts)}
    for name <- names, do: :ok = inform(name)
    for name <- names, do: eventually(fn -> state!(name) == %{"sizes" => [30_000_000]} end, 3_000)
  end

  for {publisher, durable?} <- [process: false, process: true, guest: false, guest: true] do
    @tag :tmp_dir
    test "subscribers share one copy of a #{publisher}'s publish, with durable: #{durable?}", %{
      tmp_dir: folder
    } do
      platform = platform!(store: {Caxton.Stores.SQLite, path: "#{folder}/db"})
      opts = [platform: platform, tenant: tenant!(), durable: unquote(durable?)]
      [sender | names] = for _ <- 0..20, do: {platform, agent!(@subscriber, opts)}
      Enum.each(names, &Agent.suspend/1)
      {before, _bound} = Native.total_memory()

      case unquote(publisher) do
        :guest ->
          content!(sender, "publish")

        :process ->
          :ok = inform({platform, {:topic, "news"}}, %{text: String.duplicate("x", 1_000_000)})
      end

      for name <- names, do: eventually(fn -> match?({:ok, %{mailbox: 1}}, Agent.info(name)) end)
      content!(sender)
      {after_publish, _bound} = Native.total_memory()
      assert (after_publish - before) in 900_000..1_500_000

      Enum.each(names, &Agent.resume/1)

      for {_platform, own} = name <- names do
        eventually(fn -> state!(name) == %{"got" => [1_000_000, own, "news"]} end)
      end

      eventually(fn ->
        :erlang.garbage_collect()
        match?({used, _bound} when used - before < 500_000, Native.total_memory())
      end)
    end
  end

  test "a subscriber whose max_input is too small refuses a shared publish" do
    opts = [platform: platform = platform!()]

    [small | others] =
      for limit <- [1_000, 2_000_000, 3_000_000],
          do: agent!(@subscriber, [max_input: limit] ++ opts)

    assert {:error, %DeliveryError{reason: :invalid_message, receiver: ^small}} =
             inform({platform, {:topic, "news"}}, %{text: String.duplicate("x", 1_000_000)})

    for name <- others, do: eventually(fn -> state!({platform, name}) != %{} end)
  end

  @tag :tmp_dir
  test "the machine's memory is the lowest of its own and its cgroups' limits", %{tmp_dir: root} do
    write = fn path, text ->
      File.mkdir_p!(Path.dirname("#{root}/#{path}"))
      File.write!("#{root}/#{path}", text)
    end

    write.("proc/meminfo", "MemTotal:        8000 kB\nMemFree: 1 kB\n")
    assert Machine.memory(root) == 8_192_000
    write.("proc/self/cgroup", "4:cpu,memory:/old\n0::/pods/ours\n")
    write.("sys/fs/cgroup/pods/ours/memory.max", "max\n")
    write.("sys/fs/cgroup/pods/memory.max", "5000000\n")
    assert Machine.memory(root) == 5_000_000
    write.("sys/fs/cgroup/memory/memory.limit_in_bytes", "3000000\n")
    assert Machine.memory(root) == 3_000_000
  end
end

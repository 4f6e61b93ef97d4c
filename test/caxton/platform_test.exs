defmodule Caxton.PlatformTest do
  use Caxton.Case, async: true

  @counter "export const onMessage = (m, ctx) => ctx.state.n = (ctx.state.n ?? 0) + 1"

  test "after a crash of the runtime or the platform, declared agents and registered processes work again" do
    {runtime, platform} = {unique_atom("runtime"), unique_atom("platform")}

    agents =
      for n <- 1..10,
          do: {Agent, name: "a#{n}", source: @counter, platform: platform, runtime: runtime}

    children = [{Caxton.Runtime, name: runtime}, {Caxton.Platform, name: platform} | agents]

    start_supervised!(%{
      id: :tree,
      start: {Supervisor, :start_link, [children, [strategy: :one_for_one]]}
    })

    :ok = Agent.register("me", platform: platform)

    for {name, count} <- [{runtime, 1}, {platform, 2}] do
      old = Process.whereis(name)
      Process.exit(old, :kill)
      eventually(fn -> Process.whereis(name) not in [nil, old] end)
      for n <- 1..10, do: assert(content!({platform, "a#{n}"}) == count)
    end

    assert "me" in Agent.list(platform: platform)

    eventually(fn ->
      match?({:ok, _}, Agent.start(name: "new", source: @counter, platform: platform))
    end)
  end

  test "platforms have names of their own, and messages pass through no process of theirs" do
    [one, other] = [platform!(), platform!()]

    for platform <- [one, other],
        do: {:ok, _} = Agent.start(name: "same", source: @counter, platform: platform)

    for {_id, pid, _, _} <- Supervisor.which_children(one), is_pid(pid), do: :sys.suspend(pid)
    :sys.suspend(one)

    assert [
             content!({one, "same"}),
             content!("same", nil, platform: one),
             content!({other, "same"})
           ] == [1, 2, 1]

    :sys.resume(one)
    assert {:error, %{reason: :noproc}} = Agent.send({:nowhere, "same"}, [])
  end

  test "the processes that use its store work for whoever started it" do
    name = unique_atom("platform")
    {:ok, supervisor} = Caxton.Platform.start_link(name: name)

    for {id, pid, _type, _modules} <- Supervisor.which_children(supervisor),
        id in [:recovery, :collector] do
      {:dictionary, dictionary} = Process.info(pid, :dictionary)
      send(self(), {id, dictionary[:"$callers"]})
    end

    test = self()
    assert_received {:recovery, [^test | _]}
    assert_received {:collector, [^test | _]}
    Supervisor.stop(supervisor)
  end

  test "a process that exits leaves nothing in the tables" do
    platform = platform!()
    %{tables: tables} = Caxton.Platform.Config.get(platform)
    sizes = fn -> Map.new(tables, fn {id, table} -> {id, :ets.info(table, :size)} end) end
    before = sizes.()

    Task.await(
      Task.async(fn ->
        {:ok, _} =
          Agent.start(name: "a", source: @counter, platform: platform, capabilities: ["c"])

        content!({platform, "a"})
        Agent.register("b", platform: platform, capabilities: ["c"])
        Agent.subscribe("t", platform: platform)
        Agent.stop({platform, "a"})
      end)
    )

    eventually(fn -> sizes.() == before end)
  end

  describe "policy" do
    test "limits senders and performatives, but not replies to the agent's own asks" do
      {me, other} = {register!(), agent!(@counter)}

      agent =
        agent!("export const onMessage = async (m, ctx) => (await ctx.ask('#{other}')).content",
          policy: [senders: [me], performatives: [:request]]
        )

      assert content!(agent) == 1
      assert {:error, %{reason: :unauthorized}} = Agent.send(agent, performative: :inform)

      assert {:error, %{reason: :unauthorized}} =
               Task.await(Task.async(fn -> Agent.ask(agent, []) end))
    end

    test "gives each sender a rate of its own" do
      agent = agent!(@counter, policy: [rate: {3, 3_600_000}])
      burst = fn -> for _ <- 1..4, do: Agent.send(agent, performative: :inform) end

      for results <- [burst.(), Task.await(Task.async(burst))],
          do: assert([:ok, :ok, :ok, {:error, %{reason: :rate_limited}}] = results)
    end
  end

  test "tenants cannot see, find, hear or reach each other" do
    {topic, skill, me} = {unique(), unique(), register!()}

    source = """
    export const capabilities = ["#{skill}"];
    export const init = (ctx) => ctx.subscribe("#{topic}");
    export async function onMessage(m, ctx) {
      if (m.params.topic) return ctx.send("#{me}", {performative: "inform", content: "heard"});
      if (!m.content) return "reached";
      ctx.publish("#{topic}");
      const tried = m.content.map((to) => ctx.ask(to).then((r) => r.content, (e) => e.code));
      return [(await ctx.find("#{skill}")).sort(), (await ctx.search({name: "#{skill}"})).length, await Promise.all(tried)];
    }
    """

    [a, friend, rival, plain] =
      for tenant <- [[tenant: "a"], [tenant: :a], [tenant: "b"], []], do: agent!(source, tenant)

    assert content!(a, [friend, rival, plain]) == [
             Enum.sort([a, friend]),
             2,
             ~w(reached unknown_receiver unknown_receiver)
           ]

    for name <- [a, friend, rival, plain], do: content!(name)
    for name <- [a, friend], do: assert_received({:caxton, %{sender: ^name, content: "heard"}})
    refute_received {:caxton, _}

    inside = fn ->
      Agent.register(unique(), tenant: "b") &&
        {Agent.send(a, []), Enum.map(Caxton.Directory.search(skill), & &1.agent)}
    end

    assert {{:error, %{reason: :unknown_receiver}}, [^rival]} = Task.await(Task.async(inside))
  end

  test "a guest cannot have the host's reply go to another tenant" do
    host = process!(self(), &tap(&2, fn test -> send(test, {:caxton, &1}) end))

    source =
      "export const onMessage = (m, ctx) => ctx.ask('#{host}', {reply_to: m.content}, {timeout: 1}).catch((e) => e.message)"

    [red, friend, blue, plain] =
      for tenant <- ["red", "red", "blue", nil],
          do: agent!(source, if(tenant, do: [tenant: tenant], else: []))

    for {from, to} <- [{red, blue}, {red, [friend, plain]}, {red, "nobody"}, {plain, blue}],
        do: assert(content!(from, to) =~ "reply_to names an unknown agent")

    refute_received {:caxton, _}
    content!(red, friend)
    assert_receive {:caxton, %{reply_to: ^friend}}
  end
end

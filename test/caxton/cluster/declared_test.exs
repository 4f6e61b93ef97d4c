defmodule Caxton.Cluster.DeclaredTest do
  use Caxton.ClusterCase

  @moduletag :tmp_dir

  defp source(version, migrate \\ "({ ...state, migrated: (state.migrated ?? 0) + 1 })") do
    """
    export const migrate = (state) => #{migrate};
    export const onMessage = (msg, { env, state }) => [#{version}, env.V, state.n = (state.n ?? 0) + 1, state.migrated ?? 0];
    """
  end

  defp declare(peer, name, opts),
    do: call(peer, Nodes, :supervise, [[{Agent, [name: name] ++ opts}]])

  defp move(peer, name, to), do: assert(call(peer, Agent, :migrate, [name, to.node]) == :ok)
  defp await(peer, name), do: eventually(fn -> match?(%{status: :running}, info!(peer, name)) end)

  defp await_successor(peer, name, pid),
    do:
      eventually(fn ->
        match?(%{pid: other, status: :running} when other != pid, info!(peer, name))
      end)

  test "an agent takes the code and options that its new node declares", %{tmp_dir: dir} do
    [old, same, new] = cluster!(3, store: {Caxton.Stores.SQLite, path: "#{dir}/db"})

    for durable <- [false, true], name = unique() do
      for peer <- [old, same],
          do: declare(peer, name, source: source(1), env: [V: "a"], durable: durable)

      declare(new, name, source: source(2), env: [V: "b"], durable: durable)
      assert call(old, Agent, :reload, [name, [source: source(9)]]) == :ok

      move(old, name, same)
      assert ask!(old, name) == [9, "a", 1, 1]
      move(old, name, new)
      assert ask!(old, name) == [2, "b", 2, 2]

      pid = info!(new, name).pid
      on(new, do: Process.exit(pid, :kill))
      await_successor(new, name, pid)
      assert ask!(new, name) == if(durable, do: [2, "b", 3, 2], else: [2, "b", 1, 0])
    end

    for {changed, answer} <- [
          {[source: source(2, "{ throw 1 }")], [1, "b", 1, 0]},
          {[source: source(1)], [1, "b", 1, 0]},
          {[source: source(2), tenant: "other"], [1, "a", 1, 0]}
        ],
        name = unique() do
      declare(old, name, source: source(1), env: [V: "a"])
      declare(new, name, [env: [V: "b"]] ++ changed)
      move(old, name, new)
      assert ask!(old, name) == answer
    end
  end

  test "the new node's tools and capabilities count, and a failed upgrade is tried again" do
    [old] = cluster!(1, tools: [old: &Function.identity/1])
    [first, second] = cluster!(2, tools: [new: &Function.identity/1])
    connect([old, first, second])

    eventually(fn ->
      Enum.all?([old, first, second], &(length(on(&1, do: Platform.health().nodes)) == 3))
    end)

    declare(old, "a", source: source(1), tools: [:old], capabilities: ["old"])
    upgrade = source(2, "{ if (!state.n) throw 1 }")

    for peer <- [first, second],
        do: declare(peer, "a", source: upgrade, tools: [:new], capabilities: ["new"])

    move(old, "a", first)
    assert ask!(old, "a") == [1, nil, 1, 0]
    assert info!(old, "a").capabilities == ["new"]
    move(old, "a", second)
    assert ask!(old, "a") == [2, nil, 2, 0]
  end

  test "a rest_for_one tree outlives a crash of a platform that had taken its agent over" do
    [a] = cluster!(1)
    b = tap(Nodes.start(), fn peer -> on_exit(fn -> Nodes.stop(peer) end) end)
    connect([a, b])
    declare(a, "nomad", source: source(1))
    children = [Caxton.Runtime, Platform, {Agent, name: "nomad", source: source(1)}]

    supervisor =
      on(b,
        do:
          tap(
            elem(Supervisor.start_link(children, strategy: :rest_for_one), 1),
            &Process.unlink/1
          )
      )

    move(a, "nomad", b)

    pid = info!(b, "nomad").pid

    on(b, do: Logger.configure(level: :critical) && Process.exit(Process.whereis(Platform), :kill))

    await_successor(b, "nomad", pid)
    assert length(call(b, Supervisor, :which_children, [supervisor])) == 3
  end

  test "one that has moved away and back outlives a crash of its platform" do
    [a, b] = cluster!(2)
    slow = "export const shutdown = () => new Promise((resolve) => setTimeout(resolve, 800));"
    supervisor = declare(a, "nomad", source: slow <> source(1))
    for to <- [b, a], do: move(a, "nomad", to)
    assert call(a, Supervisor, :restart_child, [supervisor, "nomad"]) == {:ok, :undefined}

    assert {:error, {:already_started, _pid}} =
             call(a, Agent, :start_link, [[name: "nomad", source: source(2)]])

    pid = info!(a, "nomad").pid

    on(a, do: Logger.configure(level: :critical) && Process.exit(Process.whereis(Platform), :kill))

    await_successor(a, "nomad", pid)
    assert ask!(a, "nomad") == [1, nil, 1, 0]
  end

  test "a durable one comes back from a node that took it over and never connected", %{
    tmp_dir: dir
  } do
    children = [{Agent, name: "shared", source: source(1), durable: true}]

    [[a], [b]] =
      for _ <- 1..2, do: cluster!(1, [store: {Caxton.Stores.SQLite, path: "#{dir}/db"}], children)

    assert ask!(b, "shared") == [1, nil, 1, 0]
    assert {:error, _fenced} = on(a, do: Agent.send("shared", []))
    eventually(fn -> on(a, do: Agent.list()) == [] end)
    assert ask!(b, "shared") == [1, nil, 2, 0]

    kill(b)
    await(a, "shared")
    assert ask!(a, "shared") == [1, nil, 3, 0]
  end

  test "one that was stopped stays so, and once it is started again the others stand by" do
    [a, b] = cluster!(2)
    [supervisor, _] = for name <- ~w(restarted stopped), do: declare(a, name, source: source(1))

    for name <- ~w(restarted stopped),
        do: declare(b, name, source: source(1)) && on(b, do: :ok = Agent.stop(name))

    eventually(fn ->
      match?({:ok, _pid}, call(a, Supervisor, :restart_child, [supervisor, "restarted"]))
    end)

    on(a, do: Platform.Peers.sync(Platform.Config.get(Platform)))

    kill(a)
    status!(b, :isolated)
    await(b, "restarted")
    assert on(b, do: Agent.list()) == ["restarted"]
  end
end

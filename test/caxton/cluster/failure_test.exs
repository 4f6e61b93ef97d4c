defmodule Caxton.Cluster.FailureTest do
  use Caxton.ClusterCase

  alias Caxton.Servers

  @tally "export const onMessage = (msg, ctx) => ctx.state.n = (ctx.state.n ?? 0) + 1"
  @notes "export const onMessage = ({content}, ctx) => void (content && (ctx.state[content] = (ctx.state[content] ?? 0) + 1))"

  defp notes(peer, name),
    do:
      {peer,
       on(peer,
         do: Nodes.load(&Agent.send(name, performative: :inform, content: "#{node()} #{&1}"))
       )}

  # Every message that was accepted took effect once. One whose sender got an error did so at most once.
  defp assert_exactly_once(peer, name, loads) do
    sent =
      for {from, _pid} = load <- loads,
          {number, result} <- results!(load),
          do: {"#{from.node} #{number}", result}

    eventually(fn -> info!(peer, name).mailbox == 0 end)

    eventually(fn ->
      for({note, :ok} <- sent, do: note) -- Map.keys(info!(peer, name).state) == []
    end)

    assert Enum.uniq(Map.values(info!(peer, name).state)) == [1]
    assert Enum.count(sent, &match?({_, :ok}, &1)) > 40
  end

  test "when a node dies, waiters hear of it, its entries go, and a declared agent starts elsewhere" do
    [a, b, c] = cluster!(3, [], [{Agent, name: "declared", source: @tally}])
    assert {ask!(b, "declared"), ask!(c, "declared"), info!(c, "declared").node} == {1, 2, a.node}
    name = start!(a, @tally, capabilities: ["tally"])
    survivor = start!(c, @notes)
    load = notes(b, survivor)
    watching = on(b, do: Nodes.recorder("watcher", fn -> Directory.watch("tally") end))
    on(b, do: Agent.suspend(name))
    waiting = Task.async(fn -> on(b, do: Agent.ask(name, [], timeout: :infinity)) end)
    eventually(fn -> info!(b, name).mailbox == 1 end)

    kill(a)
    assert {:error, %DeliveryError{reason: :noproc}} = Task.await(waiting)
    status!(b, :majority)

    eventually(fn ->
      match?([%{content: %{"event" => "deregistered", "agent" => ^name}}], recorded!(b, watching))
    end)

    assert on(b, do: Directory.search("tally")) == []
    assert {:error, %{reason: :unknown_receiver}} = on(b, do: Agent.send(name, []))

    eventually(fn -> Enum.all?([b, c], &("declared" in on(&1, do: Agent.list()))) end)
    assert {ask!(b, "declared"), ask!(c, "declared")} == {1, 2}
    under_way([load], 50)
    assert_exactly_once(c, survivor, [load])
  end

  test "each side of a partition serves its own, and healing keeps the older of two with one name" do
    [a, b, c] = cluster!(3)
    [on_a, on_c] = for peer <- [a, c], do: start!(peer, @notes)
    loads = [notes(b, on_a), notes(c, on_a), notes(a, on_c), notes(c, on_c)]
    under_way(loads)
    events = on(a, do: Nodes.recorder())

    partition([a, b], [c])

    for {peer, status} <- [{a, :majority}, {b, :majority}, {c, :isolated}],
        do: status!(peer, status)

    start!(c, @tally, name: "twice")
    start!(a, @tally, name: "twice")
    [kept, lost] = for peer <- [a, c], do: on(peer, do: Nodes.recorder("process"))
    assert {ask!(c, "twice"), ask!(b, "twice"), ask!(b, "twice")} == {1, 1, 2}
    under_way(loads)

    heal([a, b], [c])
    for peer <- [a, b, c], do: status!(peer, :healthy)

    eventually(fn ->
      Enum.all?([a, b, c], &match?(%{node: node} when node == c.node, info!(&1, "twice")))
    end)

    assert ask!(b, "twice") == 2

    assert [%{agent: "twice", state: %{"n" => 2}}] =
             for({_, [:caxton, :cluster, :conflict], _, event} <- recorded!(a, events), do: event)

    eventually(fn ->
      match?([%{sender: "ams", content: %{"event" => "name_lost"}}], recorded!(c, lost))
    end)

    assert info!(c, "process").pid == kept

    under_way(loads)
    assert_exactly_once(b, on_a, Enum.take(loads, 2))
    assert_exactly_once(b, on_c, Enum.drop(loads, 2))
  end

  test "the status counts the nodes on each side" do
    status = &Caxton.Cluster.Health.of(%{nodes: &1, lost: &2, draining: []}).status

    assert [status.([], []), status.([:b], [:c]), status.([:b], [:c, :d]), status.([], [:c])] == [
             :healthy,
             :majority,
             :minority,
             :isolated
           ]
  end

  @tag :tmp_dir
  test "a durable agent does not move to a node with another store", %{tmp_dir: dir} do
    [[a], [b]] =
      for file <- ~w(a b),
          do: cluster!(1, store: {Caxton.Stores.SQLite, path: "#{dir}/#{file}.db"})

    connect([a, b])
    eventually(fn -> b.node in on(a, do: Platform.health().nodes) end)
    name = start!(a, @tally, durable: true)

    assert {:error, %{reason: :incompatible, detail: detail}} =
             call(a, Agent, :migrate, [name, b.node])

    assert detail =~ "share its store"

    assert ask!(b, name) == 1
    assert {:ok, _pid} = call(a, Agent, :clone, [name, "copy", [node: b.node]])
    assert {ask!(a, "copy"), ask!(a, name)} == {2, 2}
  end

  for backend <- [:redis, :postgres] do
    @tag :external
    test "on #{backend}, a durable agent moves, stays put in a partition, and outlives its node" do
      {store, connect} = Servers.store(unquote(backend))
      [a, b, c] = peers = cluster!(3, [store: store], [], connect)
      name = start!(b, @notes, durable: true)
      loads = for peer <- [b, c], do: notes(peer, name)

      for to <- [c, b, a],
          do: under_way(loads, 5) && assert(call(b, Agent, :migrate, [name, to.node]) == :ok)

      pid = info!(a, name).pid
      partition([a], [b, c])
      status!(b, :majority)
      # For longer than a lease lasts.
      Process.sleep(4_500)
      assert :ok = on(a, do: Agent.send(name, []))
      refute name in on(b, do: Agent.list())
      heal([a], [b, c])
      for peer <- peers, do: status!(peer, :healthy)
      under_way(loads)
      assert info!(c, name).pid == pid

      kill(a)

      eventually(fn ->
        match?(%{node: node, status: :running} when node != a.node, info!(b, name))
      end)

      under_way(loads)
      assert_exactly_once(b, name, loads)
    end
  end

  @tag :external
  test "a durable agent that is started on both sides commits on one" do
    {store, connect} = Servers.store(:redis)
    [a, b] = cluster!(2, [store: store], [], connect)
    name = start!(a, @notes, durable: true)
    loads = for peer <- [a, b], do: notes(peer, name)
    under_way(loads)
    partition([a], [b])
    status!(b, :isolated)
    start!(b, @notes, name: name, durable: true)
    eventually(fn -> name not in on(a, do: Agent.list()) end)
    heal([a], [b])
    status!(a, :healthy)
    under_way(loads)
    assert info!(a, name).node == b.node
    assert_exactly_once(a, name, loads)
  end
end

defmodule Caxton.Cluster.RoutingTest do
  use Caxton.ClusterCase

  @echo "export const onMessage = (msg) => msg.content"
  @whoami "export const onMessage = (msg, ctx) => ctx.name"

  setup_all do
    [a, b, c] = cluster!(3)
    %{a: a, b: b, c: c}
  end

  test "a name works from every node as soon as it is taken, and until it is given up", %{
    a: a,
    b: b,
    c: c
  } do
    name = start!(a, @echo)
    assert ask!(b, name, [1]) == [1]
    assert name in on(c, do: Agent.list())
    assert %{node: node, turns: 2} = info!(c, name)
    assert node == a.node

    assert {:error, {:already_started, pid}} =
             call(b, Agent, :start, [[name: name, source: @echo]])

    assert {:error, {:already_started, ^pid}} = on(c, do: Agent.register(name))

    assert :ok = call(b, Agent, :reload, [name, [source: @whoami]])
    assert ask!(c, name) == name
    assert :ok = on(c, do: Agent.stop(name))
    assert {:error, %{reason: :unknown_receiver}} = on(b, do: Agent.send(name, []))
    start!(b, @echo, name: name)
  end

  test "of nodes that race for a name, one gets it", %{a: a, b: b, c: c} do
    for _ <- 1..5, name = unique() do
      racing =
        for peer <- [a, b, c],
            do: Task.async(fn -> call(peer, Agent, :start, [[name: name, source: @echo]]) end)

      assert Enum.count(Task.await_many(racing, 60_000), &match?({:ok, _}, &1)) == 1
    end
  end

  test "replies find an unnamed sender, in order, and a forwarded ask finds its asker", %{
    a: a,
    b: b,
    c: c
  } do
    echo = start!(a, @echo)

    replies =
      on b do
        for n <- 1..200, do: :ok = Agent.send(echo, content: n)
        for _ <- 1..200, do: elem(Agent.receive(), 1).content
      end

    assert replies == Enum.to_list(1..200)

    pass_on =
      "({content, reply_with, sender}, ctx) => ctx.send('#{echo}', {content, reply_with, reply_to: sender})"

    assert ask!(b, start!(c, "export const onMessage = #{pass_on}"), 7) == 7
    assert {:ok, %{content: 8}} = on(b, do: Agent.ask(echo, content: 8, reply_with: "own"))
    assert on(b, do: :ets.tab2list(Platform.Config.get(Platform).tables.asks)) == []
  end

  test "a near provider comes first, and topics, searches and watches span the nodes", %{
    a: a,
    b: b,
    c: c
  } do
    {capability, watcher} = {unique(), unique()}

    watching =
      on(c,
        do:
          Nodes.recorder(watcher, fn ->
            Directory.watch(capability) && Agent.subscribe(capability)
          end)
      )

    source = "export const init = (ctx) => ctx.subscribe('#{capability}'); #{@whoami}"
    [on_a, on_b] = for peer <- [a, b], do: start!(peer, source, capabilities: [capability])

    for _ <- 1..10,
        do:
          assert(
            {ask!(a, {:capability, capability}), ask!(b, {:capability, capability})} ==
              {on_a, on_b}
          )

    assert ask!(c, {:capability, capability}) in [on_a, on_b]

    assert Enum.sort(on(c, do: Enum.map(Directory.search(capability), & &1.agent))) ==
             Enum.sort([on_a, on_b])

    answers =
      on(a,
        do:
          Agent.send({:topic, capability}, []) &&
            for(_ <- 1..2, do: elem(Agent.receive(), 1).content)
      )

    assert Enum.sort(answers) == Enum.sort([on_a, on_b])

    assert [%{sender: "df"}, %{sender: "df"}, %{params: %{"topic" => ^capability}}] =
             recorded!(c, watching)

    assert {:ok, %{results: [_, _]}} =
             on(c, do: Caxton.Protocol.contract_net({:capability, capability}, 1, choose: & &1))
  end

  test "policies, mailboxes and tenants hold across nodes", %{a: a, b: b} do
    closed = start!(a, @echo, policy: [performatives: [:inform], rate: {2, 60_000}])
    assert {:error, %{reason: :unauthorized}} = on(b, do: Agent.ask(closed, []))

    assert [:ok, :ok, {:error, %{reason: :rate_limited}}] =
             on(b, do: for(_ <- 1..3, do: Agent.send(closed, performative: :inform)))

    small = start!(a, @echo, max_mailbox: 1)

    assert [:ok, {:error, %{reason: :mailbox_full}}] =
             on(b, do: Agent.suspend(small) && for(_ <- 1..2, do: Agent.send(small, [])))

    asker =
      "export const onMessage = (msg, ctx) => ctx.ask(msg.content, {content: 1}).then((r) => r.content, (e) => e.code)"

    red = start!(a, @echo, tenant: "red")
    assert ask!(a, start!(b, asker, tenant: "red"), red) == 1
    assert ask!(a, start!(b, asker, tenant: "blue"), red) == "unknown_receiver"
  end

  test "a cycle of asks over three nodes is a deadlock, and taking turns is not", %{
    a: a,
    b: b,
    c: c
  } do
    relay = """
    export const onMessage = ({content: [next, ...rest]}, ctx) =>
      next ? ctx.ask(next, {content: rest}).then((reply) => reply.content, (error) => error.code) : "end"
    """

    [x, y, z] = for peer <- [a, b, c], do: start!(peer, relay)
    assert ask!(a, x, [y, z, x]) == "deadlock"
    for _ <- 1..20, do: assert({ask!(a, x, [y]), ask!(b, y, [x])} == {"end", "end"})
  end

  test "a trace follows a message from node to node", %{a: a, b: b, c: c} do
    trace = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"
    last = start!(c, "export const onMessage = (msg) => msg.params.traceparent")

    first =
      start!(
        b,
        "export const onMessage = async (msg, ctx) => (await ctx.ask(msg.content)).content"
      )

    assert {:ok, %{content: ^trace, params: %{"traceparent" => ^trace}}} =
             on(a, do: Caxton.Telemetry.put_traceparent(trace) && Agent.ask(first, content: last))
  end

  test "a late reply is a dead letter", %{a: a, b: b} do
    events = on(b, do: Nodes.recorder())
    name = start!(a, @echo)
    on(b, do: Agent.suspend(name))

    on(b,
      do:
        Nodes.recorder("patient", fn ->
          {:error, %{reason: :timeout}} = Agent.ask(name, [], timeout: 100)
        end)
    )

    eventually(fn -> on(a, do: :ets.tab2list(Platform.Config.get(Platform).tables.asks)) == [] end)

    on(b, do: Agent.resume(name))

    eventually(fn ->
      Enum.any?(
        recorded!(b, events),
        &match?({_, [:caxton, :dead_letter], _, %{reason: :timeout}}, &1)
      )
    end)
  end
end

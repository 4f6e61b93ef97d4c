defmodule Caxton.Cluster.MigrationTest do
  use Caxton.ClusterCase

  # Counts each sender's numbers, and notes any that is out of turn.
  @ledger """
  let turns = 0;
  export const capabilities = ["ledger"];
  export function init(ctx) {
    ctx.state = { last: {}, wrong: [], ticks: 0 };
    ctx.subscribe(ctx.name);
    ctx.setTimer("tick", { every: 20 });
  }
  export const onTimer = (_, ctx) => ctx.state.ticks++;
  export function onMessage({ content }, { state }) {
    if (content === null) return turns;
    const [from, number] = content;
    if (number !== (state.last[from] ?? 0) + 1) state.wrong.push(content);
    turns++;
    return (state.last[from] = number);
  }
  """

  @nomad """
  const note = (what) => (argument, ctx) => {
    if (ctx.state.refuse === what) throw new Error("not now");
    (ctx.state.seen ??= []).push([what, argument]);
  };
  export const beforeMove = note("beforeMove"), afterMove = note("afterMove");
  export const beforeClone = note("beforeClone"), afterClone = note("afterClone");
  export function onMessage(msg, ctx) {
    if (msg.sender === "ams") return void (ctx.state.failed = msg.content.error);
    return eval(msg.content) ?? null;
  }
  """

  setup_all do
    [a, b, c] = cluster!(3)
    %{a: a, b: b, c: c}
  end

  defp senders(peers, name) do
    for peer <- peers, how <- [:send, :ask, :topic] do
      load =
        on peer do
          Nodes.load(fn number ->
            fields = [performative: :inform, content: ["#{node()} #{how}", number]]
            # Or on a slow machine the mailbox would grow without end.
            if rem(number, 20) == 0, do: {:ok, _} = Agent.ask(name, [], timeout: 30_000)

            case how do
              :send ->
                Agent.send(name, fields)

              :topic ->
                Agent.send({:topic, name}, fields)

              :ask ->
                with {:ok, %{content: ^number}} <- Agent.ask(name, fields, timeout: 30_000),
                     do: :ok
            end
          end)
        end

      {peer, load}
    end
  end

  defp assert_all_counted(peer, name, loads) do
    results = Enum.map(loads, &results!/1)
    assert Enum.reject(List.flatten(results), &match?({_number, :ok}, &1)) == []
    assert ask!(peer, name) == length(List.flatten(results))
    assert %{"wrong" => [], "last" => last} = info!(peer, name).state
    assert Enum.sort(Map.values(last)) == Enum.sort(Enum.map(results, &length/1))
  end

  test "nothing is lost, doubled or reordered while an agent moves under load", %{
    a: a,
    b: b,
    c: c
  } do
    watcher = unique()
    name = start!(a, @ledger, globals: :keep)
    watching = on(c, do: Nodes.recorder(watcher, fn -> Directory.watch("ledger") end))
    loads = senders([a, b, c], name)

    for {from, to} <- Enum.zip(Stream.cycle([a, c]), Enum.take(Stream.cycle([b, c, a]), 20)) do
      under_way(loads, 2)
      assert call(from, Agent, :migrate, [name, to.node]) == :ok
      assert info!(from, name).node == to.node
    end

    assert_all_counted(a, name, loads)

    assert %{
             timers: ["tick"],
             subscriptions: [^name],
             capabilities: ["ledger"],
             state: %{"ticks" => ticks}
           } = info!(a, name)

    eventually(fn -> info!(a, name).state["ticks"] > ticks end)
    assert recorded!(c, watching) == []
    on(a, do: Agent.stop(name))
  end

  test "an agent carries on where it was if the target dies midway", %{a: a, b: b} do
    [doomed] = cluster!(1)
    connect([a, b, doomed])
    eventually(fn -> doomed.node in on(a, do: Platform.health().nodes) end)
    name = start!(a, @ledger, globals: :keep)
    loads = senders([a, b], name)

    # The target loads the code, and then cannot start the process.
    on(doomed, do: :sys.suspend(Platform.Children.whereis(Platform.Config.get(Platform), :agents)))

    moving = Task.async(fn -> call(b, Agent, :migrate, [name, doomed.node]) end)

    eventually(fn ->
      on(a,
        do:
          Platform.Delivery.Mailbox.status(
            Platform.Registry.Names.local(Platform.Config.get(Platform), name)
          )
      ) == :moving
    end)

    kill(doomed)

    assert {:error, %MigrationError{reason: :unreachable}} = Task.await(moving, 30_000)
    under_way(loads)
    assert info!(b, name).node == a.node
    assert_all_counted(b, name, loads)
    on(a, do: Agent.stop(name))
  end

  test "a target that answers too late never runs the agent", %{a: a, b: b} do
    name = start!(a, @ledger, globals: :keep)
    loads = senders([a, b], name)

    supervisor =
      on(b,
        do:
          tap(Platform.Children.whereis(Platform.Config.get(Platform), :agents), &:sys.suspend/1)
      )

    assert {:error, %{reason: :unreachable}} =
             call(a, Agent, :migrate, [name, b.node, [timeout: 1_000]])

    on(b, do: :sys.resume(supervisor))
    under_way(loads)
    assert info!(b, name).node == a.node
    assert_all_counted(b, name, loads)
    on(a, do: Agent.stop(name))
  end

  test "a suspended agent moves with its mail, its policy and its caps", %{a: a, b: b} do
    name =
      start!(a, @nomad,
        fuel: 5_000_000,
        env: [K: "v"],
        policy: [performatives: [:request]],
        tenant: "t"
      )

    on(a,
      do:
        Agent.suspend(name) &&
          for(
            n <- 1..3,
            do: Agent.send(name, content: "ctx.state.n = (ctx.state.n ?? '') + #{n}")
          )
    )

    assert call(a, Agent, :migrate, [name, b.node]) == :ok
    assert %{status: :suspended, mailbox: 3, tenant: "t"} = info!(a, name)
    on(a, do: Agent.resume(name))
    assert ask!(a, name, "ctx.state.n + ctx.env.K") == "123v"
    assert {:error, %{reason: :unauthorized}} = on(a, do: Agent.send(name, performative: :inform))

    assert {:ok, %{content: %{"error" => "fuel_exhausted"}}} =
             on(a, do: Agent.ask(name, content: "for(;;);"))
  end

  test "hooks run on each side, and a hook or a pin can say no", %{a: a, b: b} do
    {name, copy} = {start!(a, @nomad), unique()}
    assert call(b, Agent, :migrate, [name, b.node]) == :ok
    assert {:ok, pid} = call(b, Agent, :clone, [name, copy, [node: a.node]])
    assert node(pid) == a.node
    moved = [["beforeMove", "#{b.node}"], ["afterMove", "#{b.node}"], ["beforeClone", copy]]
    assert ask!(a, name, "ctx.state.seen") == moved
    assert ask!(b, copy, "ctx.state.seen") == moved ++ [["afterClone", name]]
    assert {:error, {:already_started, ^pid}} = on(b, do: Agent.clone(name, copy))

    ask!(a, name, "ctx.state.refuse = 'beforeMove'")

    assert {:error, %{reason: :refused, detail: "beforeMove failed: Error: not now"}} =
             call(a, Agent, :migrate, [name, a.node])

    ask!(a, name, "ctx.pin(60000)")
    assert {:error, %{reason: :pinned}} = call(a, Agent, :migrate, [name, a.node, [timeout: 100]])
    assert {:error, %{reason: :pinned}} = on(a, do: Agent.clone(name, "no", timeout: 0))
    assert call(a, Agent, :migrate, [name, a.node, [force: true]]) == :ok
    ask!(a, name, "ctx.state.refuse = null, ctx.pin(200)")
    assert call(a, Agent, :migrate, [name, b.node]) == :ok
  end

  test "a guest moves and clones itself only if granted, and within bounds", %{a: a, b: b} do
    plain = start!(a, @nomad)

    assert {:ok, %{content: %{"message" => "ctx.move: unauthorized" <> _}}} =
             on(a, do: Agent.ask(plain, content: "ctx.move('x')"))

    name = start!(a, @nomad, mobility: [:move, :clone])
    assert [here | others] = ask!(a, name, "ctx.nodes()")
    assert here == "#{a.node}" and "#{b.node}" in others
    ask!(a, name, "ctx.move('#{b.node}'), ctx.clone('1')")
    eventually(fn -> info!(a, name).node == b.node end)
    assert info!(a, name <> "/1").node == a.node

    assert {:ok, %{performative: :failure}} =
             on(a, do: Agent.ask(name <> "/1", content: "ctx.clone('2')"))

    ask!(a, name, "ctx.move('no@where')")
    eventually(fn -> info!(a, name).state["failed"] == "unreachable" end)
    for n <- 2..65, do: ask!(a, name, "ctx.clone('#{n}')")
    eventually(fn -> info!(a, name).state["failed"] == "refused" end)
    assert Enum.count(on(a, do: Agent.list()), &String.starts_with?(&1, name <> "/")) == 64
  end

  test "a guest's moves and copies are made in order, before its next turn or its end", %{
    a: a,
    b: b,
    c: c
  } do
    name = start!(a, @nomad, mobility: [:move, :clone])

    steps = [
      "ctx.move('#{b.node}')",
      "ctx.clone('1')",
      "ctx.move('#{c.node}')",
      "ctx.clone('2'), ctx.stop()"
    ]

    on(a,
      do:
        Agent.suspend(name) && Enum.each(steps, &Agent.send(name, content: &1)) &&
          Agent.resume(name)
    )

    eventually(fn -> name not in on(a, do: Agent.list()) end)
    assert {info!(a, name <> "/1").node, info!(a, name <> "/2").node} == {b.node, c.node}

    assert {:ok, %{content: %{"message" => "ctx.move: a turn may ask for one move" <> _}}} =
             on(a, do: Agent.ask(name <> "/1", content: "ctx.move('x'), ctx.move('y')"))

    restless =
      start!(a, "export const init = () => 0, beforeMove = (to, ctx) => ctx.move(to)",
        mobility: [:move]
      )

    assert {:error, %{reason: :refused, detail: detail}} =
             call(a, Agent, :migrate, [restless, b.node])

    assert detail =~ "beforeMove cannot ask for this"
  end

  test "a node that lacks the agent's runtime says so", %{a: a, b: b} do
    on(a, do: Nodes.supervise([{Caxton.Runtime, name: :only_here}]))
    name = start!(a, @nomad, runtime: :only_here)

    assert {:error, %{reason: :incompatible, detail: detail}} =
             call(a, Agent, :migrate, [name, b.node])

    assert detail =~ ":only_here is not running"
    assert {:error, %{reason: :unreachable}} = on(a, do: Agent.migrate(name, :no@where))
    assert ask!(b, name, "ctx.state.seen") == nil
  end

  test "draining spreads a node's agents over the others, under load" do
    [a, b, c] = cluster!(3)
    names = for _ <- 1..20, do: start!(a, @ledger, globals: :keep)
    loads = senders([a, b], hd(names))
    under_way(loads)
    assert on(a, do: Platform.drain()) == :ok

    assert Enum.frequencies(for name <- names, do: info!(b, name).node) == %{
             b.node => 10,
             c.node => 10
           }

    assert_all_counted(b, hd(names), loads)
    assert {:error, %{reason: :unreachable}} = call(b, Agent, :migrate, [hd(names), a.node])

    assert on(b, do: Platform.drain()) == :ok
    assert {:error, left} = on(c, do: Platform.drain())
    assert map_size(left) == 20
  end
end

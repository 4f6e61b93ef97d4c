defmodule Caxton.Cluster.KindsTest do
  use Caxton.ClusterCase

  @moduletag :tmp_dir

  @source File.read!("test/fixtures/counting_cart.js")

  defp start_cluster!(folder, idle) do
    store = {Caxton.Stores.SQLite, path: "#{folder}/db"}
    cluster!(3, [store: store], [{Agent.Kind, name: "cart", source: @source, idle: idle}])
  end

  defp mail_from(peer) do
    {peer,
     on(peer,
       do:
         Nodes.load(fn number ->
           Process.sleep(5)

           Agent.send("cart/#{rem(number, 30)}",
             performative: :inform,
             content: "#{node()} #{number}"
           )
         end)
     )}
  end

  test "agents spread over the nodes, and each wakes on one only", %{tmp_dir: folder} do
    [a, b, c] = peers = start_cluster!(folder, 60_000)

    peers
    |> Enum.map(fn peer ->
      Task.async(fn ->
        on(peer, do: for(id <- 1..60, do: :ok = Agent.send("cart/#{id}", content: "#{node()}")))
      end)
    end)
    |> Task.await_many(120_000)

    for id <- 1..60,
        do: eventually(fn -> map_size(info!(b, "cart/#{id}").state["messages"]) == 3 end)

    counts = Enum.frequencies(for id <- 1..60, do: info!(c, "cart/#{id}").node)
    assert Enum.all?([a, b, c], &(counts[&1.node] > 5))
  end

  test "a task goes on after its agent has moved, durable or not", %{tmp_dir: folder} do
    [a, b, _c] = start_cluster!(folder, 15)

    source = """
    export const tasks = { async work(input, step) { return [await step.run("draw", Math.random), await step.waitFor("go")] } };
    export const onMessage = (msg, ctx) => ctx.spawn("work");
    export const onTask = ({result}, ctx) => { ctx.state.result = result };
    """

    for opts <- [[], [durable: true], [durable: true, idle: 300]] do
      name = start!(a, source, opts)
      id = ask!(a, name)
      eventually(fn -> match?([%{status: :waiting}], info!(a, name).tasks) end)
      assert call(a, Agent, :migrate, [name, b.node]) == :ok
      if opts[:idle], do: eventually(fn -> info!(a, name).status == :asleep end)
      assert call(a, Agent, :signal, [name, id, "go", 1]) == :ok
      assert [_drawn, 1] = eventually(fn -> info!(a, name).state["result"] end)
    end
  end

  test "when a node is killed, every message, timer and task takes effect once", %{
    tmp_dir: folder
  } do
    [a, b, c] = start_cluster!(folder, 15)
    loads = [mail_from(b), mail_from(c)]
    under_way(loads, 90)
    kill(a)
    under_way(loads, 90)

    accepted =
      for {peer, _pid} = load <- loads,
          {number, :ok} <- results!(load),
          do: "#{peer.node} #{number}"

    assert length(accepted) > 200

    Caxton.Carts.assert_each_once(accepted, &info!(b, &1))
  end
end

defmodule Caxton.Cluster.PublishingTest do
  use Caxton.ClusterCase

  alias Caxton.{FlakyStore, Servers}
  alias Caxton.Store.Binaries

  @moduletag :tmp_dir

  @subscriber """
  export function init(ctx) {
    ctx.state.log = [];
    ctx.subscribe("news");
  }
  export function onMessage({content}, ctx) {
    if (content === "unsubscribe") ctx.unsubscribe("news");
    else if (content !== null) ctx.state.log.push(content);
    return true;
  }
  """

  @publisher """
  export function onMessage({performative, content}, ctx) {
    if (performative === "request") ctx.publish("news", content);
    return true;
  }
  """

  test "on SQLite, each publish reaches a subscriber once while its node is killed", context do
    fail_over(cluster!(3, store: {Caxton.Stores.SQLite, path: "#{context.tmp_dir}/db"}))
  end

  for backend <- [:redis, :postgres] do
    @tag :external
    test "on #{backend}, each publish reaches a subscriber once while its node is killed" do
      {store, connect} = Servers.store(unquote(backend))
      fail_over(cluster!(3, [store: store], [], connect))
    end
  end

  for ending <- [:is_killed, :leaves] do
    test "a publish that had to wait arrives although its node #{ending}", %{tmp_dir: folder} do
      [a, b] = peers = for _ <- 1..2, do: Nodes.start()
      on_exit(fn -> Enum.each(peers, &Nodes.stop/1) end)
      connect(peers)
      [_, supervisor] = for peer <- peers, do: start_on_flaky_store(peer, "#{folder}/db")
      start!(a, @subscriber, name: "reader", durable: true)

      # The subscriber goes on running, so no start of its own leads it to its drop box.
      on(a, do: FlakyStore.set(:persistent_term.get(:switch), :down))
      assert publish(b, "waited") == :ok

      case unquote(ending) do
        :is_killed -> kill(b)
        :leaves -> call(b, Supervisor, :stop, [supervisor])
      end

      on(a, do: FlakyStore.set(:persistent_term.get(:switch), :up))
      eventually(fn -> log(a) == ["waited"] end)
      eventually(fn -> on(a, do: Binaries.list_all(Platform, "caxton/notices/")) == {:ok, []} end)
    end
  end

  test "an agent that unsubscribes during a partition gets none afterwards", %{tmp_dir: folder} do
    [a, b] = cluster!(2, store: {Caxton.Stores.SQLite, path: "#{folder}/db"})
    start!(a, @subscriber, name: "reader", durable: true)
    partition([a], [b])
    for peer <- [a, b], do: status!(peer, :isolated)
    ask!(a, "reader", "unsubscribe")
    heal([a], [b])
    for peer <- [a, b], do: status!(peer, :healthy)
    on(b, do: Platform.Peers.sync(Platform.Config.get(Platform)))

    assert publish(b, "unwanted") == :ok
    ask!(b, "reader")
    assert log(a) == []
  end

  test "a node that joins does not take a topic that was left from the store", %{tmp_dir: folder} do
    store = {Caxton.Stores.SQLite, path: "#{folder}/db"}
    [a] = cluster!(1, store: store)
    start!(a, @subscriber, name: "reader", durable: true)
    key = Caxton.Durable.Keys.topic("news", "reader")
    {:ok, [{row, _version}]} = call(a, Binaries, :get, [Platform, [key]])
    ask!(a, "reader", "unsubscribe")

    # The index loses a row some time after the turn, and a busy agent puts that off.
    eventually(fn -> call(a, Binaries, :get, [Platform, [key]]) == {:ok, [nil]} end)
    :ok = call(a, Binaries, :put, [Platform, [{key, row}]])

    [b] = cluster!(1, [store: store], [], &connect([a, &1]))
    on(b, do: Platform.Peers.sync(Platform.Config.get(Platform)))
    assert publish(b, "unwanted") == :ok
    ask!(b, "reader")
    assert log(a) == []
  end

  defp fail_over([a, b, c]) do
    start!(a, @subscriber, name: "reader", durable: true)
    start!(b, @publisher, name: "durable", durable: true)
    start!(c, @publisher, name: "plain")

    loads = [
      {"process b", from_process(b, "process b")},
      {"process c", from_process(c, "process c")},
      {"durable", from_guest(b, "durable")},
      {"plain", from_guest(c, "plain")}
    ]

    running = for {_from, load} <- loads, do: load
    under_way(running)
    kill(a)
    eventually(fn -> running_elsewhere?(b, a) and running_elsewhere?(c, a) end, 3_000)
    under_way(running)

    for {from, results} <- Enum.map(loads, fn {from, load} -> {from, results!(load)} end) do
      assert Enum.reject(results, &match?({_number, :ok}, &1)) == []
      eventually(fn -> [from, length(results)] in log(b) end, 6_000)
      assert for([^from, number] <- log(b), do: number) == Enum.to_list(1..length(results))
    end

    for prefix <- ["caxton/agents/reader/drop/", "caxton/notices/"] do
      eventually(fn -> call(b, Binaries, :list_all, [Platform, prefix]) == {:ok, []} end)
    end
  end

  defp from_process(peer, from) do
    load =
      on peer do
        Nodes.load(&Agent.send({:topic, "news"}, performative: :inform, content: [from, &1]))
      end

    {peer, load}
  end

  defp from_guest(peer, name) do
    load =
      on peer do
        Nodes.load(fn number ->
          with {:ok, %{performative: :inform}} <-
                 Agent.ask(name, [content: [name, number]], timeout: 30_000),
               do: :ok
        end)
      end

    {peer, load}
  end

  defp running_elsewhere?(peer, dead) do
    match?(%{node: node, status: :running} when node != dead.node, info!(peer, "reader"))
  end

  defp start_on_flaky_store(peer, path) do
    on peer do
      :persistent_term.put(:switch, FlakyStore.switch())
      store = {FlakyStore, path: path, switch: :persistent_term.get(:switch)}
      Nodes.supervise([Caxton.Runtime, {Platform, store: store}])
    end
  end

  defp publish(peer, content) do
    call(peer, Agent, :send, [{:topic, "news"}, [performative: :inform, content: content]])
  end

  defp log(peer), do: info!(peer, "reader").state["log"]
end

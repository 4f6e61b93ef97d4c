defmodule Caxton.Durable.PublishingTest do
  use Caxton.Case, async: true

  alias Caxton.{FlakyStore, Nodes}
  alias Caxton.Durable.DropBox
  alias Caxton.Platform.Config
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
    return ctx.state.log;
  }
  """

  @publisher """
  export function onMessage({performative, content}, ctx) {
    if (performative === "request") ctx.publish("news", content);
    return true;
  }
  """

  setup %{tmp_dir: folder} do
    switch = FlakyStore.switch()
    store = {FlakyStore, path: "#{folder}/db", switch: switch}
    %{platform: platform!(store: store), store: store, switch: switch}
  end

  test "a subscriber that is killed again and again gets each publish once, in order", context do
    platform = context.platform
    start_publishers(platform)
    start!(platform, "reader", @subscriber, durable: true)

    loads =
      for from <- ~w(process durable plain), do: {from, Nodes.load(&publish(platform, from, &1))}

    for _kill <- 1..3 do
      seen = length(log(platform))
      eventually(fn -> length(log(platform)) > seen + 30 end)
      {:ok, %{pid: pid}} = Agent.info({platform, "reader"})
      Process.exit(pid, :kill)
      eventually(fn -> running_anew?(platform, pid) end)
    end

    for {from, results} <- Enum.map(loads, fn {from, load} -> {from, Nodes.results(load)} end) do
      assert Enum.reject(results, &match?({_number, :ok}, &1)) == []
      eventually(fn -> [from, length(results)] in log(platform) end)
      assert for([^from, number] <- log(platform), do: number) == Enum.to_list(1..length(results))
    end
  end

  test "what is published while a subscriber is away outlasts the platform", context do
    %{platform: platform, store: store} = context
    start_publishers(platform)
    declare_and_shut_down(platform)
    for from <- ~w(process durable plain), do: assert(publish(platform, from, 1) == :ok)

    # The new platform has only the store to tell it of the subscriber.
    stop_supervised!(platform)
    platform = platform!(store: store)
    start!(platform, "plain", @publisher, [])
    for from <- ~w(process durable plain), do: assert(publish(platform, from, 2) == :ok)

    declare(platform)
    for from <- ~w(process durable plain), do: assert(publish(platform, from, 3) == :ok)

    for from <- ~w(process durable plain) do
      eventually(fn -> [from, 3] in log(platform) end)
      assert for([^from, number] <- log(platform), do: number) == [1, 2, 3]
    end

    assert dropped(platform) == []
  end

  test "a subscriber that is stopped gets none, and gets them again once it is started",
       context do
    %{platform: platform, store: store} = context
    start_publishers(platform)
    start!(platform, "reader", @subscriber, durable: true)
    :ok = Agent.stop({platform, "reader"})
    for from <- ~w(process durable plain), do: assert(publish(platform, from, 1) == :ok)

    stop_supervised!(platform)
    platform = platform!(store: store)
    start!(platform, "plain", @publisher, [])
    for from <- ~w(process durable plain), do: assert(publish(platform, from, 2) == :ok)
    assert dropped(platform) == []
    assert {:ok, %{outbox: 0}} = Agent.info({platform, "durable"})

    start!(platform, "reader", @subscriber, durable: true)
    for from <- ~w(process durable plain), do: assert(publish(platform, from, 3) == :ok)
    eventually(fn -> length(log(platform)) >= 3 end)
    assert Enum.sort(log(platform)) == [["durable", 3], ["plain", 3], ["process", 3]]
  end

  test "an agent that has unsubscribed gets none while it is away", %{platform: platform} do
    declare(platform)
    content!({platform, "reader"}, "unsubscribe")
    stop_supervised!(:reader)
    assert publish(platform, "process", 1) == :ok
    assert dropped(platform) == []
  end

  test "a publish that seemed to fail does not come after a later one", context do
    %{platform: platform, switch: switch} = context
    start!(platform, "reader", @subscriber, durable: true)
    publish = &Agent.send({platform, {:topic, "news"}}, performative: :inform, content: &1)

    FlakyStore.set(switch, :lose_answers)
    assert {:error, %DeliveryError{outcome: :unknown}} = publish.("first")
    FlakyStore.set(switch, :up)
    assert publish.("second") == :ok
    assert content!({platform, "reader"}) == ["first", "second"]
  end

  test "a publish does not time out behind a subscriber's backlog", context do
    %{platform: platform, switch: switch} = context
    declare_and_shut_down(platform)
    for number <- 1..200, do: :ok = publish(platform, "process", number)

    FlakyStore.set(switch, :slow)
    declare(platform)
    fields = [performative: :inform, content: ["process", 201]]
    assert Agent.send({platform, {:topic, "news"}}, fields, timeout: 2_000) == :ok

    FlakyStore.set(switch, :up)
    eventually(fn -> ["process", 201] in log(platform) end)
    assert log(platform) == for(number <- 1..201, do: ["process", number])
  end

  test "erasing a subscriber that is away leaves nothing of its mail", %{platform: platform} do
    declare_and_shut_down(platform)
    :ok = publish(platform, "process", 1)
    :ok = Agent.stop({platform, "reader"}, erase: true)
    assert dropped(platform) == []
    eventually(fn -> DropBox.all_expected(Config.get(platform)) == [] end)
  end

  # A guest may name 10,000 receivers, and an outbox holds as many messages for one of them.
  @tag timeout: 600_000
  @tag :external
  test "a topic can have more than 10,000 durable subscribers", %{platform: platform} do
    names = for number <- 1..10_050, do: "reader-#{number}"
    {:ok, module} = Caxton.compile(@subscriber)
    start = &Agent.start(name: &1, module: module, platform: platform, durable: true)

    for result <- Task.async_stream(names, start, max_concurrency: 200, timeout: :infinity) do
      assert {:ok, {:ok, _pid}} = result
    end

    start_publishers(platform)
    for from <- ~w(process durable plain), do: assert(publish(platform, from, 1, 300_000) == :ok)

    for name <- names do
      eventually(fn -> length(state!({platform, name})["log"]) >= 3 end, 30_000)
    end

    eventually(fn -> match?({:ok, %{outbox: 0}}, Agent.info({platform, "durable"})) end)
    logs = Enum.frequencies_by(names, &Enum.sort(state!({platform, &1})["log"]))
    assert logs == %{[["durable", 1], ["plain", 1], ["process", 1]] => 10_050}
  end

  defp start!(platform, name, source, opts) do
    {:ok, _pid} = Agent.start([name: name, source: source, platform: platform] ++ opts)
  end

  defp start_publishers(platform) do
    start!(platform, "durable", @publisher, durable: true)
    start!(platform, "plain", @publisher, [])
  end

  defp declare(platform) do
    opts = [name: "reader", source: @subscriber, platform: platform, durable: true]
    start_supervised!({Agent, opts}, id: :reader)
  end

  # An agent that its supervisor shuts down is away, and not stopped.
  defp declare_and_shut_down(platform) do
    declare(platform)
    stop_supervised!(:reader)
  end

  defp publish(platform, from, number, timeout \\ 15_000)

  defp publish(platform, "process", number, timeout) do
    fields = [performative: :inform, content: ["process", number]]
    Agent.send({platform, {:topic, "news"}}, fields, timeout: timeout)
  end

  defp publish(platform, from, number, timeout) do
    with {:ok, %{performative: :inform}} <-
           Agent.ask({platform, from}, [content: [from, number]], timeout: timeout) do
      :ok
    end
  end

  defp log(platform), do: state!({platform, "reader"})["log"]

  defp running_anew?(platform, old_pid) do
    case Agent.info({platform, "reader"}) do
      {:ok, %{pid: pid, status: :running}} -> pid != old_pid
      _absent_or_starting -> false
    end
  end

  defp dropped(platform) do
    {:ok, keys} = Binaries.list_all(platform, "caxton/agents/reader/drop/")
    keys
  end
end

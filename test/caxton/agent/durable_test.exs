defmodule Caxton.Agent.DurableTest do
  use Caxton.Case, async: true

  alias Caxton.{FlakyStore, StoreError}
  alias Caxton.Store.Binaries

  @moduletag :tmp_dir

  @log """
  export const init = (ctx) => ctx.state.log = [];
  export const onTimer = (name, ctx) => ctx.state.log.push(name);
  export async function onMessage({content}, ctx) {
    if (content?.run) await eval(`(async () => { ${content.run} })()`);
    else if (content !== null) ctx.state.log.push(content);
    return ctx.state.log;
  }
  """

  setup %{tmp_dir: folder} do
    switch = FlakyStore.switch()
    %{switch: switch, store: {FlakyStore, path: Path.join(folder, "agents.db"), switch: switch}}
  end

  defp start!(platform, name, opts \\ []) do
    {:ok, _} =
      Agent.start([name: name, platform: platform, durable: true] ++ opts ++ [source: @log])

    {platform, name}
  end

  defp tell(agent, content), do: Agent.send(agent, performative: :inform, content: content)

  defp restart!(platform, opts) do
    stop_supervised!(platform)
    start_supervised!({Caxton.Platform, [name: platform] ++ opts})
  end

  test "a copy has the kept globals, and comes back with the platform", %{store: store} do
    platform = platform!(store: store)
    source = "let n = 0; export const onMessage = (msg, ctx) => ctx.state.n = ++n"

    {:ok, _} =
      Agent.start(name: "one", source: source, platform: platform, durable: true, globals: :keep)

    assert content!({platform, "one"}) == 1
    assert {:ok, _} = Agent.clone({platform, "one"}, "two")
    assert content!({platform, "two"}) == 2
    restart!(platform, store: store)
    assert state!({platform, "two"}) == %{"n" => 2}
  end

  test "mail, state, timers, subscriptions and reloaded code come back with the platform", %{
    tmp_dir: folder
  } do
    for store <- [
          {Caxton.Stores.SQLite, path: "#{folder}/db", encryption_key: <<7::256>>},
          {Caxton.Stores.File, path: "#{folder}/files"}
        ] do
      platform = platform!(store: store)
      agent = start!(platform, "a/b", env: [k: "v"], capabilities: ["c"])

      :ok =
        Agent.reload(agent,
          source:
            String.replace(@log, "return ctx.state.log", "return [ctx.env.k, ...ctx.state.log]")
        )

      content!(agent, %{run: "ctx.subscribe('news'); ctx.setTimer('rang', {after: 300})"})
      :ok = Agent.suspend(agent)
      for n <- 1..3, do: :ok = tell(agent, n)

      restart!(platform, store: store)
      :ok = tell({platform, {:topic, "news"}}, 4)
      eventually(fn -> "rang" in content!(agent) end)
      assert content!({platform, {:capability, "c"}}) -- ["rang"] == ["v", 1, 2, 3, 4]
      eventually(fn -> Binaries.list_all(platform, "caxton/agents/a%2Fb/inbox/") == {:ok, []} end)
    end
  end

  test "an agent that was stopped stays stopped, and keeps its state until it is erased", %{
    store: store
  } do
    platform = platform!(store: store)
    content!(agent = start!(platform, "a"), 1)
    :ok = Agent.stop(agent)
    restart!(platform, store: store)
    assert Agent.list(platform: platform) == []

    assert {:error, %StoreError{reason: :invalid}} =
             Agent.start(
               name: "a",
               platform: platform,
               durable: true,
               source: @log,
               tenant: "other"
             )

    assert content!(
             start!(platform, "a",
               source: @log <> "export const migrate = ({log}) => ({log: [...log, 'migrated']})"
             )
           ) == [1, "migrated"]

    :ok = Agent.stop(agent, erase: true)
    assert Binaries.list_all(platform, "") == {:ok, []}
  end

  test "one that stops itself in init stays stopped too", %{store: store} do
    platform = platform!(store: store)
    start!(platform, "job", source: "export const init = (ctx) => ctx.stop()")
    restart!(platform, store: store)
    assert Agent.list(platform: platform) == []
  end

  test "mail to a durable agent that is full or away waits in the outbox", %{store: store} do
    platform = platform!(store: store)

    [sender, receiver] = [
      start!(platform, "sender"),
      start!(platform, "receiver", max_mailbox: 1)
    ]

    :ok = Agent.stop(receiver)

    content!(sender, %{
      run:
        "for (const n of [1, 2, 3]) ctx.send('receiver', {performative: 'inform', content: n}); ctx.send('nobody')"
    })

    assert [%{"error" => "unknown_receiver", "receiver" => "nobody"}] = content!(sender)

    restart!(platform, store: store)
    start!(platform, "receiver", max_mailbox: 1)
    eventually(fn -> state!(receiver)["log"] == [1, 2, 3] end)
    assert length(content!(sender)) == 1
  end

  test "a reply_by in the last year there is comes back from an inbox and an outbox", %{
    store: store
  } do
    platform = platform!(store: store)

    source =
      "export const onMessage = (msg, { state }) => state.log = [...state.log ?? [], msg.reply_by]"

    [sender, receiver] = [
      start!(platform, "sender"),
      start!(platform, "receiver", source: source, max_mailbox: 1)
    ]

    :ok = Agent.suspend(receiver)
    :ok = Agent.send(receiver, performative: :inform, reply_by: ~U[9999-12-31 23:59:59Z])

    content!(sender, %{
      run: "ctx.send('receiver', {performative: 'inform', reply_by: '9998-12-31T23:00:00-05:00'})"
    })

    restart!(platform, store: store)

    eventually(fn ->
      state!(receiver)["log"] == ["9999-12-31T23:59:59Z", "9999-01-01T04:00:00Z"]
    end)
  end

  test "a message that fails is answered once, and not tried again", %{store: store} do
    platform = platform!(store: store)
    agent = start!(platform, "a")
    :ok = Agent.send(agent, content: %{run: "throw 1"})
    assert_receive {:caxton, %{performative: :failure}}
    restart!(platform, store: store)
    assert content!(agent) == []
    refute_received _
  end

  test "while the store fails, send is an error and nothing leaves a turn", %{
    store: store,
    switch: switch
  } do
    for mode <- [:down, :lose_answers] do
      platform = platform!(store: store, tools: [hold: held_tool()])
      agent = start!(platform, "#{mode}", tools: [:hold])
      :ok = Agent.send(agent, content: %{run: "ctx.state.log.push(await ctx.tools.call('hold'))"})
      assert_receive {:held, tool, _}

      FlakyStore.set(switch, mode)
      send(tool, "once")

      assert {:error, %DeliveryError{reason: :noproc, detail: "the store failed" <> _}} =
               tell(agent, "refused")

      refute_receive {:caxton, _}, 300
      assert state!(agent) == %{"log" => []}

      FlakyStore.set(switch, :up)
      assert_receive {:caxton, %{content: ["once"]}}
      restart!(platform, store: store, tools: [hold: held_tool()])
      assert content!(agent) == ["once"]
      stop_supervised!(platform)
    end
  end

  test "on a full disk, send is an error and all that was accepted is kept", %{tmp_dir: folder} do
    store = [path: Path.join(folder, "small.db")]
    platform = platform!(store: {Caxton.Stores.SQLite, [max_bytes: 200_000] ++ store})
    agent = start!(platform, "a")
    :ok = Agent.suspend(agent)
    results = for n <- 1..100, do: tell(agent, [n, String.duplicate("x", 5_000)])
    assert {:error, %{detail: "the store failed: database or disk is full"}} = List.last(results)

    restart!(platform, store: {Caxton.Stores.SQLite, store})
    assert Enum.map(content!(agent), &hd/1) == for({:ok, n} <- Enum.zip(results, 1..100), do: n)
  end

  test "a repeated turn's tool calls and asks have the same idempotency keys", %{store: store} do
    test = self()

    platform =
      platform!(
        store: store,
        tools: [key: fn _args, context -> send(test, {:key, context.idempotency_key}) && 1 end]
      )

    :ok = Agent.register("me", platform: platform)
    {:ok, %{pid: pid}} = Agent.info(agent = start!(platform, "a", tools: [:key]))
    :ok = tell(agent, %{run: "await ctx.tools.call('key'); await ctx.ask('me')"})
    assert_receive {:key, tool_key}
    assert_receive {:caxton, %{params: %{"idempotency_key" => ask_key}}}
    assert tool_key != ask_key

    Process.exit(pid, :kill)
    assert_receive {:key, ^tool_key}
    assert_receive {:caxton, %{params: %{"idempotency_key" => ^ask_key}} = asked}
    Agent.send(nil, Message.reply(asked, :inform), platform: platform)
  end

  test "a second owner fences off the first", %{store: store} do
    first = platform!(store: store, tools: [hold: held_tool()])
    [idle, busy] = for name <- ["idle", "busy"], do: start!(first, name, tools: [:hold])
    monitors = for agent <- [idle, busy], do: Process.monitor(elem(Agent.info(agent), 1).pid)
    :ok = tell(busy, %{run: "ctx.state.log.push(await ctx.tools.call('hold'))"})
    assert_receive {:held, tool, _}

    second = platform!(store: store, tools: [hold: fn _ -> "second" end])
    send(tool, "first")
    assert {:error, %{reason: :noproc}} = tell(idle, 1)
    for monitor <- monitors, do: assert_receive({:DOWN, ^monitor, _, _, {:shutdown, :fenced}})
    assert [content!({second, "idle"}), content!({second, "busy"})] == [[], ["second"]]
    refute_received {:caxton, _}
  end

  test "a damaged or missing record stops its agent alone, which never starts blank", %{
    store: store
  } do
    platform = platform!(store: store)
    for name <- ~w(good flipped future gone), do: content!(start!(platform, name), name)
    stop_supervised!(platform)

    start_supervised!({Caxton.Store, name: raw = unique_atom("store"), store: store})
    key = &"caxton/agents/#{&1}/journal"

    {:ok, [{<<"CAXD", 2, rest::binary>> = record, _version}]} =
      Binaries.get(raw, [key.("flipped")])

    :ok =
      Binaries.put(raw, [
        {key.("flipped"), String.replace(record, "flipped", "flopped")},
        {key.("future"), <<"CAXD", 3, rest::binary>>}
      ])

    :ok = Binaries.delete(raw, [key.("gone")])

    assert ExUnit.CaptureLog.capture_log(fn ->
             start_supervised!({Caxton.Platform, name: platform, store: store})
           end) =~
             "fails its checksum"

    assert Agent.list(platform: platform) == ["good"]

    assert {:error, %StoreError{reason: :damaged} = error} =
             Agent.start(name: "future", platform: platform, durable: true, source: @log)

    assert Exception.message(error) =~ "format version 3"
  end

  test "a store that cannot keep the promises is refused", %{store: store, switch: switch} do
    FlakyStore.set(switch, :ignore_conditions)

    for platform <- [platform!(), platform!(store: store)] do
      assert {:error, %StoreError{reason: :unsupported}} =
               Agent.start(name: "a", platform: platform, durable: true, source: @log)
    end
  end

  test "agents that publish to and ask each other lose nothing as their platform stops and starts",
       %{store: store} do
    platform = platform!(store: store)
    readers = for n <- 1..30, do: start!(platform, "reader #{n}")
    for reader <- readers, do: content!(reader, %{run: "ctx.subscribe('news')"})
    writer = start!(platform, "reader 15 and a half")
    pause = "await new Promise((resolve) => setTimeout(resolve, 20))"
    :ok = Agent.suspend(writer)

    for n <- 1..12,
        step = if(rem(n, 3) == 0, do: "await ctx.ask('reader 9', {content: null}); ", else: ""),
        do: :ok = tell(writer, %{run: "#{pause}; #{step}ctx.publish('news', #{n})"})

    :ok = Agent.resume(writer)

    for count <- [1, 3, 5, 8] do
      eventually(fn -> length(state!(hd(readers))["log"]) >= count end)
      restart!(platform, store: store)
    end

    eventually(fn -> Enum.all?(readers, &(12 in state!(&1)["log"])) end)

    for reader <- readers,
        do: assert(Enum.filter(state!(reader)["log"], &is_integer/1) == Enum.to_list(1..12))
  end

  test "a start after a stop has the code and the capabilities that it gives", %{store: store} do
    platform = platform!(store: store)
    agent = start!(platform, "a", capabilities: ["old"])
    content!(agent, %{run: "ctx.advertise('own')"})
    :ok = Agent.stop(agent)
    start!(platform, "a", capabilities: ["new"])
    assert {:ok, %{capabilities: ["new", "own"]}} = Agent.info(agent)

    :ok = Agent.reload(agent, source: "export const onMessage = () => 'reloaded'")
    :ok = Agent.stop(agent)
    start!(platform, "a")
    assert content!(agent, 1) == [1]
  end
end

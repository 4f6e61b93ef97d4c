defmodule Caxton.Durable.IdempotencyTest do
  use Caxton.Case, async: true

  alias Caxton.FlakyStore

  @moduletag :tmp_dir

  @till """
  export async function onMessage({ content }, ctx) {
    if (content?.run) return await eval(`(async () => { ${content.run} })()`);
    return ctx.state.total = (ctx.state.total ?? 0) + content;
  }
  """

  setup %{tmp_dir: folder} do
    test = self()
    switch = FlakyStore.switch()

    note = fn what, context ->
      send(test, {:key, what, context.idempotency_key})
      :ok
    end

    store = {FlakyStore, path: Path.join(folder, "agents.db"), switch: switch}
    opts = [store: store, tools: [bank: held_tool(), note: note]]
    %{platform: platform!(opts), opts: opts, switch: switch}
  end

  defp start!(context, opts \\ []) do
    defaults = [name: "till", source: @till, tools: [:bank, :note], durable: true]
    opts = Keyword.merge([platform: context.platform] ++ defaults, opts)
    {:ok, _pid} = Agent.start(opts)
    {opts[:platform], opts[:name]}
  end

  defp restart!(%{platform: platform, opts: opts}) do
    stop_supervised!(platform)
    start_supervised!({Caxton.Platform, [name: platform] ++ opts})
  end

  defp tell(agent, content, key) do
    Agent.send(agent, [performative: :inform, content: content], idempotency_key: key)
  end

  defp ask(agent, content, key) do
    Agent.ask(agent, [content: content], idempotency_key: key, timeout: 15_000)
  end

  defp total!(agent), do: content!(agent, 0)

  defp answer_bank(verdict) do
    assert_receive {:held, call, _args}
    send(call, verdict)
  end

  @charge %{run: "return ctx.state.total = await ctx.tools.call('bank', 1)"}

  describe "a caller's key" do
    test "lets one send through, whatever the later ones say", context do
      agent = start!(context)
      for amount <- [1, 1, 50], do: assert(tell(agent, amount, "order-1") == :ok)
      assert tell(agent, 10, "order-2") == :ok
      assert total!(agent) == 11
    end

    test "gives each later ask the first reply, as a reply to itself", context do
      agent = start!(context)
      assert {:ok, %Message{content: 1} = first} = ask(agent, 1, "order-1")
      content!(agent, 10)

      fields = [content: 1, reply_with: "again", conversation_id: "c"]
      assert {:ok, again} = Agent.ask(agent, fields, idempotency_key: "order-1")
      assert %Message{content: 1, in_reply_to: "again", conversation_id: "c"} = again
      assert {again.performative, again.sender} == {first.performative, "till"}
      assert total!(agent) == 11
    end

    test "repeats a refusal, a large reply and an empty one", context do
      agent = start!(context)

      for code <- [
            "ctx.reply('agree'); ctx.reply('refuse', 1)",
            "return 'x'.repeat(500000)",
            "return null"
          ] do
        {:ok, first} = ask(agent, %{run: code}, code)
        {:ok, again} = ask(agent, 1, code)
        assert {again.performative, again.content} == {first.performative, first.content}
      end

      assert total!(agent) == 0
    end

    test "says so if the first ask's turn gave no reply", context do
      agent = start!(context)
      fields = [content: %{run: "ctx.state.total = 1"}]

      assert {:error, %{outcome: :unknown}} =
               Agent.ask(agent, fields, idempotency_key: "k", timeout: 50)

      assert {:error, %DeliveryError{reason: :timeout, outcome: nil} = error} =
               ask(agent, 10, "k")

      assert error.detail =~ "was handled"
      assert total!(agent) == 1
    end

    test "is shared by sends and asks", context do
      agent = start!(context)
      :ok = Agent.send(agent, [content: 1], idempotency_key: "request")
      assert {:ok, %Message{performative: :inform, content: 1}} = ask(agent, 1, "request")

      :ok = tell(agent, 10, "inform")
      assert {:ok, %Message{performative: :inform, content: nil}} = ask(agent, 10, "inform")

      {:ok, _reply} = ask(agent, 100, "ask")
      :ok = tell(agent, 100, "ask")
      assert total!(agent) == 111
    end

    test "has one effect when many use it at once", context do
      agent = start!(context)

      replies =
        1..200
        |> Task.async_stream(&{rem(&1, 10), ask(agent, 1, "order-#{rem(&1, 10)}")},
          max_concurrency: 50,
          timeout: 30_000
        )
        |> Enum.map(fn {:ok, {order, {:ok, reply}}} -> {order, reply.content} end)

      assert length(Enum.uniq(replies)) == 10
      assert total!(agent) == 10
    end

    test "is each agent's own, and is erased with it", context do
      agent = start!(context)
      other = start!(context, name: "other")
      :ok = tell([agent, other], 1, "order-1")
      :ok = tell([agent, other], 1, "order-1")
      assert {total!(agent), total!(other)} == {1, 1}

      :ok = Agent.stop(agent, erase: true)
      assert {:ok, %Message{content: 5}} = ask(start!(context), 5, "order-1")
    end

    test "outlasts a restart and a stop, among many others", context do
      agent = start!(context)
      for n <- 1..100, do: {:ok, _reply} = ask(agent, 1, "order-#{n}")
      :ok = Agent.suspend(agent)
      for _twice <- 1..2, do: :ok = tell(agent, 1_000, "waiting")

      restart!(context)
      for n <- 1..100, do: assert({:ok, %Message{content: ^n}} = ask(agent, 1, "order-#{n}"))
      :ok = Agent.stop(agent)
      :ok = tell(start!(context), 1_000, "waiting")
      assert total!(agent) == 1_100
    end

    test "makes it safe to ask again after an unknown outcome", context do
      agent = start!(context)
      FlakyStore.set(context.switch, :lose_answers)
      assert {:error, %DeliveryError{outcome: :unknown}} = ask(agent, 1, "order-1")
      assert {:error, %DeliveryError{outcome: :unknown}} = tell(agent, 10, "order-2")
      restart!(context)
      FlakyStore.set(context.switch, :up)
      eventually(fn -> match?({:ok, %{status: :running}}, Agent.info(agent)) end)

      assert {:ok, %Message{content: 1}} = ask(agent, 1, "order-1")
      :ok = tell(agent, 10, "order-2")
      assert total!(agent) == 11
    end

    test "makes a repeat wait for the first one's last attempt", context do
      agent = start!(context, retry: [attempts: 3, backoff: {1, 1}], timeout: 30_000)
      first = Task.async(fn -> ask(agent, @charge, "order-1") end)
      answer_bank({:error, "503"})
      again = Task.async(fn -> ask(agent, @charge, "order-1") end)
      answer_bank({:error, "503"})
      answer_bank(7)

      assert [{:ok, %{content: 7}}, {:ok, %{content: 7}}] =
               Task.await_many([first, again], 15_000)

      refute_received {:held, _call, _args}
    end

    test "repeats a failure, also once the message has been redelivered", context do
      agent = start!(context, timeout: 30_000)
      first = Task.async(fn -> ask(agent, @charge, "order-1") end)
      answer_bank({:error, "503"})
      assert {:ok, %Message{performative: :failure, content: why}} = Task.await(first)
      assert {:ok, %{performative: :failure, content: ^why}} = ask(agent, @charge, "order-1")

      assert {:ok, [%{id: id}]} = Agent.dead_letters(agent)
      :ok = Agent.redeliver(agent, id)
      answer_bank(7)
      assert total!(agent) == 7
      assert {:ok, %{performative: :failure, content: ^why}} = ask(agent, @charge, "order-1")
      refute_received {:held, _call, _args}
    end

    test "is not used up by a message that was refused", context do
      agent = start!(context, max_mailbox: 1)
      :ok = Agent.suspend(agent)
      :ok = tell(agent, 1, "order-1")
      assert {:error, %DeliveryError{reason: :mailbox_full}} = tell(agent, 10, "order-2")

      :ok = Agent.resume(agent)
      eventually(fn -> state!(agent) == %{"total" => 1} end)
      assert {:ok, %Message{content: 11}} = ask(agent, 10, "order-2")
    end

    test "is text of 1 to 255 bytes", context do
      agent = start!(context)

      for key <- [String.duplicate("k", 255), "ordre/é 17", "a\nb"] do
        assert {:ok, %Message{content: total}} = ask(agent, 1, key)
        assert {:ok, %Message{content: ^total}} = ask(agent, 1, key)
      end

      for key <- ["", String.duplicate("k", 256), <<255>>, 17, :order],
          call <- [&tell/3, &ask/3] do
        assert_raise ArgumentError, ~r/:idempotency_key.*1 to 255 bytes/, fn ->
          call.(agent, 1, key)
        end
      end
    end

    test "needs a durable receiver, given by name", %{platform: platform} = context do
      durable = start!(context, capabilities: ["pay"])
      plain = start!(context, name: "plain", durable: false)

      for to <- [
            plain,
            [durable, plain],
            {platform, {:capability, "pay"}},
            {platform, {:topic, "t"}}
          ],
          call <- [&tell/3, &ask/3] do
        assert {:error, %DeliveryError{reason: :invalid_message} = error} = call.(to, 1, "k")
        assert error.detail =~ "needs a durable agent"
      end

      assert {:error, %{reason: :unknown_receiver}} = tell({platform, "nobody"}, 1, "k")
      assert {total!(durable), total!(plain)} == {0, 0}
    end
  end

  test "no two agents give a tool the same key", %{tmp_dir: folder} = context do
    source = """
    const note = (what, ctx) => Promise.all([1, 2].map(() => ctx.tools.call("note", what)));
    export async function init(ctx) {
      ctx.subscribe("news");
      ctx.setTimer("due", { after: 1 });
      await note("init", ctx);
    }
    export const onTimer = (name, ctx) => note("timer", ctx);
    export const onMessage = (msg, ctx) => note("message", ctx);
    """

    store = {Caxton.Stores.SQLite, path: Path.join(folder, "other.db")}
    elsewhere = platform!(Keyword.put(context.opts, :store, store))

    keys_of = fn agents ->
      topics = Enum.uniq(for {platform, _name} <- agents, do: {platform, {:topic, "news"}})
      :ok = Agent.send(topics, performative: :inform)

      for _agent <- agents, what <- ~w(init init timer timer message message) do
        assert_receive {:key, ^what, key}
        key
      end
    end

    [agent | _] =
      agents =
      for opts <- [[], [name: "twin"], [name: "plain", durable: false], [platform: elsewhere]] do
        start!(context, [source: source] ++ opts)
      end

    keys = keys_of.(agents)
    for agent <- agents, do: :ok = Agent.stop(agent, erase: true)
    assert start!(context, source: source) == agent
    keys = keys ++ keys_of.([agent])
    assert Enum.uniq(keys) == keys
  end
end

defmodule Caxton.Durable.DeadLettersTest do
  use Caxton.Case, async: true

  import ExUnit.CaptureLog

  alias Caxton.{FlakyStore, StoreError}
  alias Caxton.Store.Binaries

  @moduletag :tmp_dir

  @billing """
  async function charge(job, ctx) {
    await ctx.tools.call("bank", job);
    (ctx.state.paid ??= []).push(job);
  }
  export const onTimer = charge;
  export async function onMessage({ content }, ctx) {
    if (content?.run) return eval(content.run), "ran";
    await charge(content?.id ?? content, ctx);
    return "paid";
  }
  """

  setup %{tmp_dir: folder} do
    test = self()
    switch = FlakyStore.switch()
    open = :atomics.new(1, [])

    bank = fn job, context ->
      open? = :atomics.get(open, 1) == 1
      send(test, {:charged, job, context.idempotency_key})
      if open?, do: :ok, else: {:error, "the bank is closed"}
    end

    store = {FlakyStore, path: Path.join(folder, "agents.db"), switch: switch}
    opts = [store: store, tools: [bank: bank]]
    %{platform: platform!(opts), opts: opts, switch: switch, open: open}
  end

  defp start!(context, opts \\ []) do
    defaults = [name: "billing", source: @billing, tools: [:bank], durable: true]
    opts = Keyword.merge([platform: context.platform] ++ defaults, opts)
    {:ok, _pid} = Agent.start(opts)
    {context.platform, opts[:name]}
  end

  defp restart!(%{platform: platform, opts: opts}) do
    stop_supervised!(platform)
    start_supervised!({Caxton.Platform, [name: platform] ++ opts})
  end

  defp open_bank(context), do: :atomics.put(context.open, 1, 1)
  defp tell(agent, content), do: :ok = Agent.send(agent, performative: :inform, content: content)
  defp run(agent, code), do: "ran" = content!(agent, %{run: code})

  defp fail!(agent, jobs) do
    for job <- jobs do
      assert {:ok, %Message{performative: :failure}} = Agent.ask(agent, content: job)
    end

    letters!(agent)
  end

  defp letters!(agent, opts \\ []) do
    {:ok, letters} = Agent.dead_letters(agent, opts)
    letters
  end

  defp contents(letters), do: Enum.map(letters, & &1.message.content)

  defp info!(agent) do
    {:ok, info} = Agent.info(agent)
    info
  end

  defp await_letters(agent, count) do
    eventually(fn -> info!(agent).dead_letters == count end, 6_000)
    letters!(agent)
  end

  defp await_paid(agent, jobs) do
    eventually(fn -> match?(%{"paid" => ^jobs}, state!(agent)) end, 6_000)
  end

  describe "keeping" do
    test "a failed message is kept whole, logged and announced",
         %{platform: platform} = context do
      listen()
      {_platform, name} = agent = start!(context, name: unique())
      sender = register!(platform: platform)
      fields = [content: "a", conversation_id: "order-17", params: %{"shop" => "north"}]

      log =
        capture_log(fn ->
          :ok = Agent.send(agent, fields)
          assert_receive {:caxton, %Message{performative: :failure}}
        end)

      assert log =~ ~r/#{name}.*dead letter.*the bank is closed/
      assert [%{id: id, timer: nil, attempts: 1} = letter] = letters!(agent)
      assert %Message{content: "a", sender: ^sender, conversation_id: "order-17"} = letter.message
      assert letter.message.params["shop"] == "north"
      assert %RuntimeError{kind: :js_error} = letter.error
      assert letter.error.message =~ "the bank is closed"
      assert DateTime.diff(DateTime.utc_now(), letter.failed_at) in -1..60

      assert_received {:event, [:caxton, :dead_letter, :kept], _measurements,
                       %{platform: ^platform, agent: ^name, id: ^id}}
    end

    test "they outlast a restart and a stop, and are erased with the agent", context do
      agent = start!(context)
      letters = fail!(agent, ["a", "b"])

      restart!(context)
      assert letters!(agent) == letters
      assert info!(agent).dead_letters == 2

      :ok = Agent.stop(agent)
      assert letters!(agent) == letters
      assert {:error, %DeliveryError{reason: :unknown_receiver}} = Agent.redeliver(agent, :all)

      :ok = Agent.stop(agent, erase: true)
      assert {:error, %DeliveryError{reason: :unknown_receiver}} = Agent.dead_letters(agent)
      assert Binaries.list_all(context.platform, "caxton/agents/") == {:ok, []}
      assert letters!(start!(context)) == []
    end

    test "they can be read in pages", context do
      agent = start!(context)
      fail!(agent, 1..5)

      assert [_, %{id: second}] = first_page = letters!(agent, limit: 2)
      assert contents(first_page) == [1, 2]
      :ok = Agent.discard(agent, second)
      assert [_, _, %{id: last}] = rest = letters!(agent, after: second)
      assert contents(rest) == [3, 4, 5]
      assert letters!(agent, after: last) == []
    end

    test "an agent that is not durable has none", context do
      agent = start!(context, durable: false)
      assert fail!(agent, ["a"]) == []
      assert Agent.redeliver(agent, :all) == :ok
      assert Agent.discard(agent, "1") == {:error, :not_found}
    end

    test "mail for an agent that ended itself is its sender's, to send again", context do
      open_bank(context)
      agent = start!(context)
      shop = start!(context, name: "shop")
      run(agent, "ctx.stop()")
      eventually(fn -> Agent.list(platform: context.platform) == ["shop"] end)

      run(shop, "ctx.send('billing', {performative: 'inform', content: 'a'})")
      assert [%{id: id, message: message, error: error}] = await_letters(shop, 1)
      assert %Message{receiver: "billing", sender: "shop", content: "a"} = message
      assert %DeliveryError{reason: :noproc, receiver: "billing"} = error

      start!(context)
      :ok = Agent.redeliver(shop, id)
      await_paid(agent, ["a"])
      assert letters!(shop) == []
    end
  end

  describe "bounds" do
    test "the oldest makes room, with an event", %{platform: platform} = context do
      listen()
      agent = start!(context, dead_letters: [max: 2])
      [%{id: oldest}] = fail!(agent, [1])
      assert contents(fail!(agent, [2, 3])) == [2, 3]

      assert_received {:event, [:caxton, :dead_letter, :dropped], _measurements,
                       %{platform: ^platform, id: ^oldest, reason: :too_many}}

      restart!(context)
      assert contents(fail!(agent, [4])) == [3, 4]
    end

    test "a lower bound applies from the next start", context do
      agent = start!(context)
      fail!(agent, 1..3)
      :ok = Agent.stop(agent)

      start!(context, dead_letters: [max: 1])
      eventually(fn -> contents(letters!(agent)) == [3] end)
    end

    test "an idle agent drops an old one, with an event", %{platform: platform} = context do
      listen()
      agent = start!(context, dead_letters: [max_age: 300])
      tell(agent, "a")

      assert_receive {:event, [:caxton, :dead_letter, :dropped], _measurements,
                      %{platform: ^platform, reason: :too_old}}

      assert letters!(agent) == []
    end

    test "a wrong option says what is wrong", context do
      for {opts, text} <- [
            {[dead_letters: [max: 0]], ":max"},
            {[dead_letters: [max: 10_001]], ":max"},
            {[dead_letters: [max_age: :never]], ":max_age"},
            {[dead_letters: [max: 1], durable: false], "needs durable: true"}
          ] do
        assert assert_raise(ArgumentError, fn -> start!(context, opts) end).message =~ text
      end

      assert_raise ArgumentError, ~r/id of a dead letter/, fn -> Agent.discard("billing", 1) end
    end
  end

  describe "redelivering and discarding" do
    test "one message is handled again, with its tools' first keys", context do
      agent = start!(context)
      [_, %{id: id}, _] = fail!(agent, ["a", "b", "c"])
      assert_received {:charged, "b", key}
      open_bank(context)

      assert Agent.redeliver(agent, id) == :ok
      assert_receive {:charged, "b", ^key}
      await_paid(agent, ["b"])
      assert contents(letters!(agent)) == ["a", "c"]
      assert Agent.redeliver(agent, id) == {:error, :not_found}
    end

    test "all are handled once and in order, through a restart", context do
      agent = start!(context)
      fail!(agent, ["a", "b", "c"])
      open_bank(context)

      :ok = Agent.suspend(agent)
      assert Agent.redeliver(agent, :all) == :ok
      restart!(context)
      await_paid(agent, ["a", "b", "c"])
      restart!(context)
      assert content!(agent, "d") == "paid"
      assert state!(agent)["paid"] == ["a", "b", "c", "d"]
      assert letters!(agent) == []
    end

    test "a discarded one stays away", context do
      agent = start!(context)
      [%{id: id} | _] = fail!(agent, ["a", "b", "c"])

      assert Agent.discard(agent, id) == :ok
      assert Agent.discard(agent, id) == {:error, :not_found}
      restart!(context)
      assert contents(letters!(agent)) == ["b", "c"]

      assert Agent.discard(agent, :all) == :ok
      assert letters!(agent) == []
      restart!(context)
      assert info!(agent).dead_letters == 0
    end

    test "one that fails again gets all its attempts, and is kept anew", context do
      agent = start!(context, retry: [attempts: 2, backoff: {1, 1}])
      [%{id: id, attempts: 2, message: message}] = fail!(agent, ["a"])

      :ok = Agent.redeliver(agent, id)
      assert [%{id: new_id, attempts: 2, message: ^message}] = await_letters(agent, 1)
      assert new_id != id
      assert info!(agent).failures == 4
    end

    test "a sender that is still there gets the reply",
         context do
      agent = start!(context)
      fail!(agent, ["a"])
      :ok = Agent.send(agent, content: "b")
      assert_receive {:caxton, %Message{performative: :failure}}
      open_bank(context)

      :ok = Agent.redeliver(agent, :all)
      assert_receive {:caxton, %Message{performative: :inform, content: "paid"}}
      assert content!(agent, "c") == "paid"
      assert state!(agent)["paid"] == ["a", "b", "c"]
    end

    test "a message passes its receiver's policy and tenant again", context do
      sender = register!(platform: context.platform)
      policy = [senders: [sender], performatives: [:request], rate: {1, 3_600_000}]
      agent = start!(context, policy: policy, tenant: "acme")
      fail!(agent, ["a"])
      open_bank(context)

      :ok = Agent.redeliver(agent, :all)
      await_paid(agent, ["a"])
    end

    for mode <- [:down, :lose_answers] do
      test "nothing changes if the store fails (#{mode})", context do
        agent = start!(context)
        letters = fail!(agent, ["a"])
        open_bank(context)

        FlakyStore.set(context.switch, unquote(mode))
        assert {:error, %StoreError{}} = Agent.redeliver(agent, :all)
        assert {:error, %StoreError{}} = Agent.discard(agent, :all)
        FlakyStore.set(context.switch, :up)

        assert content!(agent, "b") == "paid"
        restart!(context)
        assert letters!(agent) == letters
        :ok = Agent.redeliver(agent, :all)
        await_paid(agent, ["b", "a"])
      end
    end

    @tag timeout: 180_000
    test "a thousand go through a small mailbox in order", context do
      agent = start!(context, max_mailbox: 100)
      jobs = Enum.to_list(1..1_000)
      assert contents(fail!(agent, jobs)) == jobs
      open_bank(context)

      :ok = Agent.redeliver(agent, :all)
      await_paid(agent, jobs)
      assert %{dead_letters: 0, outbox: 0} = info!(agent)

      eventually(fn ->
        Binaries.list_all(context.platform, "caxton/agents/billing/work/dead") == {:ok, []}
      end)
    end

    test "large messages are kept whole, and no write holds them all", context do
      agent = start!(context)
      scan = String.duplicate("x", 500_000)
      letters = fail!(agent, for(id <- 1..40, do: %{id: id, scan: scan}))
      assert Enum.all?(contents(letters), &(&1["scan"] == scan))
      open_bank(context)

      :ok = Agent.suspend(agent)
      :ok = Agent.redeliver(agent, :all)

      {:ok, [{head, _version}]} =
        Binaries.get(context.platform, ["caxton/agents/billing/journal"])

      assert byte_size(head) < 10_000_000

      :ok = Agent.resume(agent)
      await_paid(agent, Enum.to_list(1..40))
    end
  end

  describe "a timer" do
    test "rings again, with its tools' first keys", context do
      agent = start!(context)
      run(agent, "ctx.setTimer('due', {after: 1})")
      assert [%{id: id, timer: "due", message: nil}] = await_letters(agent, 1)
      assert_received {:charged, "due", key}
      open_bank(context)

      :ok = Agent.redeliver(agent, id)
      assert_receive {:charged, "due", ^key}
      await_paid(agent, ["due"])
      assert %{timers: [], dead_letters: 0} = info!(agent)
    end

    test "does not replace a newer one of its name, or hold up the messages", context do
      agent = start!(context)
      run(agent, "ctx.setTimer('due', {after: 1})")
      [%{id: id}] = await_letters(agent, 1)
      run(agent, "ctx.setTimer('due', {after: 3600000})")

      assert Agent.redeliver(agent, id) == {:error, :timer_in_use}
      fail!(agent, 1..20)
      open_bank(context)

      assert Agent.redeliver(agent, :all) == {:error, :timer_in_use}
      await_paid(agent, Enum.to_list(1..20))
      assert [%{id: ^id}] = letters!(agent)
    end

    test "does not replace a ring that is being retried", context do
      source = """
      export const init = (ctx) => ctx.setTimer("tick", { every: 20 });
      export async function onTimer(name, ctx) {
        const first = await ctx.store.retrieve("rung") == null;
        await ctx.store.store("rung", true);
        throw Object.assign(new Error("no"), { retry: !first });
      }
      """

      agent = start!(context, source: source, retry: [backoff: {3_600_000, 3_600_000}])
      eventually(fn -> info!(agent).failures == 2 end)
      assert Agent.redeliver(agent, :all) == {:error, :timer_in_use}
      assert [%{timer: "tick"}] = letters!(agent)
    end
  end
end

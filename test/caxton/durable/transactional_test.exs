defmodule Caxton.Durable.TransactionalTest do
  use Caxton.Case, async: true

  import ExUnit.CaptureLog

  alias Caxton.Servers
  alias Caxton.Store.Binaries

  defmodule Repo do
    use Caxton.TestRepo.Base
  end

  @moduletag :external

  @ledger """
  export function onMessage({ content }, ctx) {
    ctx.state.log ??= [];
    if (content !== null) ctx.state.log.push(content);
    return ctx.state.log;
  }
  """

  setup_all do
    %{port: Servers.postgres()}
  end

  setup context do
    pool = [pool_size: context[:pool_size] || 5, checkout_timeout: 5_000]
    :ok = Servers.connect_postgres(context.port, Repo, pool)
    on_exit(&Repo.stop/0)

    opts = [store: {Caxton.Stores.Postgres, repo: Repo, namespace: unique("test") <> "/"}]
    platform = platform!(opts)
    %{platform: platform, opts: opts, agent: start!(platform)}
  end

  defp start!(platform, opts \\ []) do
    opts = Keyword.merge([name: "ledger", source: @ledger, durable: true], opts)
    {:ok, _pid} = Agent.start([platform: platform] ++ opts)
    {platform, opts[:name]}
  end

  defp post(agent, content, opts \\ []) do
    Agent.send(agent, [performative: :inform, content: content], [transactional: true] ++ opts)
  end

  defp commit(fun), do: {:ok, _value} = Repo.transaction(fun)

  # Returns a task whose transaction has made the send, and commits when it is told to.
  defp post_and_hold(agent, content, afterwards \\ fn -> :ok end) do
    test = self()

    task =
      Task.async(fn ->
        commit(fn ->
          send(test, {:posted, post(agent, content)})
          receive do: (:commit -> :ok)
        end)

        afterwards.()
      end)

    assert_receive {:posted, :ok}
    task
  end

  defp finish(task) do
    send(task.pid, :commit)
    Task.await(task, 15_000)
  end

  # This sends nothing, so only the platform's own work can make it true.
  defp await_log(agent, log), do: eventually(fn -> match?(%{"log" => ^log}, state!(agent)) end)

  defp await_tidy(platform) do
    for prefix <- ["caxton/notices/", "caxton/agents/ledger/drop/"] do
      eventually(fn -> Binaries.list_all(platform, prefix) == {:ok, []} end)
    end
  end

  test "a message takes effect when its transaction commits, and not before", context do
    transaction = post_and_hold(context.agent, "a")
    assert content!(context.agent) == []
    finish(transaction)
    await_log(context.agent, ["a"])
    await_tidy(context.platform)
  end

  test "a rollback, an exception or a killed caller leaves nothing", %{agent: agent} = context do
    assert {:error, :declined} =
             Repo.transaction(fn ->
               :ok = post(agent, "rolled back", idempotency_key: "order-1")
               Repo.rollback(:declined)
             end)

    assert_raise ArgumentError, fn ->
      Repo.transaction(fn ->
        :ok = post(agent, "raised")
        raise ArgumentError
      end)
    end

    Task.shutdown(post_and_hold(agent, "killed"), :brutal_kill)
    commit(fn -> :ok = post(agent, "kept", idempotency_key: "order-1") end)
    assert content!(agent) == ["kept"]
    await_tidy(context.platform)
  end

  test "outside a transaction, it is sent all the same", %{agent: agent} do
    assert post(agent, "a") == :ok
    await_log(agent, ["a"])
  end

  test "a sender's messages keep their order, also among plain ones", %{agent: agent} do
    for first <- 1..40//4 do
      commit(fn -> for n <- first..(first + 2), do: :ok = post(agent, n) end)
      :ok = Agent.send(agent, performative: :inform, content: first + 3)
    end

    assert content!(agent) == Enum.to_list(1..40)
  end

  test "a long transaction's message arrives, and before its sender's next", context do
    other = start!(context.platform, name: "other")
    alone = post_and_hold(context.agent, "a")
    followed = post_and_hold(other, "a", fn -> content!(other, "b") end)

    # The platform watches closely for a commit during the first five seconds only.
    Process.sleep(6_500)
    assert finish(followed) == ["a", "b"]
    finish(alone)
    await_log(context.agent, ["a"])
  end

  for pool_size <- [1, 2] do
    @tag pool_size: pool_size
    test "it needs no second connection from a pool of #{pool_size}", %{agent: agent} = context do
      stopped = start!(context.platform, name: "stopped")
      :ok = Agent.stop(stopped)

      transactions = for n <- 1..context.pool_size, do: post_and_hold([agent, stopped], n)
      Enum.each(transactions, &finish/1)
      assert Enum.sort(content!(agent)) == Enum.to_list(1..context.pool_size)
    end
  end

  test "concurrent transactions each take effect once", %{agent: agent} do
    1..100
    |> Task.async_stream(
      fn n ->
        Repo.transaction(fn ->
          :ok = post(agent, n)
          if rem(n, 2) == 0, do: Repo.rollback(:declined)
        end)
      end,
      max_concurrency: 10
    )
    |> Stream.run()

    assert Enum.sort(content!(agent, nil, timeout: 30_000)) == Enum.to_list(1..99//2)
  end

  test "an idempotency key holds across transactions and plain sends", %{agent: agent} do
    for _twice <- 1..2, do: commit(fn -> :ok = post(agent, "a", idempotency_key: "order-1") end)
    :ok = Agent.send(agent, [performative: :inform, content: "a"], idempotency_key: "order-1")
    assert content!(agent) == ["a"]
  end

  test "a message waits for room in a full mailbox", context do
    agent = start!(context.platform, name: "small", max_mailbox: 1)
    :ok = Agent.suspend(agent)
    commit(fn -> for n <- 1..3, do: :ok = post(agent, n) end)
    eventually(fn -> match?({:ok, %{mailbox: 1}}, Agent.info(agent)) end)
    :ok = Agent.resume(agent)
    await_log(agent, [1, 2, 3])
  end

  test "a stopped agent gets it at its next start", %{agent: agent} = context do
    :ok = Agent.stop(agent)
    commit(fn -> :ok = post(agent, "a") end)
    open = post_and_hold(agent, "b")

    start!(context.platform)
    assert content!(agent) == ["a"]
    finish(open)
    await_log(agent, ["a", "b"])
  end

  test "it arrives if it commits while the platform is down, or after a restart", context do
    while_down = post_and_hold(context.agent, "a")
    afterwards = post_and_hold(context.agent, "b")

    stop_supervised!(context.platform)
    finish(while_down)
    start_supervised!({Caxton.Platform, [name: context.platform] ++ context.opts})
    await_log(context.agent, ["a"])
    finish(afterwards)
    await_log(context.agent, ["a", "b"])
    await_tidy(context.platform)
  end

  test "what cannot be delivered is an error while the caller can roll back", context do
    %{platform: platform, agent: agent} = context
    plain = start!(platform, name: "plain", durable: false)
    guarded = start!(platform, name: "guarded", policy: [senders: ["boss"]])
    small = start!(platform, name: "small", max_input: 1_000)

    commit(fn ->
      for {to, reason} <- [
            {{platform, "nobody"}, :unknown_receiver},
            {{platform, {:topic, "news"}}, :invalid_message},
            {plain, :invalid_message},
            {guarded, :unauthorized},
            {small, :invalid_message}
          ] do
        assert {:error, %DeliveryError{reason: ^reason}} = post(to, String.duplicate("x", 2_000))
      end

      :ok = post(agent, "a")
    end)

    assert content!(agent) == ["a"]
  end

  @tag :tmp_dir
  test "another store is refused, and the error names the right one", %{tmp_dir: folder} do
    agent = start!(platform!(store: {Caxton.Stores.SQLite, path: Path.join(folder, "db")}))
    assert {:error, %DeliveryError{reason: :invalid_message} = error} = post(agent, "a")
    assert error.detail =~ "Caxton.Stores.Postgres"
    assert content!(agent) == []
  end

  test "a plain send in a transaction warns once, and is not rolled back", %{agent: agent} do
    log =
      capture_log(fn ->
        Repo.transaction(fn ->
          :ok = post(agent, "rolled back")
          for n <- 1..2, do: :ok = Agent.send(agent, performative: :inform, content: n)
          Repo.rollback(:declined)
        end)
      end)

    assert [_before, _after] = String.split(log, "transactional: true")
    assert content!(agent) == [1, 2]
  end
end

defmodule Caxton.Stores.PostgresBatchingTest do
  use Caxton.Case, async: true

  alias Caxton.{Servers, Store}
  alias Caxton.Store.{Binaries, Opened}
  alias Caxton.Stores.Postgres

  @moduletag :external

  defmodule Repo do
    use Caxton.TestRepo.Base
  end

  defmodule SmallRepo do
    use Caxton.TestRepo.Base
  end

  # Asks the test what to do with each statement.
  defmodule HeldRepo do
    defdelegate in_transaction?, to: Repo
    def config, do: Process.get(:config, [])
    def get_dynamic_repo, do: Process.get(:dynamic_repo, __MODULE__)
    def put_dynamic_repo(name), do: Process.put(:dynamic_repo, name)

    def query(sql, parameters, _opts) do
      send(List.last(Process.get(:"$callers")), {:query, self(), get_dynamic_repo(), parameters})

      receive do
        :run -> Repo.query(sql, parameters)
        {:return, result} -> result
        :raise -> raise ArgumentError
      end
    end
  end

  defmodule QueryOnlyRepo do
    defdelegate query(sql, parameters, opts), to: Repo
  end

  setup_all do
    port = Servers.postgres()
    Servers.connect_postgres(port, Repo)
    on_exit(&Repo.stop/0)
    %{port: port}
  end

  setup do
    namespace = unique("test") <> "/"
    %{namespace: namespace, store: store!(Repo, namespace), held: store!(HeldRepo, namespace)}
  end

  defp store!(repo, namespace) do
    name = unique_atom("store")
    start_supervised!({Store, name: name, store: {Postgres, repo: repo, namespace: namespace}})
    name
  end

  defp batcher(store), do: GenServer.whereis(Opened.get(store).handle.batcher)

  # Starts the writes in order while the batcher is suspended, so that they reach it together.
  # The first four get a statement each, and the rest share the fifth.
  defp together(store, writes) do
    pid = batcher(store)
    :sys.suspend(pid)

    tasks =
      for write <- writes do
        task = Task.async(write)
        eventually(fn -> {:process, pid} in monitors(task.pid) end)
        task
      end

    :sys.resume(pid)
    tasks
  end

  defp monitors(pid) do
    {:monitors, monitors} = Process.info(pid, :monitors)
    monitors
  end

  # Awaits tasks that use `HeldRepo`. `decide` is given each statement's parameters, and returns
  # what the repo is to do. Returns the tasks' results, and the parameters of every statement.
  defp drive(tasks, decide \\ fn _parameters -> :run end, statements \\ []) do
    if Enum.any?(tasks, &Process.alive?(&1.pid)) do
      receive do
        {:query, pid, _dynamic, parameters} ->
          send(pid, decide.(parameters))
          drive(tasks, decide, [parameters | statements])
      after
        5 -> drive(tasks, decide, statements)
      end
    else
      {Task.await_many(tasks), Enum.reverse(statements)}
    end
  end

  defp version!(store, key) do
    {:ok, version} = Store.store_if(store, key, 0, nil)
    version
  end

  defp keys(count), do: Enum.map(1..count, &"k#{&1}")

  # Runs `fun` in a transaction that stays open until its task is sent a function to end with.
  defp open_transaction(repo, fun) do
    test = self()

    task =
      Task.async(fn ->
        repo.transaction(fn ->
          fun.()
          send(test, :open)
          receive do: (last -> last.())
        end)
      end)

    assert_receive :open
    task
  end

  test "concurrent writes of each kind share a statement", %{store: store, held: held} do
    keys = keys(20)
    inserts = for key <- keys, do: fn -> Store.store_if(held, key, 1, nil) end
    assert {inserted, [_, _, _, _, _]} = drive(together(held, inserts))

    updates =
      for {key, {:ok, version}} <- Enum.zip(keys, inserted) do
        fn -> Store.store_if(held, key, key, version, ttl: 60_000) end
      end

    assert {updated, [_, _, _, _, _]} = drive(together(held, updates))

    for {key, {:ok, version}} <- Enum.zip(keys, updated) do
      assert Store.retrieve_versioned(store, key) == {:ok, {key, version}}
    end

    puts = for key <- keys, do: fn -> Store.batch_store(held, [{key, 2}, {key <> "b", 3}]) end
    assert {results, [_, _, _, _, _]} = drive(together(held, puts))
    assert Enum.uniq(results) == [:ok]
    assert Store.batch_retrieve(store, ["k20", "k20b"]) == {:ok, [2, 3]}
  end

  test "each write in a shared statement has its own condition", %{store: store} do
    [a | _] = versions = for key <- keys(7), do: version!(store, key)
    {:ok, expired} = Store.store_if(store, "expired", 0, nil, ttl: 1)
    Process.sleep(5)

    run = fn writes ->
      funs = for {key, version} <- writes, do: fn -> Store.store_if(store, key, 1, version) end
      for {tag, _value} <- Enum.drop(Task.await_many(together(store, funs)), 4), do: tag
    end

    updates = Enum.zip(keys(6), versions) ++ [{"k7", a}, {"none", a}, {"expired", expired}]
    assert run.(updates) == [:ok, :ok, :error, :error, :error]
    assert run.(for key <- ~w(v w x y z k7 expired), do: {key, nil}) == [:ok, :error, :ok]
    assert Store.batch_retrieve(store, ~w(k6 k7 none expired)) == {:ok, [1, 0, nil, 1]}
  end

  test "two writes to one key never share a statement", %{held: held, namespace: namespace} do
    writes = for n <- 1..8, do: fn -> Store.batch_store(held, [{"k", n}, {"own#{n}", n}]) end
    {results, statements} = drive(together(held, writes))

    assert Enum.uniq(results) == [:ok]

    for parameters <- statements,
        do: assert(Enum.count(parameters, &(&1 == namespace <> "k")) == 1)
  end

  test "a write that PostgreSQL rejects fails alone", %{store: store, namespace: namespace} do
    check = "CHECK (key <> '#{namespace}k5')"
    {:ok, _} = Repo.query("ALTER TABLE caxton_store ADD #{check}")
    writes = for key <- keys(6), do: fn -> Store.store(store, key, 1) end

    assert [:ok, :ok, :ok, :ok, {:error, %{reason: :backend}}, :ok] =
             Task.await_many(together(store, writes))
  end

  test "a statement with an unknown outcome is not repeated", %{held: held} do
    for failure <- [{:return, {:error, :closed}}, :raise] do
      writes = for key <- keys(6), do: fn -> Store.store_if(held, key, 1, nil) end

      assert {results, [_, _, _, _, _]} =
               drive(together(held, writes), fn _parameters -> failure end)

      assert [{:error, %{reason: :backend}}] = Enum.uniq(results)
    end
  end

  test "a locked row holds up only its own write, and causes no deadlock", %{store: store} do
    for kind <- ["put", "update"] do
      keys = for key <- keys(6), do: kind <> key
      versions = Map.new(keys, &{&1, version!(store, &1)})
      transaction = open_transaction(Repo, fn -> Store.store(store, kind <> "k6", :locked) end)

      write = fn
        "put" <> _ = key -> {Store.store(store, key, 1), nil}
        key -> Store.store_if(store, key, 1, versions[key])
      end

      {free, [blocked]} =
        store |> together(Enum.map(keys, &fn -> write.(&1) end)) |> Enum.split(5)

      for result <- Task.await_many(free, 15_000), do: assert({:ok, _} = result)

      send(transaction.pid, fn -> Repo.rollback(Store.store(store, kind <> "k5", 2)) end)
      assert Task.await(transaction) == {:error, :ok}
      assert {:ok, _} = Task.await(blocked)
    end

    assert Repo.query("SHOW lock_timeout") == {:ok, %{rows: [["0"]]}}
  end

  test "two nodes' writes to the same keys all succeed", %{store: store, namespace: namespace} do
    work = fn store ->
      for _round <- 1..20 do
        items = for key <- Enum.take_random(keys(30), 4), do: {key, 1}
        assert Store.batch_store(store, items) == :ok
        assert Binaries.delete(store, Enum.take_random(keys(30), 4)) == :ok
      end
    end

    stores = [store, store!(Repo, namespace)]
    tasks = for store <- stores, _ <- 1..8, do: Task.async(fn -> work.(store) end)
    Task.await_many(tasks, 50_000)
  end

  test "hung statements block no others, and end with their callers", %{held: held, store: store} do
    tasks = together(held, for(key <- keys(5), do: fn -> Store.store(held, key, 1) end))
    last_key = Opened.get(held).namespace <> "k5"
    assert_receive {:query, last, _dynamic, [_version, _expiry, ^last_key, _value]}
    send(last, :run)
    assert Task.await(List.last(tasks)) == :ok

    monitors =
      for _hung <- 1..4 do
        assert_receive {:query, worker, _dynamic, _parameters}
        Process.monitor(worker)
      end

    Enum.each(tasks, &Task.shutdown(&1, :brutal_kill))
    for monitor <- monitors, do: assert_receive({:DOWN, ^monitor, :process, _pid, :killed})
    assert Store.batch_retrieve(store, keys(5)) == {:ok, [nil, nil, nil, nil, 1]}
  end

  test "a caller is answered if its statement's process is killed", %{held: held} do
    task = Task.async(fn -> Store.store(held, "k", 1) end)
    assert_receive {:query, worker, _dynamic, _parameters}
    Process.exit(worker, :kill)
    assert {:error, %{reason: :backend}} = Task.await(task)
  end

  test "large writes, and those to a sandbox, run in their callers", %{held: held} do
    large = fn -> Store.store(held, "k", String.duplicate("x", 70_000)) end

    sandboxed = fn ->
      Process.put(:config, pool: Ecto.Adapters.SQL.Sandbox)
      Store.store(held, "k", 1)
    end

    for write <- [large, sandboxed] do
      %{pid: pid} = task = Task.async(write)
      assert_receive {:query, ^pid, _dynamic, _parameters}
      send(pid, :run)
      assert Task.await(task) == :ok
    end
  end

  test "a write goes to its caller's dynamic repo", %{held: held} do
    write = fn ->
      HeldRepo.put_dynamic_repo(:other)
      Store.store(held, "k", 1)
    end

    task = Task.async(write)
    assert_receive {:query, worker, :other, _parameters}
    send(worker, :run)
    assert Task.await(task) == :ok
  end

  test "a repo with only query/3 works, in its caller's process", %{namespace: namespace} do
    store = store!(QueryOnlyRepo, namespace)
    assert {:ok, _version} = Store.store_if(store, "kept", 1, nil)
    assert Repo.transaction(fn -> Repo.rollback(Store.store(store, "k", 1)) end) == {:error, :ok}
    assert Store.batch_retrieve(store, ["kept", "k"]) == {:ok, [1, nil]}
    refute Postgres.in_transaction?(Opened.get(store).handle)
  end

  test "calls in a transaction are part of it, and need no second connection", context do
    SmallRepo.connect(context.port, pool_size: 1, checkout_timeout: 200)
    on_exit(&SmallRepo.stop/0)
    store = store!(SmallRepo, context.namespace)
    %{handle: handle} = Opened.get(store)
    refute Postgres.in_transaction?(handle)

    write = fn key ->
      assert Postgres.in_transaction?(handle)
      assert Store.store(store, key, 1) == :ok
      assert {:ok, _version} = Store.store_if(store, key <> " if", 1, nil)
      assert Store.retrieve(store, key) == {:ok, 1}
      assert Store.retrieve(context.store, key) == {:ok, nil}
    end

    transaction = open_transaction(SmallRepo, fn -> write.("committed") end)
    assert {:error, %{detail: "connection not available"}} = Store.store(store, "starved", 1)
    send(transaction.pid, fn -> :done end)
    assert Task.await(transaction) == {:ok, :done}

    inner = fn -> SmallRepo.rollback(write.("rolled back")) end
    assert SmallRepo.transaction(fn -> SmallRepo.transaction(inner) end) == {:error, :rollback}
    catch_exit(SmallRepo.transaction(fn -> exit(write.("exited")) end))
    Task.shutdown(open_transaction(SmallRepo, fn -> write.("killed") end), :brutal_kill)

    assert Store.list(store, "") == {:ok, {["committed", "committed if"], nil}}
  end

  test "the second migration adds an index that the sweep can use" do
    {:ok, _} = Repo.query("CREATE SCHEMA other")

    for table <- ["other.Agents", String.duplicate("t", 63)], concurrently <- [false, true] do
      second = [table: table, version: 2, concurrently: concurrently]
      {:ok, quoted} = Postgres.validate_table(table)
      {sql, parameters} = Postgres.SQL.sweep(quoted, 10_000)

      indexed? = fn ->
        {:ok, %{rows: plan}} = Repo.query("EXPLAIN " <> sql, parameters)
        Enum.join(plan) =~ "_expires_at_index"
      end

      {:ok, _} = Repo.query(Postgres.up(table: table))
      fill = "SELECT n::text::bytea, '', '', NULL FROM generate_series(1, 2000) AS n"
      {:ok, _} = Repo.query("INSERT INTO #{quoted} #{fill}")
      {:ok, _} = Repo.query("ANALYZE #{quoted}")
      assert {:ok, _} = Repo.query(Postgres.up(second))
      assert indexed?.()
      assert {:ok, _} = Repo.query(Postgres.down(second))
      refute indexed?.()
      assert {:ok, _} = Repo.query(Postgres.down(table: table))
    end
  end

  test "the sweep deletes all that has expired, and nothing else", %{store: store} do
    :ok = Store.store(store, "long", 1, ttl: 3_600_000)
    :ok = Store.store(store, "lasting", 1)
    fill = "SELECT n::text::bytea, '', '', 1 FROM generate_series(1, 10500) AS n"
    {:ok, _} = Repo.query("INSERT INTO caxton_store #{fill}")

    assert Binaries.sweep(store) == :ok
    assert Repo.query("SELECT 1 FROM caxton_store WHERE expires_at = 1") == {:ok, %{rows: []}}
    assert Store.batch_retrieve(store, ["long", "lasting"]) == {:ok, [1, 1]}
  end
end

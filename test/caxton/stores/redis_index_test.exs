defmodule Caxton.Stores.RedisIndexTest do
  use Caxton.Case, async: true

  alias Caxton.{Native, Nodes, Servers, Store}
  alias Caxton.Store.Binaries
  alias Caxton.Stores.Redis

  @moduletag :external
  @index "app/caxton/" <> <<255>>

  setup do
    port = Servers.redis()
    {:ok, redis} = :eredis.start_link(~c"127.0.0.1", port)
    {:ok, "OK"} = :eredis.q(redis, ["MSET" | Enum.flat_map(1..20_000, &["other:#{&1}", "x"])])
    %{port: port, redis: redis, store: store!(&:eredis.q(redis, &1))}
  end

  defp store!(command, namespace \\ "app/") do
    name = unique_atom("store")
    start_supervised!({Store, name: name, store: {Redis, command: command, namespace: namespace}})
    name
  end

  defp q!(redis, words) do
    {:ok, reply} = :eredis.q(redis, words)
    reply
  end

  # This is the command with which a release that has no index writes.
  defp old_write(redis, key, value \\ "1", opts \\ []) do
    q!(redis, ["SET", key, Native.uuid() <> value | opts])
  end

  defp old_keys(redis) do
    for n <- 100..399 do
      old_write(redis, "app/k#{n}")
      "k#{n}"
    end
  end

  defp list!(store, prefix \\ "") do
    {:ok, keys} = Binaries.list_all(store, prefix)
    keys
  end

  # Counts the SCAN commands that Redis runs during `fun`, including those in scripts.
  defp scans(redis, fun) do
    q!(redis, ~w(CONFIG RESETSTAT))
    fun.()

    case Regex.run(~r/cmdstat_scan:calls=(\d+)/, q!(redis, ~w(INFO commandstats))) do
      [_line, count] -> String.to_integer(count)
      nil -> 0
    end
  end

  # Begins a listing, and kills its caller after that many steps of the scan.
  defp abandon_listing(redis, steps) do
    test = self()

    store =
      store!(fn words ->
        send(test, {:step, self()})
        receive do: (:go -> :eredis.q(redis, words))
      end)

    caller = spawn(fn -> Store.list(store, "") end)

    for _step <- 1..steps do
      assert_receive {:step, ^caller}
      send(caller, :go)
    end

    assert_receive {:step, ^caller}
    Process.exit(caller, :kill)
  end

  test "one shared scan indexes old data, and nothing scans again", %{redis: redis, store: store} do
    keys = old_keys(redis)
    stores = [store, store!(&:eredis.q(redis, &1))]

    list_at_once = fn ->
      tasks = for store <- stores, _ <- 1..10, do: Task.async(fn -> list!(store) end)
      assert Enum.uniq(Task.await_many(tasks, 30_000)) == [keys]
    end

    assert scans(redis, list_at_once) in 19..22
    assert scans(redis, list_at_once) == 0
    assert scans(redis, fn -> list!(store!(&:eredis.q(redis, &1))) end) == 0
    assert {:ok, {1, version}} = Store.retrieve_versioned(store, "k100")
    assert {:ok, _version} = Store.store_if(store, "k100", 2, version)
  end

  test "durable agents start without a scan", %{redis: redis, store: store} do
    list!(store)
    platform = platform!(store: {Redis, command: &:eredis.q(redis, &1), namespace: "app/"})

    start = fn ->
      for _ <- 1..5,
          do: agent!("export function onMessage() {}", platform: platform, durable: true)
    end

    assert scans(redis, start) == 0
  end

  test "the scan takes only what this store wrote", %{redis: redis} do
    values = ["{}", "[]", ~s(""), "0", "-1", "true", "false", "null", "CAXD\x01", <<0xC1, 1, 0>>]
    for {value, n} <- Enum.with_index(values), do: old_write(redis, "a*[/#{n}", value)

    old_write(redis, "ab[/other namespace")
    old_write(redis, "a*[/only a uuid", "")
    old_write(redis, "a*[/uuid and text", ":17")
    old_write(redis, "a*[/binary" <> <<200>>)
    q!(redis, ["SET", "a*[/text", String.duplicate("x", 50)])
    q!(redis, ["HSET", "a*[/hash", "a", "b"])

    assert list!(store!(&:eredis.q(redis, &1), "a*[/")) == Enum.map(0..9, &"#{&1}")
    assert list!(store!(&:eredis.q(redis, &1), "ab[/")) == ["other namespace"]
  end

  test "no listing shows the index", %{redis: redis, store: store} do
    :ok = Store.store(store, "k", 1, ttl: 60_000)
    assert list!(store) == ["k"]
    assert list!(store!(&:eredis.q(redis, &1), "")) == ["app/k"]
  end

  test "a scan resumes after its caller is killed", %{redis: redis, store: store} do
    keys = old_keys(redis)
    abandon_listing(redis, 12)
    :ok = Store.store(store, "new", 1)
    :ok = Store.delete(store, "k100")

    assert scans(redis, fn -> assert list!(store) == tl(keys) ++ ["new"] end) in 7..10
  end

  test "a scan starts again after Redis restarts", %{redis: redis} do
    keys = old_keys(redis)
    abandon_listing(redis, 12)

    folder = Path.join(System.tmp_dir!(), unique("caxton-redis-#{System.pid()}"))
    File.mkdir_p!(folder)
    on_exit(fn -> File.rm_rf(folder) end)
    copy = Servers.free_port()
    ["port", port] = q!(redis, ~w(CONFIG GET port))
    {_output, 0} = dump(port, Path.join(folder, "dump.rdb"), redis)
    Servers.start(~w(redis-server --bind 127.0.0.1 --port #{copy} --dir #{folder}), copy)
    {:ok, restarted} = :eredis.start_link(~c"127.0.0.1", copy)
    eventually(fn -> :eredis.q(restarted, ["PING"]) == {:ok, "PONG"} end)

    assert q!(restarted, ["EXISTS", @index <> "scans"]) == "1"
    assert list!(store!(&:eredis.q(restarted, &1))) == keys
  end

  defp dump(port, path, redis) do
    q!(redis, ~w(CONFIG SET repl-diskless-sync yes repl-diskless-sync-delay 0))
    System.cmd("redis-cli", ~w(-h 127.0.0.1 -p #{port} --rdb #{path}), stderr_to_stdout: true)
  end

  test "it works under an ACL for its namespace, without INFO", %{redis: redis, port: port} do
    keys = old_keys(redis)
    q!(redis, ~w(ACL SETUSER app on nopass ~app/* +@all -@dangerous))
    {:ok, limited} = :eredis.start_link(~c"127.0.0.1", port)
    q!(limited, ~w(AUTH app any))
    abandon_listing(limited, 3)
    store = store!(&:eredis.q(limited, &1))

    assert Store.store(store, "new", 1) == :ok
    assert list!(store) == keys ++ ["new"]
    assert Enum.sort(q!(redis, ["HKEYS", @index <> "scans"])) == ~w(begun finished needed)
  end

  test "an index that was deleted is built again", %{redis: redis, store: store} do
    :ok = Store.store(store, "a", 1)
    assert list!(store) == ["a"]
    q!(redis, ["DEL", @index <> "keys"])
    :ok = Store.store(store, "b", 1)
    assert list!(store) == ["a", "b"]
  end

  test "deleted and expired keys leave the index", %{redis: redis, store: store} do
    old_write(redis, "app/old", "1", ~w(PX 300))
    list!(store)

    for part <- 1..3,
        do: Store.batch_store(store, for(n <- 1..900, do: {"#{part}/#{n}", 1}), ttl: 1)

    :ok = Store.batch_store(store, [{"deleted", 1}, {"long", 1}], ttl: 3_600_000)
    :ok = Store.store(store, "renewed", 1, ttl: 1)
    old_write(redis, "app/renewed")
    :ok = Store.delete(store, "deleted")
    eventually(fn -> Store.exists(store, "old") == {:ok, false} end)
    Process.sleep(5)

    assert Binaries.sweep(store) == :ok
    assert q!(redis, ["ZRANGE", @index <> "keys", 0, -1]) == ["app/long", "app/renewed", <<255>>]
    assert q!(redis, ["ZRANGE", @index <> "expiries", 0, -1]) == ["app/long"]
  end

  test "a full Redis still lists and deletes", %{redis: redis, store: store} do
    :ok = Store.batch_store(store, [{"a", 1}, {"b", 1}])
    list!(store)
    q!(redis, ~w(CONFIG SET maxmemory 1))

    assert {:error, %{reason: :backend}} = Store.store(store, "c", 1)
    assert Store.delete(store, "a") == :ok
    assert list!(store) == ["b"]
  end

  test "listings are complete while an old node holds a lease", %{redis: redis, store: store} do
    old_write(redis, "app/caxton/nodes/old@host", <<0xC1, 1, "encrypted">>)
    :ok = Store.store(store, "caxton/nodes/new@host", true)
    assert list!(store, "k") == []

    old_write(redis, "app/k1")
    assert list!(store, "k") == ["k1"]

    # The old node writes behind the cursor of a scan, and stops.
    abandon_listing(redis, 12)
    q!(redis, ["DEL", "app/k1"])
    keys = old_keys(redis)
    q!(redis, ["DEL", "app/caxton/nodes/old@host"])
    assert list!(store, "k") == keys
    assert scans(redis, fn -> list!(store) end) == 0

    # It is recognised when it comes back.
    old_write(redis, "app/caxton/nodes/old@host", "CAXD\x01")
    old_write(redis, "app/late")
    assert list!(store, "late") == ["late"]
  end

  test "a connected old node is noticed after the index is built", %{redis: redis, port: port} do
    [new, old] = peers = [Nodes.start(), Nodes.start()]
    on_exit(fn -> Enum.each(peers, &Nodes.stop/1) end)
    Nodes.call(new, Servers, :connect_redis, [port])
    child = {Store, name: :shared, store: {Redis, command: &Servers.redis_command/1}}
    spec = Nodes.call(new, Supervisor, :child_spec, [child, []])
    {:ok, _pid} = Nodes.call(new, Supervisor, :start_child, [:kernel_safe_sup, spec])
    true = Nodes.call(new, Node, :connect, [old.node])
    assert Nodes.call(new, Store, :list, [:shared, "k"]) == {:ok, {[], nil}}

    old_write(redis, "caxton/nodes/#{old.node}", "CAXD\x01")
    old_write(redis, "k")
    assert Nodes.call(new, Store, :list, [:shared, "k"]) == {:ok, {["k"], nil}}
  end

  test "reindex finds what an old node with no lease wrote", %{redis: redis, store: store} do
    assert list!(store) == []
    keys = old_keys(redis)

    assert Redis.reindex(store) == :ok
    assert scans(redis, fn -> assert list!(store) == keys end) == 0
    assert {:error, %{reason: :invalid}} = Redis.reindex(Caxton.Platform)
  end

  test "a store starts while Redis is down" do
    store = store!(fn _words -> {:error, :closed} end)
    assert {:error, %{reason: :backend}} = Store.list(store, "")
    assert {:error, %{reason: :backend}} = Redis.reindex(store)
  end
end

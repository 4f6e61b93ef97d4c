defmodule Caxton.StoreTest do
  use Caxton.Case, async: true

  import ExUnit.CaptureLog

  alias Caxton.Store
  alias Caxton.Store.Opened

  doctest Store

  @remote "export const onMessage = ({content: [verb, ...args]}, ctx) => ctx.store[verb](...args).catch((error) => `error ${error.code}`)"

  defp store!(spec),
    do: tap(unique_atom("store"), &start_supervised!({Store, name: &1, store: spec}))

  test "a guest has the whole state tool" do
    agent = agent!(@remote)
    call = &content!(agent, &1)
    assert call.(["batchStore", [["a/1", 1], ["a/2", %{n: 2}], ["b", nil]]]) == nil

    assert [call.(["list", "a/"]), call.(["exists", "b"]), call.(["batchRetrieve", ["a/2", "x"]])] ==
             [
               ["a/1", "a/2"],
               true,
               [%{"n" => 2}, nil]
             ]

    assert %{"keys" => ["a/1"], "cursor" => cursor} = call.(["listPage", "a/", %{limit: 1}])
    assert call.(["listPage", "a/", %{cursor: cursor}]) == %{"keys" => ["a/2"], "cursor" => nil}

    assert %{"value" => 1, "version" => version} = call.(["retrieveVersioned", "a/1"])
    assert call.(["storeIf", "a/1", 5, version]) != version
    assert call.(["storeIf", "a/1", 6, version]) == "error conflict"
    assert [call.(["delete", "a/1"]), call.(["retrieve", "a/1"])] == [nil, nil]

    call.(["store", "brief", 1, %{ttl: 1}])
    eventually(fn -> not call.(["exists", "brief"]) end)

    for wrong <- [
          ["retrieve", 7],
          ["store", "", 1],
          ["batchStore", [1]],
          ["store", "k", 1, %{tll: 1}]
        ],
        do: assert(call.(wrong) == "error store_error")
  end

  test "a guest reaches its own keys alone" do
    platform = platform!()
    start = &{platform, agent!(@remote, [name: &1, platform: platform] ++ &2)}
    content!(start.("a/b", []), ["store", "k", "secret"])
    content!(start.("t", tenant: "one"), ["store", "k", "secret"])
    stop_supervised!({platform, "t"})

    for spy <- [start.("a", []), start.("a%2Fb", []), start.("t", tenant: "two")] do
      assert content!(spy, ["batchRetrieve", ["k", "b/k", "../a/b/k", "../a%2Fb/k"]]) == [
               nil,
               nil,
               nil,
               nil
             ]

      assert [
               content!(spy, ["list"]),
               content!(spy, ["listPage", "", %{cursor: "caxton/"}])["keys"]
             ] == [[], []]
    end
  end

  test "a backend's failure is an error, however it fails" do
    for command <- [
          fn _ -> {:error, :closed} end,
          fn _ -> exit(:gone) end,
          fn _ -> exit({{:badmatch, "a secret"}, []}) end,
          fn _ -> throw("a secret") end,
          fn _ -> raise "with a secret" end
        ] do
      store = store!({Caxton.Stores.Redis, command: command})

      for result <- [
            Store.retrieve(store, "k"),
            Store.exists(store, "k"),
            Store.list(store, ""),
            Store.store(store, "k", 1)
          ] do
        assert {:error, %Caxton.StoreError{reason: :backend, detail: detail}} = result
        refute detail =~ "secret"
      end
    end
  end

  test "an adapter's crash is logged once in an outage, with its stack and no values" do
    store = store!({Caxton.Stores.Redis, command: &Date.from_iso8601/1})
    value = unique("private")

    log = capture_log(fn -> for _ <- 1..20, do: {:error, _} = Store.store(store, "k", value) end)
    assert [line] = Enum.filter(String.split(log, "\n"), &(&1 =~ inspect(store)))
    assert line =~ ~r/failed in put: its adapter raised FunctionClauseError.*iso8601\/\d/
    refute line =~ value
  end

  test "a store that is stopped frees its settings, and says that it is not running" do
    store = store!(Caxton.Stores.Memory)
    stop_supervised!({Store, store})

    assert Opened.get(store) == nil
    assert {:error, %{reason: :backend, detail: detail}} = Store.retrieve(store, "k")
    assert detail =~ "is not running"
  end

  test "a store that was killed does not erase the settings of its successor" do
    name = unique_atom("store")
    spec = {Store, name: name, store: Caxton.Stores.Memory}
    first = start_supervised!(spec, id: :first, restart: :temporary)
    %{publisher: publisher} = Opened.get(name)
    monitor = Process.monitor(publisher)

    # This holds the old publisher back until the successor has started.
    :erlang.suspend_process(publisher)
    Process.exit(first, :kill)
    start_supervised!(spec, id: :second)
    :erlang.resume_process(publisher)

    assert_receive {:DOWN, ^monitor, :process, _publisher, _reason}
    assert Store.store(name, "k", 1) == :ok
  end

  @tag :tmp_dir
  test "encrypted values are unreadable on disk, open with an old key, and cannot be moved", %{
    tmp_dir: folder
  } do
    [old, new] = for _ <- 1..2, do: :crypto.strong_rand_bytes(32)
    open = &store!({Caxton.Stores.File, [path: folder] ++ &1})
    :ok = Store.store(open.(encryption_key: old), "k", "plain text")

    for file <- Path.wildcard("#{folder}/*"),
        File.regular?(file),
        do: refute(File.read!(file) =~ "plain text")

    assert Store.retrieve(open.(encryption_key: [new, old]), "k") == {:ok, "plain text"}

    for opts <- [[], [encryption_key: new]],
        do: assert({:error, %{reason: :damaged}} = Store.retrieve(open.(opts), "k"))

    {:ok, [{sealed, _version}]} = Caxton.Stores.File.batch_retrieve(folder, ["k"])
    :ok = Caxton.Stores.File.batch_store(folder, [{"moved", sealed}, {"forged", "1"}], nil)

    for key <- ["moved", "forged"],
        do:
          assert({:error, %{reason: :damaged}} = Store.retrieve(open.(encryption_key: old), key))

    error = assert_raise ArgumentError, fn -> open.(encryption_key: "hunter2") end
    refute error.message =~ "hunter2"
  end

  test "a mistake in an adapter's options raises in the caller" do
    for {store, advice} <- [
          {{Caxton.Stores.SQLite, pth: "a.db"}, "did you mean :path?"},
          {Caxton.Stores.File, ":path is required"},
          {{Caxton.Stores.Memory, namespce: "a"}, "did you mean :namespace?"}
        ] do
      assert assert_raise(ArgumentError, fn -> Caxton.Platform.start_link(store: store) end).message =~
               advice
    end
  end
end

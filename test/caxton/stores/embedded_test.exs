defmodule Caxton.Stores.MemoryTest do
  use Caxton.Case, async: true
  use Caxton.Store.Conformance

  alias Caxton.Store

  setup do: %{store: Caxton.Stores.Memory}

  test "is bounded, and has room again after a delete or a sweep" do
    start_supervised!(
      {Store, name: store = unique_atom("store"), store: {Caxton.Stores.Memory, max_bytes: 1_000}}
    )

    text = String.duplicate("x", 500)
    for _ <- 1..3, do: assert(Store.store(store, "a", text) == :ok)

    assert {:error, %{reason: :backend, detail: "the store is full" <> _}} =
             Store.store(store, "b", text)

    assert Store.delete(store, "a") == :ok
    assert Store.store(store, "b", text, ttl: 1) == :ok
    eventually(fn -> Store.Binaries.sweep(store) && Store.store(store, "c", text) == :ok end)
  end
end

defmodule Caxton.Stores.SQLiteTest do
  use Caxton.Case, async: true

  @moduletag :tmp_dir
  use Caxton.Store.Conformance

  setup context,
    do: %{store: {Caxton.Stores.SQLite, path: Path.join(context.tmp_dir, "new/store.db")}}

  test "refuses a file that is no database, and leaves it alone", %{tmp_dir: folder} do
    File.write!(
      path = Path.join(folder, "notes.txt"),
      notes = String.duplicate("my notes\n", 100)
    )

    assert {:error, reason} =
             start_supervised(
               {Caxton.Store,
                name: unique_atom("store"), store: {Caxton.Stores.SQLite, path: path}}
             )

    assert inspect(reason) =~ "not a database"
    assert File.read!(path) == notes
  end
end

defmodule Caxton.Stores.FileTest do
  use Caxton.Case, async: true

  @moduletag :tmp_dir
  use Caxton.Store.Conformance

  alias Caxton.Store

  setup context, do: %{store: {Caxton.Stores.File, path: context.tmp_dir}}

  test "a damaged file, or a folder that has gone, is an error and not an absent key", %{
    tmp_dir: folder,
    store: spec
  } do
    start_supervised!({Store, name: store = unique_atom("store"), store: spec})
    :ok = Store.store(store, "k", "value")
    [file] = for name <- File.ls!(folder), name != "locks", do: Path.join(folder, name)
    File.write!(file, String.replace(File.read!(file), "value", "other"))
    assert {:error, %{reason: :damaged}} = Store.retrieve(store, "k")
    File.rm_rf!(folder)
    assert {:error, %{reason: :backend}} = Store.retrieve(store, "k")
  end
end

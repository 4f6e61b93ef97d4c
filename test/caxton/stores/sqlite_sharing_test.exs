defmodule Caxton.Stores.SQLiteSharingTest do
  # The `sqlite3` command stands in for the other program.

  use Caxton.Case, async: true

  import ExUnit.CaptureLog

  alias Caxton.{Platform, Store}
  alias Caxton.Stores.SQLite

  @moduletag :external
  @moduletag :tmp_dir

  # The name has the characters that are special in a URI and in a shell.
  setup %{tmp_dir: dir}, do: %{path: Path.join(dir, "app's 100%?#.db")}

  describe "a file with only another program's tables" do
    for version <- [0, 1, 7], mode <- ["DELETE", "WAL"] do
      test "is refused and unchanged, at version #{version} in #{mode} mode", context do
        sql(context.path, [
          "PRAGMA journal_mode = #{unquote(mode)}",
          "PRAGMA user_version = #{unquote(version)}",
          "CREATE TABLE users (id); CREATE TABLE orders (id)"
        ])

        before = files(context.tmp_dir)
        assert refusal(context.path) =~ "another program's tables (orders, users)"
        assert files(context.tmp_dir) == before
      end
    end

    test "keeps its write-ahead log, though the tables are only there", context do
      sql(context.path, [
        ".dbconfig no_ckpt_on_close on",
        "PRAGMA journal_mode = WAL",
        "CREATE TABLE orders (id)"
      ])

      before = files(context.tmp_dir)
      assert map_size(before) == 3
      assert refusal(context.path) =~ "(orders)"
      assert files(context.tmp_dir) == before
    end

    test "has its first tables and views named", %{path: path} do
      sql(path, [
        "CREATE VIEW a AS SELECT 1" | for(t <- ~w(b c d e), do: "CREATE TABLE #{t} (id)")
      ])

      assert refusal(path) =~ "(a, b, c and 2 more)"
    end
  end

  test "the tables of SQLite and of Litestream are not another program's", %{path: path} do
    sql(path, ["CREATE TABLE _litestream_seq (id INTEGER PRIMARY KEY AUTOINCREMENT); ANALYZE"])
    refute capture_log(fn -> with_store(path, &Store.store(&1, "k", 1)) end) =~ path
    assert sql(path, ["PRAGMA user_version"]) == "1"
  end

  test "a file of a later release is refused, even with more tables of Caxton's", %{path: path} do
    with_store(path, &Store.store(&1, "k", 1))
    sql(path, ["PRAGMA user_version = 2"])
    assert refusal(path) =~ "format version 2; upgrade"
    sql(path, ["CREATE TABLE caxton_later (id)"])
    assert refusal(path) =~ "format version 2; upgrade"
  end

  for version <- [0, 1, 7] do
    test "a shared file opens with a warning, and keeps version #{version}", %{path: path} do
      with_store(path, &Store.store(&1, "k", "kept"))
      sql(path, ["CREATE TABLE orders (id)", "PRAGMA user_version = #{unquote(version)}"])

      log =
        capture_log(fn -> assert with_store(path, &Store.retrieve(&1, "k")) == {:ok, "kept"} end)

      assert log =~ "#{path} holds another program's tables (orders)"
      assert sql(path, ["PRAGMA user_version"]) == "#{unquote(version)}"
    end
  end

  test "the warning's commands part a shared file", %{path: path, tmp_dir: dir} do
    value = %{"text" => "é\0'\n"}
    with_store(path, &Store.store(&1, "k", value))

    sql(path, ["CREATE TABLE orders (id); INSERT INTO orders VALUES (5); PRAGMA user_version = 7"])

    log = capture_log(fn -> with_store(path, &Store.retrieve(&1, "k")) end)
    commands = for [_line, command] <- Regex.scan(~r/table: (sqlite3 .*)/, log), do: command
    [copy, drop] = Enum.filter(commands, &String.contains?(&1, "commands-part"))
    new_path = Path.join(dir, "NEW_FILE")

    assert System.cmd("sh", ["-c", copy], cd: dir) == {"", 0}

    log =
      capture_log(fn -> assert with_store(new_path, &Store.retrieve(&1, "k")) == {:ok, value} end)

    refute log =~ new_path

    assert System.cmd("sh", ["-c", drop]) == {"", 0}

    assert sql(path, [".tables", "SELECT id FROM orders", "PRAGMA user_version"]) ==
             "orders\n5\n7"
  end

  defp sql(path, commands) do
    {output, 0} = System.cmd("sqlite3", [path | commands])
    String.trim(output)
  end

  defp files(dir), do: Map.new(File.ls!(dir), &{&1, File.read!(Path.join(dir, &1))})

  defp with_store(path, fun) do
    name = unique_atom("store")
    start_supervised!({Store, name: name, store: {SQLite, path: path}}, id: name)
    result = fun.(name)
    stop_supervised!(name)
    result
  end

  defp refusal(path) do
    Process.flag(:trap_exit, true)
    opts = [name: unique_atom("platform"), store: {SQLite, path: path}]
    assert {:error, reason} = Platform.start_link(opts)
    assert %Caxton.StoreError{detail: detail} = cause(reason)
    assert detail =~ "cannot open #{path}: "
    detail
  end

  defp cause({:shutdown, {:failed_to_start_child, _id, reason}}), do: cause(reason)
  defp cause(reason), do: reason
end

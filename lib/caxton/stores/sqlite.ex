defmodule Caxton.Stores.SQLite do
  alias Caxton.{Native, Options}
  alias Caxton.Store.Binaries
  alias Caxton.Stores.SQLite.Writer

  @options [
    path: [
      required: true,
      type: :string,
      doc: "The database file, which is made if it is not there. No other program may use it."
    ],
    max_bytes: [type: :count, doc: "Past about this size, writes fail as on a full disk."]
  ]

  @moduledoc """
  The embedded durable store.

  It uses SQLite's write-ahead log, with full syncs. Writes that arrive together share one sync.

  #{Options.docs(@options)}

  ## The file must be Caxton's alone

  Caxton has its own copy of SQLite, and a library such as Exqlite has another. Two copies in one
  OS process do not see each other's locks, so a file that both use becomes corrupt.

  | The file holds | What happens |
  |---|---|
  | No table, or only `caxton_store` | It opens |
  | Other tables or views, and no `caxton_store` | The platform does not start. A `Caxton.StoreError` names the file and some of the tables, and the file is not changed |
  | Both | It opens, with a warning. Its `user_version` is neither checked nor written |

  SQLite's `sqlite_*` tables do not count. Nor do those of the replication tools Litestream
  (`_litestream_*`) and Marmot (`__marmot__*`).

  ### Parting a shared file

  1. Stop everything that uses the file, and back it up with any `-wal` file beside it.
  2. Copy Caxton's table to a new file:

         sqlite3 app.db '.dump caxton_store' | sqlite3 agents.db

  3. Set `:path` to the new file, start, and check that the agents are back.
  4. Drop the old table:

         sqlite3 app.db 'DROP TABLE caxton_store'

  If the other program uses `PRAGMA user_version`, check its value. Caxton sets it to 1 in a file
  that it has to itself, and older releases also changed it from 0 to 1 in a shared file.
  """

  @behaviour Caxton.Store

  @doc false
  @spec __options__() :: Options.schema()
  def __options__, do: @options

  @impl true
  def init(opts) do
    %{path: path, max_bytes: max_bytes} = Options.complete!(opts, @options)
    address = Writer.new_address()
    {:ok, address, [{Writer, %{address: address, path: Path.expand(path), max_bytes: max_bytes}}]}
  end

  @impl true
  def durable?(_address), do: true

  @impl true
  def batch_retrieve(address, keys) do
    operations = for key <- keys, do: {:get, key}
    Writer.run(address, operations)
  end

  @impl true
  def batch_store(address, items, expiry) do
    operations = for {key, value} <- items, do: {:put, key, value, Native.uuid(), expiry}
    write(address, operations)
  end

  @impl true
  def store_if(address, key, value, expected, expiry) do
    version = Native.uuid()

    case Writer.run(address, [{:put_if, key, value, version, expiry, expected}]) do
      {:ok, [:ok]} -> {:ok, version}
      {:ok, [_conflict]} -> {:error, :conflict}
      {:error, why} -> {:error, why}
    end
  end

  @impl true
  def delete(address, keys) do
    operations = for key <- keys, do: {:delete, key}
    write(address, operations)
  end

  @impl true
  def list(address, prefix, cursor, limit) do
    {from, below} = Binaries.range(prefix, cursor)

    with {:ok, [keys]} <- Writer.run(address, [{:list, from, below, limit + 1}]) do
      Binaries.page(keys, limit)
    end
  end

  @impl true
  def sweep(address), do: write(address, [:sweep])

  defp write(address, operations) do
    with {:ok, _answers} <- Writer.run(address, operations), do: :ok
  end
end

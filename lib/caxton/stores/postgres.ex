defmodule Caxton.Stores.Postgres do
  alias Caxton.{Native, Options}
  alias Caxton.Store.{Binaries, Opened}
  alias Caxton.Stores.Postgres.{Batcher, Repo, SQL, Write}

  @options [
    repo: [required: true, type: :name, doc: "Your Ecto repo, started before the platform."],
    table: [
      type: {:custom, __MODULE__, :validate_table},
      default: "caxton_store",
      doc: "The table's name, which may include its schema."
    ]
  ]

  @migration_options [
    table: @options[:table],
    version: [
      type: {:in, [1, 2]},
      default: 1,
      doc: "Which migration: 1 is the table, and 2 is the index on expiry."
    ],
    concurrently: [
      type: :boolean,
      default: false,
      doc:
        "Whether version 2 lets writes go on while it runs. The migration then needs " <>
          "`@disable_ddl_transaction true` and `@disable_migration_lock true`."
    ]
  ]

  @moduledoc """
  A store in a table of your app's PostgreSQL database.

  #{Options.docs(@options)}

  ## Migrations

  The first migration creates the table:

      def change, do: execute(Caxton.Stores.Postgres.up(), Caxton.Stores.Postgres.down())

  The second adds an index on expiry. The store works without it, but then reads the whole table
  once a minute to find what has expired.

      def change do
        execute(Caxton.Stores.Postgres.up(version: 2), Caxton.Stores.Postgres.down(version: 2))
      end

  ## Transactions

  A call that is made inside `Repo.transaction/2` runs on that transaction's connection, and
  commits or rolls back with it. Every call goes to the repo that its caller chose with
  `put_dynamic_repo/1`, if it chose one.

  ## Batching

  Writes that arrive together share a statement, and so a connection and a commit. A write that
  arrives alone is sent at once. Each caller gets its own result: if PostgreSQL rejects a shared
  statement, or another transaction has locked one of its rows, the writes concerned are repeated
  one by one. If the connection fails, every caller gets that error and nothing is repeated,
  because the statement may have committed.

  These writes always run in the caller's process, in a statement of their own:

    * those inside `Repo.transaction/2` or `Repo.checkout/2`
    * those to a repo with a `:pool` other than the default, such as `Ecto.Adapters.SQL.Sandbox`
    * those of more than 64 KiB or 16 keys

  The `:repo` need not be Ecto's. Any module with Ecto's `query/3` will do. Its writes are batched
  only if it also has `in_transaction?/0` and `config/0`.
  """

  @behaviour Caxton.Store

  @max_shared_bytes 65_536
  @max_shared_keys 16
  @sweep_rows 10_000

  @doc """
  Returns the SQL statement of one migration.

  #{Options.docs(@migration_options)}
  """
  @spec up(keyword()) :: String.t()
  def up(opts \\ []) do
    case Options.complete!(opts, @migration_options) do
      %{version: 1, table: table} -> SQL.create_table(table)
      %{version: 2} = opts -> SQL.create_index(opts.table, opts.concurrently)
    end
  end

  @doc "Returns the SQL statement that undoes one migration. Takes the options of `up/1`."
  @spec down(keyword()) :: String.t()
  def down(opts \\ []) do
    case Options.complete!(opts, @migration_options) do
      %{version: 1, table: table} -> SQL.drop_table(table)
      %{version: 2} = opts -> SQL.drop_index(opts.table, opts.concurrently)
    end
  end

  # The name is written into SQL, so it is restricted and quoted.
  @doc false
  @spec validate_table(term()) :: {:ok, String.t()} | {:error, String.t()}
  def validate_table(name) do
    if is_binary(name) and name =~ ~r/\A\w+(\.\w+)?\z/ do
      {:ok, name |> String.split(".") |> Enum.map_join(".", &~s("#{&1}"))}
    else
      {:error, "a table's name, of letters, digits and _"}
    end
  end

  @doc false
  @spec __options__() :: Options.schema()
  def __options__, do: @options

  @impl true
  def init(opts) do
    store = opts |> Options.complete!(@options) |> Map.put(:batcher, Opened.process_name())
    {:ok, store, [{Batcher, store}]}
  end

  @impl true
  def durable?(_store), do: true

  @impl true
  def in_transaction?(store), do: Repo.in_transaction?(store.repo)

  @impl true
  def batch_retrieve(store, keys) do
    with {:ok, rows} <- Repo.query(store.repo, SQL.select(store.table, keys)) do
      found = Map.new(rows, fn [key, value, version] -> {key, {value, version}} end)
      {:ok, Enum.map(keys, &found[&1])}
    end
  end

  @impl true
  def batch_store(store, items, expiry) do
    write(store, %Write{kind: :put, items: items, version: Native.uuid(), expiry: expiry})
  end

  @impl true
  def store_if(store, key, value, expected, expiry) do
    write = %Write{
      kind: if(expected, do: :update, else: :insert),
      items: [{key, value}],
      version: Native.uuid(),
      expected: expected,
      expiry: expiry
    }

    with :ok <- write(store, write), do: {:ok, write.version}
  end

  defp write(store, write) do
    if small?(write) and Repo.any_connection?(store.repo) do
      case Batcher.write(store.batcher, Repo.dynamic(store.repo), write) do
        :not_written -> Write.run_alone(store.repo, store.table, write)
        result -> result
      end
    else
      Write.run_alone(store.repo, store.table, write)
    end
  end

  defp small?(%Write{items: items}) do
    bytes = Enum.sum(for {_key, value} <- items, do: byte_size(value))
    length(items) <= @max_shared_keys and bytes <= @max_shared_bytes
  end

  @impl true
  def delete(store, keys) do
    with {:ok, _rows} <- Repo.query(store.repo, SQL.delete(store.table, keys)), do: :ok
  end

  @impl true
  def list(store, prefix, cursor, limit) do
    {from, below} = Binaries.range(prefix, cursor)

    with {:ok, rows} <- Repo.query(store.repo, SQL.list(store.table, from, below, limit + 1)) do
      Binaries.page(Enum.concat(rows), limit)
    end
  end

  @impl true
  def sweep(store) do
    case Repo.query(store.repo, SQL.sweep(store.table, @sweep_rows)) do
      {:ok, rows} when length(rows) == @sweep_rows -> sweep(store)
      {:ok, _rows} -> :ok
      {:error, reason} -> {:error, reason}
    end
  end
end

defmodule Caxton.Stores.Postgres do
  alias Caxton.{Native, Options}
  alias Caxton.Store.Binaries

  @options [
    repo: [required: true, type: :name, doc: "Your Ecto repo, started before the platform."],
    table: [
      type: {:custom, __MODULE__, :validate_table},
      default: "caxton_store",
      doc: "The table's name, which may include its schema."
    ]
  ]
  @migration_options Keyword.take(@options, [:table])

  @moduledoc """
  A store in a table of your app's PostgreSQL database. Create the table in a migration:

      def change, do: execute(Caxton.Stores.Postgres.up(), Caxton.Stores.Postgres.down())

  #{Options.docs(@options)}
  """

  @behaviour Caxton.Store

  @doc "Returns the SQL that creates the table. Takes `:table`."
  @spec up(keyword()) :: String.t()
  def up(opts \\ []) do
    "CREATE TABLE #{migration_table(opts)} " <>
      "(key bytea PRIMARY KEY, value bytea NOT NULL, version bytea NOT NULL, expires_at bigint)"
  end

  @doc "Returns the SQL that drops the table. Takes `:table`."
  @spec down(keyword()) :: String.t()
  def down(opts \\ []), do: "DROP TABLE #{migration_table(opts)}"

  defp migration_table(opts), do: Options.complete!(opts, @migration_options).table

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
  def init(opts), do: {:ok, Options.complete!(opts, @options), []}

  @impl true
  def durable?(_store), do: true

  @impl true
  def batch_retrieve(store, keys) do
    sql = """
    SELECT key, value, version FROM #{store.table}
    WHERE #{live_at("$1")} AND key IN (#{placeholders(keys, 2)})
    """

    with {:ok, rows} <- query(store, sql, [Binaries.now() | keys]) do
      found = Map.new(rows, fn [key, value, version] -> {key, {value, version}} end)
      {:ok, Enum.map(keys, &found[&1])}
    end
  end

  @impl true
  def batch_store(store, items, expiry) do
    # Sorting makes two batches lock their rows in the same order, so they cannot deadlock.
    keys_and_values = items |> Enum.sort() |> Enum.flat_map(fn {key, value} -> [key, value] end)
    # $1 and $2 are the version and the expiry, which all the rows share.
    rows = Enum.map_join(1..length(items), ", ", &"($#{2 * &1 + 1}, $#{2 * &1 + 2}, $1, $2)")
    parameters = [Native.uuid(), expiry | keys_and_values]

    with {:ok, _rows} <- query(store, upsert(store, rows), parameters), do: :ok
  end

  @impl true
  def store_if(store, key, value, expected, expiry) do
    version = Native.uuid()
    parameters = [version, expiry, key, value, Binaries.now()]

    case conditional_write(store, parameters, expected) do
      {:ok, []} -> {:error, :conflict}
      {:ok, _written} -> {:ok, version}
      {:error, reason} -> {:error, reason}
    end
  end

  # The key must be absent. An expired row counts as absent, and is overwritten.
  defp conditional_write(store, parameters, nil) do
    sql = upsert(store, "($3, $4, $1, $2)") <> "WHERE stored.expires_at <= $5 RETURNING version"
    query(store, sql, parameters)
  end

  defp conditional_write(store, parameters, expected) do
    sql = """
    UPDATE #{store.table} SET version = $1, expires_at = $2, value = $4
    WHERE key = $3 AND #{live_at("$5")} AND version = $6 RETURNING version
    """

    query(store, sql, parameters ++ [expected])
  end

  @impl true
  def delete(store, keys) do
    sql = "DELETE FROM #{store.table} WHERE key IN (#{placeholders(keys, 1)})"
    with {:ok, _rows} <- query(store, sql, keys), do: :ok
  end

  @impl true
  def list(store, prefix, cursor, limit) do
    {from, below} = Binaries.range(prefix, cursor)

    sql = """
    SELECT key FROM #{store.table}
    WHERE key >= $1 AND key < $2 AND #{live_at("$3")} ORDER BY key LIMIT $4
    """

    with {:ok, rows} <- query(store, sql, [from, below, Binaries.now(), limit + 1]) do
      Binaries.page(Enum.concat(rows), limit)
    end
  end

  @impl true
  def sweep(store) do
    query(store, "DELETE FROM #{store.table} WHERE expires_at <= $1", [Binaries.now()])
  end

  defp upsert(store, rows) do
    """
    INSERT INTO #{store.table} AS stored (key, value, version, expires_at) VALUES #{rows}
    ON CONFLICT (key) DO UPDATE
    SET value = excluded.value, version = excluded.version, expires_at = excluded.expires_at
    """
  end

  defp live_at(time), do: "(expires_at IS NULL OR expires_at > #{time})"

  defp placeholders(values, first) do
    Enum.map_join(first..(first + length(values) - 1), ", ", &"$#{&1}")
  end

  # Queries are not logged, because their parameters hold the stored values.
  defp query(store, sql, parameters) do
    with {:ok, result} <- store.repo.query(sql, parameters, log: false) do
      {:ok, result.rows || []}
    end
  end
end

defmodule Caxton.Stores.Postgres do
  alias Caxton.{Native, Options}
  alias Caxton.Store.Binaries

  @table [
    table: [
      type: {:custom, __MODULE__, :validate_table},
      default: "caxton_store",
      doc: "Perhaps with its schema."
    ]
  ]
  @options [
             repo: [
               required: true,
               type: :name,
               doc: "Your Ecto repo, started before the platform."
             ]
           ] ++ @table

  @moduledoc """
  A table in your app's PostgreSQL. Make it in a migration:

      def change, do: execute(Caxton.Stores.Postgres.up(), Caxton.Stores.Postgres.down())

  #{Options.docs(@options)}
  """

  @behaviour Caxton.Store

  @doc "The SQL that makes the table. Takes `:table`."
  @spec up(keyword()) :: String.t()
  def up(opts \\ []) do
    "CREATE TABLE #{Options.complete!(opts, @table).table} " <>
      "(key bytea PRIMARY KEY, value bytea NOT NULL, version bytea NOT NULL, expires_at bigint)"
  end

  @doc "The SQL that drops it."
  @spec down(keyword()) :: String.t()
  def down(opts \\ []), do: "DROP TABLE #{Options.complete!(opts, @table).table}"

  @doc false
  @spec validate_table(term()) :: {:ok, String.t()} | {:error, String.t()}
  def validate_table(name) do
    if is_binary(name) and name =~ ~r/\A\w+(\.\w+)?\z/,
      do: {:ok, name |> String.split(".") |> Enum.map_join(".", &~s("#{&1}"))},
      else: {:error, "a table's name, of letters, digits and _"}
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
    sql =
      "SELECT key, value, version FROM #{store.table} WHERE #{live(1)} AND key IN (#{marks(2, keys)})"

    with {:ok, rows} <- query(store, sql, [Binaries.now() | keys]) do
      found = Map.new(rows, fn [key, value, version] -> {key, {value, version}} end)
      {:ok, Enum.map(keys, &found[&1])}
    end
  end

  # Sorted, so that two batches lock their rows in one order.
  @impl true
  def batch_store(store, items, expiry) do
    values = for {key, value} <- Enum.sort(items), field <- [key, value], do: field
    rows = Enum.map_join(1..length(items), ", ", &"($#{2 * &1 + 1}, $#{2 * &1 + 2}, $1, $2)")
    with {:ok, _} <- query(store, upsert(store, rows), [Native.uuid(), expiry | values]), do: :ok
  end

  @impl true
  def store_if(store, key, value, expected, expiry) do
    version = Native.uuid()

    sql =
      if expected do
        "UPDATE #{store.table} SET version = $1, expires_at = $2, value = $4 WHERE key = $3 AND #{live(5)} AND version = $6"
      else
        upsert(store, "($3, $4, $1, $2)") <> " WHERE stored.expires_at <= $5"
      end

    with {:ok, rows} <-
           query(store, sql <> " RETURNING version", [
             version,
             expiry,
             key,
             value,
             Binaries.now() | List.wrap(expected)
           ]),
         do: if(rows == [], do: {:error, :conflict}, else: {:ok, version})
  end

  @impl true
  def delete(store, keys) do
    with {:ok, _} <-
           query(store, "DELETE FROM #{store.table} WHERE key IN (#{marks(1, keys)})", keys),
         do: :ok
  end

  @impl true
  def list(store, prefix, cursor, limit) do
    {from, below} = Binaries.range(prefix, cursor)

    sql =
      "SELECT key FROM #{store.table} WHERE key >= $1 AND key < $2 AND #{live(3)} ORDER BY key LIMIT $4"

    with {:ok, rows} <- query(store, sql, [from, below, Binaries.now(), limit + 1]),
         do: Binaries.page(Enum.concat(rows), limit)
  end

  @impl true
  def sweep(store),
    do: query(store, "DELETE FROM #{store.table} WHERE expires_at <= $1", [Binaries.now()])

  defp upsert(store, rows) do
    "INSERT INTO #{store.table} AS stored (key, value, version, expires_at) VALUES #{rows} ON CONFLICT (key) " <>
      "DO UPDATE SET value = excluded.value, version = excluded.version, expires_at = excluded.expires_at"
  end

  defp live(now), do: "(expires_at IS NULL OR expires_at > $#{now})"

  defp marks(first, values),
    do: Enum.map_join(first..(first + length(values) - 1), ", ", &"$#{&1}")

  # Not logged, because the parameters are the values.
  defp query(store, sql, parameters) do
    with {:ok, result} <- store.repo.query(sql, parameters, log: false),
         do: {:ok, result.rows || []}
  end
end

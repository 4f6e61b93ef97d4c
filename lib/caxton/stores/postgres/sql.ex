defmodule Caxton.Stores.Postgres.SQL do
  @moduledoc false
  # The statements of the Postgres store. `table` is always a quoted name.
  #
  # A statement that waits for locks takes them in the order of its keys, so that no two deadlock.

  alias Caxton.Store
  alias Caxton.Store.Binaries

  @type statement :: {sql :: String.t(), parameters :: list()}
  @typedoc "A `Caxton.Stores.Postgres.Write`."
  @type write :: struct()

  # A shared statement gives up on a lock after this long. That is well within PostgreSQL's default
  # `deadlock_timeout`, so it gives way before a transaction of the app's is aborted.
  @lock_timeout "50ms"
  @max_name_bytes 63
  @index_suffix "_expires_at_index"

  @overwrite """
  ON CONFLICT (key) DO UPDATE
  SET value = excluded.value, version = excluded.version, expires_at = excluded.expires_at
  """

  ## Migrations

  @spec create_table(String.t()) :: String.t()
  def create_table(table) do
    "CREATE TABLE #{table} " <>
      "(key bytea PRIMARY KEY, value bytea NOT NULL, version bytea NOT NULL, expires_at bigint)"
  end

  @spec drop_table(String.t()) :: String.t()
  def drop_table(table), do: "DROP TABLE #{table}"

  @spec create_index(String.t(), boolean()) :: String.t()
  def create_index(table, concurrently?) do
    {_schema, name} = index_name(table)
    "CREATE #{index(concurrently?)} #{name} ON #{table} (expires_at) WHERE expires_at IS NOT NULL"
  end

  @spec drop_index(String.t(), boolean()) :: String.t()
  def drop_index(table, concurrently?) do
    {schema, name} = index_name(table)
    "DROP #{index(concurrently?)} #{Enum.join(schema ++ [name], ".")}"
  end

  defp index(true = _concurrently?), do: "INDEX CONCURRENTLY"
  defp index(false), do: "INDEX"

  defp index_name(table) do
    {schema, [quoted]} = table |> String.split(".") |> Enum.split(-1)
    room = @max_name_bytes - byte_size(@index_suffix)
    stem = quoted |> String.trim(~s(")) |> String.slice(0, room)
    {schema, ~s("#{stem}#{@index_suffix}")}
  end

  ## Reading and deleting

  @spec select(String.t(), [Store.key()]) :: statement()
  def select(table, keys) do
    sql = """
    SELECT key, value, version FROM #{table} AS stored
    WHERE #{live_at("$1")} AND key IN (#{placeholders(keys, 2)})
    """

    {sql, [Binaries.now() | keys]}
  end

  @spec list(String.t(), binary(), binary(), pos_integer()) :: statement()
  def list(table, from, below, limit) do
    sql = """
    SELECT key FROM #{table} AS stored
    WHERE key >= $1 AND key < $2 AND #{live_at("$3")} ORDER BY key LIMIT $4
    """

    {sql, [from, below, Binaries.now(), limit]}
  end

  @spec delete(String.t(), [Store.key()]) :: statement()
  def delete(table, keys) do
    sql = """
    DELETE FROM #{table} WHERE key = ANY (ARRAY(
      SELECT key FROM #{table} WHERE key IN (#{placeholders(keys, 1)}) ORDER BY key FOR UPDATE
    ))
    """

    {sql, keys}
  end

  @doc "Deletes up to `limit` expired rows that nobody has locked, and gives a row for each."
  @spec sweep(String.t(), pos_integer()) :: statement()
  def sweep(table, limit) do
    sql = """
    DELETE FROM #{table} WHERE key = ANY (ARRAY(
      SELECT key FROM #{table} WHERE expires_at <= $1 LIMIT $2 FOR UPDATE SKIP LOCKED
    )) RETURNING 1
    """

    {sql, [Binaries.now(), limit]}
  end

  ## Writing

  @doc "Makes one write. A conditional write gives a row if its condition held."
  @spec write(String.t(), write()) :: statement()
  def write(table, %{kind: :put, items: items} = write) do
    keys_and_values = items |> Enum.sort() |> Enum.flat_map(fn {key, value} -> [key, value] end)
    # $1 and $2 are the version and the expiry, which all the rows share.
    rows = Enum.map_join(1..length(items), ", ", &"($#{2 * &1 + 1}, $#{2 * &1 + 2}, $1, $2)")
    sql = "#{insert_into(table)} VALUES #{rows} #{@overwrite}"

    {sql, [write.version, write.expiry | keys_and_values]}
  end

  # An expired row counts as absent, and is overwritten.
  def write(table, %{kind: :insert, items: [{key, value}]} = write) do
    sql = """
    #{insert_into(table)} VALUES ($1, $2, $3, $4) #{@overwrite}
    WHERE stored.expires_at <= $5 RETURNING version
    """

    {sql, [key, value, write.version, write.expiry, Binaries.now()]}
  end

  def write(table, %{kind: :update, items: [{key, value}]} = write) do
    sql = """
    UPDATE #{table} AS stored SET value = $2, version = $3, expires_at = $4
    WHERE key = $1 AND #{live_at("$5")} AND version = $6 RETURNING version
    """

    {sql, [key, value, write.version, write.expiry, Binaries.now(), write.expected]}
  end

  @doc """
  Makes writes of one kind, and gives the new version of each row that it wrote.

  An update skips the rows that are locked. Other kinds cannot, and fail after a short wait.
  """
  @spec shared_write(String.t(), [write(), ...]) :: statement()
  def shared_write(table, [%{kind: :put} | _] = writes) do
    rows = rows(writes)
    {"#{shared_insert(table, rows)} RETURNING version", Enum.concat(rows)}
  end

  def shared_write(table, [%{kind: :insert} | _] = writes) do
    rows = rows(writes)
    parameters = Enum.concat(rows) ++ [Binaries.now()]

    sql = """
    #{shared_insert(table, rows)}
    WHERE stored.expires_at <= $#{length(parameters)} RETURNING version
    """

    {sql, parameters}
  end

  def shared_write(table, [%{kind: :update} | _] = writes) do
    rows =
      for %{items: [{key, value}]} = write <- writes do
        [key, value, write.version, write.expiry, write.expected]
      end

    parameters = Enum.concat(rows) ++ [Binaries.now()]

    sql = """
    WITH writes (key, value, version, expires_at, expected) AS (
      VALUES #{values(rows, ~w(bytea bytea bytea bigint bytea))}
    )
    UPDATE #{table} AS stored
    SET value = writes.value, version = writes.version, expires_at = writes.expires_at
    FROM writes
    WHERE stored.key = ANY (ARRAY(
      SELECT key FROM #{table} WHERE key = ANY (ARRAY(SELECT key FROM writes))
      FOR NO KEY UPDATE SKIP LOCKED
    ))
    AND stored.key = writes.key AND stored.version = writes.expected
    AND #{live_at("$#{length(parameters)}")}
    RETURNING stored.version
    """

    {sql, parameters}
  end

  defp rows(writes) do
    for write <- writes, {key, value} <- write.items do
      [key, value, write.version, write.expiry]
    end
  end

  # The subquery runs once before any row is written, and its setting ends with the statement.
  defp shared_insert(table, rows) do
    """
    #{insert_into(table)}
    SELECT * FROM (VALUES #{values(rows, ~w(bytea bytea bytea bigint))}) AS writes (key)
    WHERE (SELECT set_config('lock_timeout', '#{@lock_timeout}', true)) IS NOT NULL
    ORDER BY key
    #{@overwrite}
    """
  end

  defp insert_into(table), do: "INSERT INTO #{table} AS stored (key, value, version, expires_at)"

  # Gives "($1::bytea, $2::bigint), ($3::bytea, $4::bigint)" for two rows of those types.
  defp values(rows, types) do
    Enum.map_join(0..(length(rows) - 1), ", ", fn row ->
      numbered = Enum.with_index(types, row * length(types) + 1)
      "(" <> Enum.map_join(numbered, ", ", fn {type, number} -> "$#{number}::#{type}" end) <> ")"
    end)
  end

  defp live_at(time), do: "(stored.expires_at IS NULL OR stored.expires_at > #{time})"

  defp placeholders(values, first) do
    Enum.map_join(first..(first + length(values) - 1), ", ", &"$#{&1}")
  end
end

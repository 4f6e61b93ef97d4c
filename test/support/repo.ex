defmodule Caxton.TestRepo do
  @moduledoc false
  # The one function of an Ecto repo that the store calls, over Debian's PostgreSQL driver.

  def connect(port) do
    options = [
      host: ~c"127.0.0.1",
      port: port,
      database: ~c"postgres",
      user: ~c"test",
      password: ~c"",
      as_binary: true
    ]

    Caxton.Case.eventually(fn ->
      match?(
        {:ok, _},
        Agent.start(fn -> {:ok, _} = :pgsql.connect(options) end, name: __MODULE__)
      )
    end)
  end

  def query(sql, parameters, _opts),
    do:
      Agent.get(__MODULE__, fn {:ok, connection} -> run(connection, sql, parameters) end, 30_000)

  defp run(connection, sql, []) do
    with {:ok, ["CREATE TABLE"]} <- :pgsql.squery(connection, sql), do: {:ok, %{rows: nil}}
  end

  # The driver's `pquery` never returns from a statement that has no rows to give.
  defp run(connection, sql, parameters) do
    {:ok, _status, _types, _columns} = :pgsql.prepare(connection, "", sql)
    {:ok, {_command, rows}} = :pgsql.execute(connection, "", Enum.map(parameters, &(&1 || :null)))
    {:ok, %{rows: if(is_list(rows), do: for(row <- rows, do: Keyword.values(row)))}}
  end
end

defmodule Caxton.Stores.Memory do
  alias Caxton.Options
  alias Caxton.Store.{Binaries, Opened}
  alias Caxton.Stores.Memory.Table

  @options [
    max_bytes: [type: :count, default: 256 * 1024 * 1024, doc: "The size past which writes fail."]
  ]

  @moduledoc """
  The default store, in ETS. It ends with its platform, and is not durable.

  #{Options.docs(@options)}
  """

  @behaviour Caxton.Store

  @doc false
  @spec __options__() :: Options.schema()
  def __options__, do: @options

  @impl true
  def init(opts) do
    %{max_bytes: max_bytes} = Options.complete!(opts, @options)
    table = Table.new(Opened.process_name(), max_bytes)
    {:ok, table, [{Table, table}]}
  end

  @impl true
  def durable?(_table), do: false

  @impl true
  def batch_retrieve(table, keys), do: {:ok, Enum.map(keys, &Table.get(table, &1))}

  @impl true
  def batch_store(table, items, expiry), do: Table.put(table, items, expiry)

  @impl true
  def store_if(table, key, value, expected, expiry) do
    Table.put_if(table, key, value, expected, expiry)
  end

  @impl true
  def delete(table, keys), do: Table.delete(table, keys)

  @impl true
  def list(table, prefix, cursor, limit) do
    {from, below} = Binaries.range(prefix, cursor)
    # One key more than the limit shows whether there is a next page.
    table |> Table.keys(from, below, limit + 1) |> Binaries.page(limit)
  end

  @impl true
  def sweep(table), do: Table.delete_expired(table)
end

defmodule Measure.CountingStore do
  @moduledoc false
  # The SQLite store, with a count of the bytes of the keys and values that it is given to write.
  # Its options are SQLite's `:path`, and `:written`, which is a `:counters` array of one.

  @behaviour Caxton.Store

  alias Caxton.Stores.SQLite

  @impl true
  def init(opts) do
    with {:ok, sqlite, children} <- SQLite.init(path: opts[:path]) do
      {:ok, %{sqlite: sqlite, written: opts[:written]}, children}
    end
  end

  @impl true
  def durable?(store), do: SQLite.durable?(store.sqlite)

  @impl true
  def batch_retrieve(store, keys), do: SQLite.batch_retrieve(store.sqlite, keys)

  @impl true
  def list(store, prefix, cursor, limit), do: SQLite.list(store.sqlite, prefix, cursor, limit)

  @impl true
  def batch_store(store, items, expiry) do
    count(store, for({key, value} <- items, do: [key, value]))
    SQLite.batch_store(store.sqlite, items, expiry)
  end

  @impl true
  def store_if(store, key, value, version, expiry) do
    count(store, [key, value])
    SQLite.store_if(store.sqlite, key, value, version, expiry)
  end

  @impl true
  def delete(store, keys) do
    count(store, keys)
    SQLite.delete(store.sqlite, keys)
  end

  defp count(store, iodata), do: :counters.add(store.written, 1, IO.iodata_length(iodata))
end

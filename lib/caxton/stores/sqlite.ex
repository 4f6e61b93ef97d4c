defmodule Caxton.Stores.SQLite do
  alias Caxton.{Native, Options}
  alias Caxton.Store.Binaries
  alias Caxton.Stores.SQLite.Writer

  @options [
    path: [
      required: true,
      type: :string,
      doc: "The database file, which is made if it is not there."
    ],
    max_bytes: [type: :count, doc: "Past about this size, writes fail as on a full disk."]
  ]

  @moduledoc """
  The embedded durable store.

  It uses SQLite's write-ahead log, with full syncs. Writes that arrive together share one sync.

  #{Options.docs(@options)}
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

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
  The embedded durable store. It writes ahead to a log and syncs it fully, and writes that arrive together share a sync.

  #{Options.docs(@options)}
  """

  @behaviour Caxton.Store

  @doc false
  @spec __options__() :: Options.schema()
  def __options__, do: @options

  @impl true
  def init(opts) do
    opts =
      opts
      |> Options.complete!(@options)
      |> Map.put(:address, :ets.new(__MODULE__, [:public, read_concurrency: true]))

    {:ok, opts.address, [{Writer, %{opts | path: Path.expand(opts.path)}}]}
  end

  @impl true
  def durable?(_writer), do: true

  @impl true
  def batch_retrieve(writer, keys), do: Writer.run(writer, for(key <- keys, do: {:get, key}))

  @impl true
  def batch_store(writer, items, expiry),
    do: done(writer, for({key, value} <- items, do: {:put, key, value, Native.uuid(), expiry}))

  @impl true
  def store_if(writer, key, value, expected, expiry) do
    version = Native.uuid()

    with {:ok, [answer]} <-
           Writer.run(writer, [{:put_if, key, value, version, expiry, expected}]),
         do: if(answer == :ok, do: {:ok, version}, else: {:error, :conflict})
  end

  @impl true
  def delete(writer, keys), do: done(writer, for(key <- keys, do: {:delete, key}))

  @impl true
  def list(writer, prefix, cursor, limit) do
    {from, below} = Binaries.range(prefix, cursor)

    with {:ok, [keys]} <- Writer.run(writer, [{:list, from, below, limit + 1}]),
         do: Binaries.page(keys, limit)
  end

  @impl true
  def sweep(writer), do: done(writer, [:sweep])

  defp done(writer, operations),
    do: with({:ok, _answers} <- Writer.run(writer, operations), do: :ok)
end

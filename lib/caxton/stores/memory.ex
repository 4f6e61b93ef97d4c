defmodule Caxton.Stores.Memory do
  alias Caxton.{Native, Options}
  alias Caxton.Store.{Binaries, Opened}

  @options [max_bytes: [type: :count, default: 256 * 1024 * 1024, doc: "Past this, writes fail."]]

  @moduledoc """
  The default store, in ETS. It ends with its platform, and is not durable.

  #{Options.docs(@options)}
  """

  @behaviour Caxton.Store

  # What a row takes beside its key and value.
  @overhead 200

  # Reads go straight to the table. Writes go through a process, which keeps the count of bytes.
  @doc false
  @spec __options__() :: Options.schema()
  def __options__, do: @options

  @impl true
  def init(opts) do
    name = Opened.process_name()

    store =
      Map.merge(Options.complete!(opts, @options), %{
        table: :ets.new(__MODULE__, [:ordered_set, :public, read_concurrency: true]),
        writer: name
      })

    {:ok, store,
     [
       %{
         id: :writer,
         start:
           {Agent, :start_link,
            [fn -> :ets.foldl(&(size(&1) + &2), 0, store.table) end, [name: name]]}
       }
     ]}
  end

  @impl true
  def durable?(_store), do: false

  @impl true
  def batch_retrieve(store, keys), do: {:ok, Enum.map(keys, &get(store, &1))}

  @impl true
  def batch_store(store, items, expiry),
    do:
      write(
        store,
        &put(store, &1, for({key, value} <- items, do: {key, value, Native.uuid(), expiry}), :ok)
      )

  @impl true
  def store_if(store, key, value, expected, expiry) do
    write(store, fn used ->
      version = Native.uuid()

      if elem(get(store, key) || {nil, nil}, 1) == expected,
        do: put(store, used, [{key, value, version, expiry}], {:ok, version}),
        else: {{:error, :conflict}, used}
    end)
  end

  @impl true
  def delete(store, keys),
    do: write(store, &remove(store, &1, keys))

  @impl true
  def list(store, prefix, cursor, limit) do
    {from, below} = Binaries.range(prefix, cursor)

    from
    |> Stream.iterate(&:ets.next(store.table, &1))
    |> Stream.take_while(&(is_binary(&1) and &1 < below))
    |> Stream.filter(&get(store, &1))
    |> Enum.take(limit + 1)
    |> Binaries.page(limit)
  end

  @impl true
  def sweep(store) do
    expired = [{{:"$1", :_, :_, :"$2"}, [{:"=<", :"$2", Binaries.now()}], [:"$1"]}]

    write(store, &remove(store, &1, :ets.select(store.table, expired)))
  end

  defp get(store, key) do
    case :ets.lookup(store.table, key) do
      [{_key, value, version, expiry}] ->
        if expiry == nil or expiry > Binaries.now(), do: {value, version}

      [] ->
        nil
    end
  end

  defp write(store, fun), do: Agent.get_and_update(store.writer, fun, :infinity)

  defp put(store, used, rows, answer) do
    after_writing =
      used + sizes(rows) - sizes(Enum.flat_map(rows, &:ets.lookup(store.table, elem(&1, 0))))

    if after_writing > store.max_bytes do
      {{:error, "the store is full: it holds #{store.max_bytes} bytes"}, used}
    else
      :ets.insert(store.table, rows)
      {answer, after_writing}
    end
  end

  defp remove(store, used, keys),
    do: {:ok, used - sizes(Enum.flat_map(keys, &:ets.take(store.table, &1)))}

  defp sizes(rows), do: rows |> Enum.map(&size/1) |> Enum.sum()
  defp size({key, value, _version, _expiry}), do: byte_size(key) + byte_size(value) + @overhead
end

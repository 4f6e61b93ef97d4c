defmodule Caxton.Stores.Memory.Table do
  @moduledoc false
  # The ETS table of a memory store. Each row is `{key, value, version, expiry}`.
  #
  # Reads go straight to the table. Writes go through a process, which counts the bytes in use.

  use GenServer

  alias Caxton.{Native, Processes, Store}
  alias Caxton.Store.Binaries

  @enforce_keys [:ets, :writer, :max_bytes]
  defstruct [:ets, :writer, :max_bytes, used_bytes: 0]

  @typedoc "The callers' handle, and the writer's state. Only the writer updates `used_bytes`."
  @type t :: %__MODULE__{
          ets: :ets.table(),
          writer: GenServer.name(),
          max_bytes: pos_integer(),
          used_bytes: non_neg_integer()
        }

  # The bytes that a row takes beside its key and value.
  @row_overhead 200

  @doc "Creates the table. The caller owns it, so the data outlives a restart of the writer."
  @spec new(GenServer.name(), pos_integer()) :: t()
  def new(writer, max_bytes) do
    ets = :ets.new(__MODULE__, [:ordered_set, :public, read_concurrency: true])
    %__MODULE__{ets: ets, writer: writer, max_bytes: max_bytes}
  end

  @spec start_link(t()) :: GenServer.on_start()
  def start_link(table), do: GenServer.start_link(__MODULE__, table, name: table.writer)

  @doc "Returns a key's value and version, or `nil` if the key is absent or has expired."
  @spec get(t(), Store.key()) :: {binary(), Store.version()} | nil
  def get(table, key) do
    case :ets.lookup(table.ets, key) do
      [{_key, value, version, nil}] -> {value, version}
      [{_key, value, version, expiry}] -> if expiry > Binaries.now(), do: {value, version}
      [] -> nil
    end
  end

  @doc "Returns the first `count` live keys that are at least `from` and less than `below`."
  @spec keys(t(), binary(), binary(), pos_integer()) :: [Store.key()]
  def keys(table, from, below, count) do
    from
    |> Stream.iterate(&:ets.next(table.ets, &1))
    |> Stream.take_while(&(&1 != :"$end_of_table" and &1 < below))
    |> Stream.filter(&(get(table, &1) != nil))
    |> Enum.take(count)
  end

  @spec put(t(), [{Store.key(), binary()}], Store.expiry()) :: :ok | {:error, String.t()}
  def put(table, items, expiry), do: call(table, {:put, items, expiry})

  @spec put_if(t(), Store.key(), binary(), Store.version() | nil, Store.expiry()) ::
          {:ok, Store.version()} | {:error, :conflict | String.t()}
  def put_if(table, key, value, expected, expiry) do
    call(table, {:put_if, key, value, expected, expiry})
  end

  @spec delete(t(), [Store.key()]) :: :ok
  def delete(table, keys), do: call(table, {:delete, keys})

  @spec delete_expired(t()) :: :ok
  def delete_expired(table), do: call(table, :delete_expired)

  defp call(table, request), do: GenServer.call(table.writer, request, :infinity)

  @impl true
  def init(table) do
    Processes.label({:caxton_store_writer, :memory})
    used_bytes = :ets.foldl(fn row, sum -> sum + row_bytes(row) end, 0, table.ets)
    {:ok, %{table | used_bytes: used_bytes}}
  end

  @impl true
  def handle_call({:put, items, expiry}, _from, table) do
    rows = for {key, value} <- items, do: {key, value, Native.uuid(), expiry}

    case insert(table, rows) do
      {:ok, table} -> {:reply, :ok, table}
      {:error, why} -> {:reply, {:error, why}, table}
    end
  end

  def handle_call({:put_if, key, value, expected, expiry}, _from, table) do
    version = Native.uuid()

    with :ok <- check_version(get(table, key), expected),
         {:ok, table} <- insert(table, [{key, value, version, expiry}]) do
      {:reply, {:ok, version}, table}
    else
      {:error, reason} -> {:reply, {:error, reason}, table}
    end
  end

  def handle_call({:delete, keys}, _from, table), do: {:reply, :ok, remove(table, keys)}

  def handle_call(:delete_expired, _from, table) do
    # An expiry of `nil` never matches, because an atom is greater than every number.
    expired = [{{:"$1", :_, :_, :"$2"}, [{:"=<", :"$2", Binaries.now()}], [:"$1"]}]
    {:reply, :ok, remove(table, :ets.select(table.ets, expired))}
  end

  defp check_version(nil, nil), do: :ok
  defp check_version({_value, version}, version), do: :ok
  defp check_version(_found, _expected), do: {:error, :conflict}

  defp insert(table, rows) do
    replaced = Enum.flat_map(rows, fn {key, _, _, _} -> :ets.lookup(table.ets, key) end)
    used_bytes = table.used_bytes + total_bytes(rows) - total_bytes(replaced)

    if used_bytes > table.max_bytes do
      {:error, "the store is full: it holds #{table.max_bytes} bytes"}
    else
      :ets.insert(table.ets, rows)
      {:ok, %{table | used_bytes: used_bytes}}
    end
  end

  defp remove(table, keys) do
    removed = Enum.flat_map(keys, &:ets.take(table.ets, &1))
    %{table | used_bytes: table.used_bytes - total_bytes(removed)}
  end

  defp total_bytes(rows), do: rows |> Enum.map(&row_bytes/1) |> Enum.sum()

  defp row_bytes({key, value, _version, _expiry}) do
    byte_size(key) + byte_size(value) + @row_overhead
  end
end

defmodule Caxton.FlakyStore do
  @moduledoc false
  # SQLite, with a switch that makes it fail, and with counts of what it is asked to do.
  #
  #   * `:down` fails writes, and `:unreachable` fails reads too.
  #   * `:lose_answers` fails writes after they have happened.
  #   * `:no_deletes` fails deletes alone.
  #   * `:slow` delays writes, and `:hung` holds every call until the switch is moved.

  @behaviour Caxton.Store

  alias Caxton.Stores.SQLite

  @modes [:up, :down, :lose_answers, :ignore_conditions, :slow, :unreachable, :no_deletes, :hung]
  @calls 2
  @bytes 3

  def switch, do: :atomics.new(3, [])
  def set(switch, mode), do: :atomics.put(switch, 1, Enum.find_index(@modes, &(&1 == mode)))

  @doc "Returns how many calls the store got while `fun` ran, and the bytes that they wrote."
  def count(switch, fun) do
    calls = :atomics.get(switch, @calls)
    bytes = :atomics.get(switch, @bytes)
    fun.()
    %{calls: :atomics.get(switch, @calls) - calls, bytes: :atomics.get(switch, @bytes) - bytes}
  end

  def init(opts) do
    {:ok, inner, children} = SQLite.init(path: opts[:path])
    {:ok, {inner, opts[:switch]}, children}
  end

  def durable?(_store), do: true
  def batch_retrieve(store, keys), do: call(store, :read, [], &SQLite.batch_retrieve(&1, keys))
  def delete(store, keys), do: call(store, :delete, [], &SQLite.delete(&1, keys))

  def list(store, prefix, cursor, limit),
    do: call(store, :read, [], &SQLite.list(&1, prefix, cursor, limit))

  def batch_store(store, items, expiry),
    do: call(store, :write, items, &SQLite.batch_store(&1, items, expiry))

  def store_if(store, key, value, version, expiry) do
    if mode(store) == :ignore_conditions do
      with :ok <- batch_store(store, [{key, value}], expiry), do: {:ok, "any"}
    else
      call(store, :write, [{key, value}], &SQLite.store_if(&1, key, value, version, expiry))
    end
  end

  defp mode({_inner, switch}), do: Enum.at(@modes, :atomics.get(switch, 1))

  defp call({_inner, switch} = store, kind, items, fun) do
    :atomics.add(switch, @calls, 1)
    bytes = Enum.sum(for {key, value} <- items, do: byte_size(key) + byte_size(value))
    :atomics.add(switch, @bytes, bytes)
    answer(store, kind, fun)
  end

  defp answer({inner, _switch} = store, kind, fun) do
    case {mode(store), kind} do
      {:hung, _kind} ->
        Process.sleep(10)
        answer(store, kind, fun)

      {:unreachable, _kind} ->
        {:error, "it is down"}

      {_mode, :read} ->
        fun.(inner)

      {:down, _kind} ->
        {:error, "it is down"}

      {:no_deletes, :delete} ->
        {:error, "it is down"}

      {:lose_answers, _kind} ->
        fun.(inner)
        {:error, "it timed out"}

      {:slow, _kind} ->
        Process.sleep(20)
        fun.(inner)

      {_mode, _kind} ->
        fun.(inner)
    end
  end
end

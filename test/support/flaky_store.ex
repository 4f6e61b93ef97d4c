defmodule Caxton.FlakyStore do
  @moduledoc false
  # SQLite, with a switch that makes its writes slow, or fail before they happen, or after.

  @behaviour Caxton.Store

  alias Caxton.Stores.SQLite

  @modes [:up, :down, :lose_answers, :ignore_conditions, :slow]

  def switch, do: :atomics.new(1, [])
  def set(switch, mode), do: :atomics.put(switch, 1, Enum.find_index(@modes, &(&1 == mode)))

  def init(opts) do
    {:ok, inner, children} = SQLite.init(path: opts[:path])
    {:ok, {inner, opts[:switch]}, children}
  end

  def durable?(_store), do: true
  def batch_retrieve({inner, _switch}, keys), do: SQLite.batch_retrieve(inner, keys)
  def list({inner, _switch}, prefix, cursor, limit), do: SQLite.list(inner, prefix, cursor, limit)
  def batch_store(store, items, expiry), do: write(store, &SQLite.batch_store(&1, items, expiry))
  def delete(store, keys), do: write(store, &SQLite.delete(&1, keys))

  def store_if(store, key, value, version, expiry) do
    if mode(store) == :ignore_conditions,
      do: with(:ok <- batch_store(store, [{key, value}], expiry), do: {:ok, "any"}),
      else: write(store, &SQLite.store_if(&1, key, value, version, expiry))
  end

  defp mode({_inner, switch}), do: Enum.at(@modes, :atomics.get(switch, 1))

  defp write({inner, _switch} = store, fun) do
    case mode(store) do
      :down -> {:error, "it is down"}
      :lose_answers -> fun.(inner) && {:error, "it timed out"}
      :slow -> Process.sleep(20) && fun.(inner)
      _up -> fun.(inner)
    end
  end
end

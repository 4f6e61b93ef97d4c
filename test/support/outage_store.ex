defmodule Caxton.OutageStore do
  @moduledoc false
  # `Caxton.FlakyStore` with a second switch, which makes every read and write hang.

  @behaviour Caxton.Store

  alias Caxton.FlakyStore

  @doc "Returns the option `store:` for a platform, and the switches for `set/2`."
  def new(dir) do
    switches = %{flaky: FlakyStore.switch(), hang: :atomics.new(1, [])}
    {{__MODULE__, path: "#{dir}/db", switches: switches}, switches}
  end

  def set(switches, :hang), do: :atomics.put(switches.hang, 1, 1)

  def set(switches, mode) do
    FlakyStore.set(switches.flaky, mode)
    :atomics.put(switches.hang, 1, 0)
  end

  def init(opts) do
    {:ok, inner, children} = FlakyStore.init(path: opts[:path], switch: opts[:switches].flaky)
    {:ok, {inner, opts[:switches].hang}, children}
  end

  def durable?(_store), do: true
  def batch_retrieve(store, keys), do: FlakyStore.batch_retrieve(await(store), keys)
  def list(store, prefix, cursor, limit), do: FlakyStore.list(await(store), prefix, cursor, limit)
  def batch_store(store, items, expiry), do: FlakyStore.batch_store(await(store), items, expiry)
  def delete(store, keys), do: FlakyStore.delete(await(store), keys)

  def store_if(store, key, value, version, expiry),
    do: FlakyStore.store_if(await(store), key, value, version, expiry)

  defp await({inner, hang} = store) do
    if :atomics.get(hang, 1) == 1 do
      Process.sleep(10)
      await(store)
    else
      inner
    end
  end
end

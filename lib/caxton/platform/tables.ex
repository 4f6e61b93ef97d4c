defmodule Caxton.Platform.Tables do
  @moduledoc false
  # Holds every platform's tables, so that names and subscriptions outlive a platform's crash, as their processes do.

  use GenServer

  @type t :: %{
          prefix: String.t(),
          names: :ets.table(),
          remote: :ets.table(),
          index: :ets.table(),
          asks: :ets.table(),
          records: :ets.table()
        }

  @spec start_link(term()) :: GenServer.on_start()
  def start_link(_opts), do: GenServer.start_link(__MODULE__, %{}, name: __MODULE__)

  @spec of(atom()) :: t()
  def of(platform), do: GenServer.call(__MODULE__, platform)

  @impl true
  def init(platforms), do: {:ok, platforms}

  @impl true
  def handle_call(platform, _from, platforms) do
    platforms = Map.put_new_lazy(platforms, platform, &new/0)
    {:reply, platforms[platform], platforms}
  end

  defp new do
    %{
      names:
        :ets.new(:caxton_names, [
          :public,
          keypos: 2,
          read_concurrency: true,
          write_concurrency: true
        ]),
      prefix: Caxton.Platform.Registry.Names.new_prefix(),
      remote: :ets.new(:caxton_remote, [:public, :bag, keypos: 2, read_concurrency: true]),
      index:
        :ets.new(:caxton_index, [
          :public,
          :ordered_set,
          read_concurrency: true,
          write_concurrency: true
        ]),
      records: :ets.new(:caxton_records, [:public, :ordered_set, write_concurrency: true]),
      asks: :ets.new(:caxton_asks, [:public, :ordered_set, write_concurrency: true])
    }
  end
end

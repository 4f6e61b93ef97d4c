defmodule Caxton.Durable.Lease do
  @moduledoc false
  # A key that a distributed node with durable agents keeps alive in the store. Distribution cannot tell a dead node
  # from one that is cut off, and this can. It decides only when to take agents over: fencing makes that safe.

  use GenServer

  alias Caxton.Durable.Records
  alias Caxton.Platform.Config
  alias Caxton.Store.Binaries

  @lasts 3_000
  @renew_every 750

  @spec start_link(atom()) :: GenServer.on_start()
  def start_link(platform), do: GenServer.start_link(__MODULE__, {platform, nil})

  @spec hold(atom()) :: :ok
  def hold(platform) do
    if Node.alive?(),
      do: GenServer.call(Config.whereis(Config.get(platform), :lease), :hold, :infinity),
      else: :ok
  catch
    :exit, _restarting -> :ok
  end

  @doc "A store that cannot say counts as saying yes."
  @spec held?(atom(), String.t()) :: boolean()
  def held?(platform, node), do: Binaries.get(platform, [Records.lease_key(node)]) != {:ok, [nil]}

  @impl true
  def init(lease) do
    Process.flag(:trap_exit, true)
    {:ok, lease}
  end

  @impl true
  def handle_call(:hold, _from, {platform, nil}),
    do: {:reply, :ok, renew({platform, Records.lease_key("#{node()}")})}

  def handle_call(:hold, _from, lease), do: {:reply, :ok, lease}

  @impl true
  def handle_info(:renew, lease), do: {:noreply, renew(lease)}
  def handle_info(_stale, lease), do: {:noreply, lease}

  @impl true
  def terminate(_reason, {platform, key}), do: Binaries.delete(platform, List.wrap(key))

  defp renew({platform, key} = lease) do
    Process.send_after(self(), :renew, @renew_every)
    Binaries.put(platform, [{key, Records.pack(true)}], @lasts)
    lease
  end
end

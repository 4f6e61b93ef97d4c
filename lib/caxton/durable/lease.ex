defmodule Caxton.Durable.Lease do
  @moduledoc false
  # A key that a distributed node with durable agents keeps alive in the store.
  #
  # Erlang distribution cannot tell a dead node from one that is cut off, and the lease can. It
  # decides only when to take agents over. Fencing is what makes that safe.

  use GenServer

  require Logger

  alias Caxton.Processes
  alias Caxton.Durable.{Keys, Records}
  alias Caxton.Platform.{Children, Config, Peers}
  alias Caxton.Store.Binaries

  @lifetime 3_000
  @renew_every 750

  defstruct [:store, :key, failing?: false]

  @spec start_link(atom()) :: GenServer.on_start()
  def start_link(platform), do: GenServer.start_link(__MODULE__, platform)

  @doc "Has this node hold its lease from now on, if it is distributed."
  @spec hold(atom()) :: :ok
  def hold(platform) do
    if Node.alive?() do
      GenServer.call(Children.whereis(Config.get(platform), :lease), :hold, :infinity)
    else
      :ok
    end
  catch
    :exit, _restarting ->
      Logger.warning("Caxton: this node holds no lease, since its platform is restarting")
  end

  @doc "Whether a node that this one does not reach holds its lease. If the store cannot say, yes."
  @spec held_elsewhere?(Config.t(), String.t()) :: boolean()
  def held_elsewhere?(platform, node) do
    connected = Enum.map([node() | Peers.view(platform).nodes], &Atom.to_string/1)
    node not in connected and Binaries.get(platform.name, [Keys.lease(node)]) != {:ok, [nil]}
  end

  @impl true
  def init(platform) do
    Process.flag(:trap_exit, true)
    Processes.label({:caxton_lease, platform})
    {:ok, %__MODULE__{store: platform}}
  end

  @impl true
  def handle_call(:hold, _from, %__MODULE__{key: nil} = lease) do
    {:reply, :ok, renew(%{lease | key: Keys.lease(Atom.to_string(node()))})}
  end

  def handle_call(:hold, _from, lease), do: {:reply, :ok, lease}

  @impl true
  def handle_info(:renew, lease), do: {:noreply, renew(lease)}
  def handle_info(_stale_message, lease), do: {:noreply, lease}

  @impl true
  def terminate(_reason, lease), do: Binaries.delete(lease.store, List.wrap(lease.key))

  defp renew(lease) do
    Process.send_after(self(), :renew, @renew_every)

    case Binaries.put(lease.store, [{lease.key, Records.pack(true)}], @lifetime) do
      :ok ->
        %{lease | failing?: false}

      {:error, error} ->
        if not lease.failing? do
          Logger.warning("Caxton: this node cannot renew its lease: #{Exception.message(error)}")
        end

        %{lease | failing?: true}
    end
  end
end

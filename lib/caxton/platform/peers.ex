defmodule Caxton.Platform.Peers do
  @moduledoc false
  # The same platform on other nodes, as this node's processes use it. `Caxton.Cluster.Mirror` keeps it up to date.
  # With no peer, each function here is one lookup.

  alias Caxton.Platform.Config

  @typedoc "`nodes` are the peers, `lost` those cut off, and `draining` may include this node."
  @type view :: %{nodes: [node()], lost: [node()], draining: [node()]}
  @type change :: {:name, String.t()} | {:row, key :: tuple()} | {:stopped, String.t(), boolean()}

  # A peer that hangs is not yet known to be lost, and must not hold anyone up for long.
  @sync_timeout 2_000
  @call_timeout 10_000

  @spec put_view(Config.t(), view()) :: true
  def put_view(platform, view), do: :ets.insert(platform.names, {:view, :view, view})

  @spec view(Config.t()) :: view()
  def view(platform) do
    case :ets.lookup(platform.names, :view) do
      [{:view, :view, view}] -> view
      [] -> %{nodes: [], lost: [], draining: []}
    end
  end

  @doc "The nodes that take agents."
  @spec hosts(Config.t()) :: [node()]
  def hosts(platform),
    do: with(view <- view(platform), do: [node() | view.nodes] -- view.draining)

  @doc "By its text, so that no atom is made."
  @spec named(Config.t(), String.t()) :: {:ok, node()} | {:error, Caxton.MigrationError.t()}
  def named(platform, text) do
    case Enum.find([node() | view(platform).nodes], &("#{&1}" == text)) do
      nil ->
        {:error,
         %Caxton.MigrationError{
           reason: :unreachable,
           detail: "#{Caxton.Options.show(text)} is no node of the platform"
         }}

      node ->
        {:ok, node}
    end
  end

  @doc "Call this after the change is in the tables."
  @spec publish(Config.t(), change()) :: :ok
  def publish(platform, change),
    do: if(mirror = mirror(platform), do: GenServer.cast(mirror, change), else: :ok)

  @doc "Waits until every peer knows what this process has published."
  @spec sync(Config.t()) :: :ok
  def sync(platform) do
    if mirror = mirror(platform), do: GenServer.call(mirror, :sync, @sync_timeout), else: :ok
  catch
    :exit, _slow_or_restarting -> :ok
  end

  @doc "Runs `fun` while no other node runs one for this name, and until they know its changes."
  @spec exclusively(Config.t(), String.t(), (() -> result)) :: result when result: term()
  def exclusively(platform, name, fun) do
    case view(platform).nodes do
      [] ->
        fun.()

      nodes ->
        :global.trans(
          {{Caxton, platform.name, name}, self()},
          fn -> tap(fun.(), fn _ -> sync(platform) end) end,
          [
            node() | nodes
          ]
        )
    end
  end

  @doc "Applies a function on a node. After an error, it may or may not have run."
  @spec call(node(), module(), atom(), list(), timeout()) :: {:ok, term()} | {:error, String.t()}
  def call(node, module, function, arguments, timeout \\ @call_timeout) do
    {:ok, :erpc.call(node, module, function, arguments, timeout)}
  catch
    :error, {:erpc, :timeout} -> {:error, "the node #{node} did not answer in time"}
    :error, {:erpc, _noconnection} -> {:error, "the node #{node} cannot be reached"}
    _kind, _shutting_down -> {:error, "the node #{node} could not do it"}
  end

  @doc "The results on this node and on each peer that answers soon."
  @spec everywhere(Config.t(), module(), atom(), list()) :: list()
  def everywhere(platform, module, function, arguments) do
    others = :erpc.multicall(view(platform).nodes, module, function, arguments, @sync_timeout)
    [apply(module, function, arguments) | for({:ok, result} <- others, do: result)]
  end

  @spec call_timeout() :: timeout()
  def call_timeout, do: @call_timeout

  defp mirror(platform), do: if(view(platform).nodes != [], do: Config.whereis(platform, :mirror))
end

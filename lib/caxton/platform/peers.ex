defmodule Caxton.Platform.Peers do
  @moduledoc false
  # The same platform on other nodes, as this node's processes use it.
  #
  # `Caxton.Cluster.Mirror` keeps the view up to date. With no peer, each function is one lookup.

  require Logger

  alias Caxton.{MigrationError, Options}
  alias Caxton.Platform.{Children, Config}

  @typedoc "`nodes` are the peers, and `lost` are those cut off. `draining` may include this node."
  @type view :: %{nodes: [node()], lost: [node()], draining: [node()]}

  @type change ::
          {:name, String.t()}
          | {:group, Caxton.Platform.Registry.Groups.key()}
          | {:subscription | :hearsay, Caxton.Platform.Registry.Subscribers.subscription()}
          | {:stopped, String.t(), boolean()}

  # A peer that hangs is not yet known to be lost, and must not hold anyone up for long.
  @sync_timeout 2_000
  @call_timeout 10_000

  @spec put_view(Config.t(), view()) :: true
  def put_view(platform, view), do: :ets.insert(platform.tables.peers, {:view, view})

  @spec view(Config.t()) :: view()
  def view(platform) do
    case :ets.lookup(platform.tables.peers, :view) do
      [{:view, view}] -> view
      [] -> %{nodes: [], lost: [], draining: []}
    end
  end

  @doc "Returns the nodes that accept agents, this one included unless it is draining."
  @spec hosts(Config.t()) :: [node()]
  def hosts(platform) do
    view = view(platform)
    [node() | view.nodes] -- view.draining
  end

  @doc "Finds a node of the platform by the text of its name, without making an atom."
  @spec named(Config.t(), String.t()) :: {:ok, node()} | {:error, MigrationError.t()}
  def named(platform, text) do
    case Enum.find([node() | view(platform).nodes], &(Atom.to_string(&1) == text)) do
      nil ->
        detail = "#{Options.show(text)} is no node of the platform"
        {:error, %MigrationError{reason: :unreachable, detail: detail}}

      node ->
        {:ok, node}
    end
  end

  @doc "Tells the peers of a change that is already in this node's tables."
  @spec publish(Config.t(), change()) :: :ok
  def publish(platform, change) do
    case mirror(platform) do
      nil -> :ok
      mirror -> GenServer.cast(mirror, change)
    end
  end

  @doc "Waits until every peer knows what this process has published, or for two seconds."
  @spec sync(Config.t()) :: :ok
  def sync(platform) do
    case mirror(platform) do
      nil -> :ok
      mirror -> GenServer.call(mirror, :sync, @sync_timeout)
    end
  catch
    :exit, {reason, _call} ->
      Logger.debug("Caxton: the other nodes did not confirm a change: #{Options.show(reason)}")
  end

  @doc "Runs `fun` under a lock on `name` over all nodes, and lets the peers learn what it changed."
  @spec exclusively(Config.t(), String.t(), (() -> result)) :: result when result: term()
  def exclusively(platform, name, fun) do
    case view(platform).nodes do
      [] ->
        fun.()

      nodes ->
        run_and_sync = fn ->
          result = fun.()
          sync(platform)
          result
        end

        :global.trans({{Caxton.Registry, platform.name, name}, self()}, run_and_sync, [
          node() | nodes
        ])
    end
  end

  @doc "Applies a function on a node. After an error, the function may or may not have run."
  @spec call(node(), module(), atom(), list(), timeout()) :: {:ok, term()} | {:error, String.t()}
  def call(node, module, function, arguments, timeout \\ @call_timeout) do
    {:ok, :erpc.call(node, module, function, arguments, timeout)}
  catch
    :error, {:erpc, :timeout} ->
      {:error, "the node #{node} did not answer in time"}

    :error, {:erpc, _no_connection} ->
      {:error, "the node #{node} cannot be reached"}

    _kind, reason ->
      call = Exception.format_mfa(module, function, length(arguments))
      Logger.warning("Caxton: #{call} failed on #{node}: #{failure_name(reason)}")
      {:error, "the call failed on the node #{node}, whose platform may be stopping"}
  end

  @doc "Returns the results of a function on this node and on each peer that answers soon."
  @spec everywhere(Config.t(), module(), atom(), list()) :: list()
  def everywhere(platform, module, function, arguments) do
    answers = :erpc.multicall(view(platform).nodes, module, function, arguments, @sync_timeout)
    remote = for {:ok, result} <- answers, do: result
    [apply(module, function, arguments) | remote]
  end

  @doc "Sends a message to one of the platform's processes on every node, and does not wait."
  @spec notify_all(Config.t(), atom(), term()) :: :ok
  def notify_all(platform, id, message) do
    :erpc.multicast(view(platform).nodes, __MODULE__, :notify_here, [platform.name, id, message])
    Children.notify(platform, id, message)
  end

  @spec notify_here(atom(), atom(), term()) :: term()
  def notify_here(name, id, message) do
    with {:ok, platform} <- Config.running(name), do: Children.notify(platform, id, message)
  end

  @spec call_timeout() :: timeout()
  def call_timeout, do: @call_timeout

  defp mirror(platform) do
    if view(platform).nodes != [], do: Children.whereis(platform, :mirror)
  end

  # Only the name is logged, because the rest may hold a message's content.
  defp failure_name({:exception, reason, stacktrace}) do
    %name{} = Exception.normalize(:error, reason, stacktrace)
    inspect(name)
  end

  defp failure_name(_exit), do: "its process exited"
end

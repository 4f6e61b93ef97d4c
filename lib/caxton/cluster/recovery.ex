defmodule Caxton.Cluster.Recovery do
  @moduledoc false
  # Starts the agents that should be running and are not: the durable ones before the platform counts as started, and
  # those and the declared ones when a node goes. What cannot come back yet is tried again.

  use GenServer

  require Logger

  import Caxton.Platform.Registry.Entry

  alias Caxton.Agent.{Client, Spec}
  alias Caxton.Cluster.Declarations
  alias Caxton.Durable.{Lease, Records}
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Registry.Names
  alias Caxton.Store.Opened

  @retry 500

  # `waiting` maps each name to the node whose lease keeps it, or to nil.
  defstruct [:platform, :durable?, :timer, waiting: %{}]

  @spec start_link(Config.t()) :: GenServer.on_start()
  def start_link(platform), do: GenServer.start_link(__MODULE__, platform)

  @spec sweep(Config.t(), non_neg_integer()) :: term()
  def sweep(platform, delay \\ 0), do: tell(platform, :sweep, delay)

  @doc "For an agent that was taken over, perhaps by a node that never joins this one, and whose end nobody here sees."
  @spec fenced(Config.t(), String.t()) :: term()
  def fenced(platform, name), do: if(Node.alive?(), do: tell(platform, {:fenced, name}, @retry))

  @doc "False while the platform starts or stops, when a durable agent would find others missing."
  @spec complete?(atom()) :: boolean()
  def complete?(platform),
    do:
      with(
        pid when pid != nil <- Config.whereis(Config.get(platform), :revival),
        do: Process.alive?(pid)
      ) == true

  @impl true
  def init(platform) do
    %{adapter: adapter, handle: handle} = Opened.get(platform.name)

    # After a crash: declared agents that it had taken over have no other supervisor, and may still be ending.
    declared = Map.keys(Declarations.all(platform))
    if declared != [], do: Process.send_after(self(), :sweep, @retry)

    for name <- declared,
        entry(pid: pid) <- [Names.local(platform, name)],
        do: Process.monitor(pid)

    revival =
      revive(
        %__MODULE__{platform: platform, durable?: adapter.durable?(handle)},
        :boot,
        fn _name -> true end
      )

    Config.announce(platform, :revival, self())
    for entry(inbox: inbox, pid: pid) <- Names.here(platform), inbox, do: send(pid, :work)
    {:ok, revival}
  end

  @impl true
  def handle_info(:sweep, revival), do: {:noreply, revive(revival, :sweep, fn _name -> true end)}

  def handle_info(:retry, %{waiting: waiting} = revival) do
    revival = %{revival | timer: nil}

    held =
      waiting |> Map.values() |> Enum.uniq() |> Enum.filter(&(&1 && away?(revival.platform, &1)))

    {kept, due} = Enum.split_with(waiting, fn {_name, node} -> node in held end)
    {revival, due} = {%{revival | waiting: Map.new(kept)}, Map.new(due)}

    {:noreply,
     if(due == %{},
       do: plan(revival),
       else: revive(revival, :retry, &(is_map_key(due, :all) or is_map_key(due, &1)))
     )}
  end

  # Only another node's lease can say when its agent is free again.
  def handle_info({:fenced, name}, revival) do
    if owner(revival.platform, name) in [nil, "#{node()}", "nonode@nohost"],
      do: {:noreply, revival},
      else: {:noreply, plan(%{revival | waiting: Map.put_new(revival.waiting, name, nil)})}
  end

  def handle_info({:DOWN, _monitor, :process, _declared, _reason}, revival),
    do: tap({:noreply, revival}, fn _ -> sweep(revival.platform, @retry) end)

  def handle_info(_stale, revival), do: {:noreply, revival}

  defp tell(platform, message, delay),
    do:
      if(revival = Config.whereis(platform, :revival),
        do: Process.send_after(revival, message, delay)
      )

  defp revive(%{platform: platform} = revival, occasion, wanted?) do
    {stored, unlisted} = stored(revival, occasion)
    # At boot, the supervisors start their own.
    specs =
      Map.merge(
        Map.new(stored, &{&1, nil}),
        if(occasion == :boot, do: %{}, else: Declarations.all(platform))
      )

    hosts = Enum.sort(Peers.hosts(platform))

    left =
      for({name, spec} <- specs, node() in hosts, wanted?.(name), do: {name, spec})
      |> Task.async_stream(&attempt(platform, &1, occasion, hosts),
        max_concurrency: 32,
        timeout: :infinity
      )
      |> Enum.flat_map(&elem(&1, 1))

    plan(%{revival | waiting: Map.merge(revival.waiting, Map.new(unlisted ++ left))})
  end

  defp plan(%{timer: nil, waiting: waiting} = revival) when waiting != %{},
    do: %{revival | timer: Process.send_after(self(), :retry, @retry)}

  defp plan(revival), do: revival

  defp stored(%{durable?: false}, _occasion), do: {[], []}

  defp stored(revival, occasion) do
    case Records.started(revival.platform.name) do
      {:ok, names} ->
        {names, []}

      {:error, error} ->
        if occasion != :retry,
          do:
            Logger.error(
              "Caxton: durable agents cannot come back yet: #{Exception.message(error)}"
            )

        {[], [all: nil]}
    end
  end

  defp attempt(platform, {name, spec}, occasion, hosts) do
    cond do
      # After a crash of the platform, the last of its agents may still be on its way out.
      Names.lookup(platform, name) ->
        if occasion == :boot, do: [{name, nil}], else: []

      # The survivors share the work, and each then takes what the others have not.
      occasion == :sweep and Enum.at(hosts, :erlang.phash2(name, length(hosts))) != node() ->
        [{name, nil}]

      owner = (spec == nil or spec.durable) && keeper(platform, name) ->
        [{name, owner}]

      later?(name, start(platform, name, spec), occasion) ->
        [{name, nil}]

      true ->
        []
    end
  end

  # The node that may still be running the agent.
  defp keeper(platform, name),
    do:
      with(
        node when node != nil <- owner(platform, name),
        do: if(away?(platform, node), do: node)
      )

  defp owner(platform, name) do
    case Records.read(platform.name, Records.key(name, "owner")) do
      {:ok, {%{"node" => node}, _version}} -> node
      _none_or_error -> nil
    end
  end

  defp away?(platform, node),
    do:
      node not in Enum.map([node() | Peers.view(platform).nodes], &"#{&1}") and
        Lease.held?(platform.name, node)

  defp start(platform, name, nil) do
    with {:ok, opts} <- Records.thaw(platform.name, Records.started_key(name)),
         {:ok, spec} <- Spec.new([platform: platform.name] ++ opts),
         do: Client.start(%{spec | durable: :revived})
  rescue
    # Its runtime has not started yet, say.
    error in ArgumentError -> {:error, error}
  end

  defp start(_platform, _name, spec), do: Client.start(spec)

  defp later?(_name, {:ok, _pid}, _occasion), do: false
  defp later?(_name, {:error, {:already_started, _pid}}, occasion), do: occasion == :boot

  defp later?(name, {:error, error}, occasion) do
    later? = match?(%ArgumentError{}, error) or Map.get(error, :reason) in [:backend, :noproc]

    if occasion != :retry or not later?,
      do:
        Logger.error(
          "Caxton: the agent #{inspect(name)} did not come back: #{Exception.message(error)}"
        )

    later?
  end
end

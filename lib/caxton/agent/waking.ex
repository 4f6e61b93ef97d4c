defmodule Caxton.Agent.Waking do
  @moduledoc false
  # Gives a process to a durable agent that has none, in the process of whoever needs it.
  #
  # The router lies below this module, and finds it in the platform's config.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Bounded, Deadline, DeliveryError, Log, RuntimeError, StoreError}
  alias Caxton.Agent.Spec
  alias Caxton.Durable.{Keys, Lease, Owner, Records, Roster, StoreHealth}
  alias Caxton.Platform.{AgentSupervisor, Config, Peers}
  alias Caxton.Platform.Registry.{Entry, Names, Sleepers}

  # However little time its caller has, a start gets this long to read its options.
  @least_patience 1_000

  @typedoc "Only a `:message` makes a new agent of a kind, and only that is held to the quotas."
  @type purpose :: :message | :work

  @type result :: {:ok, Entry.t()} | :unknown | {:error, DeliveryError.reason(), String.t()}

  @doc """
  Wakes an agent that this tenant can see, and waits up to `timeout` for it to start.

  An agent that is still starting after that takes mail all the same.
  """
  @spec wake(Config.t(), Entry.tenant(), String.t(), purpose(), timeout()) :: result()
  def wake(platform, tenant, name, purpose, timeout) do
    if Sleepers.find(platform, name) do
      attempt(platform, {tenant, name, purpose}, Deadline.new(timeout))
    else
      :unknown
    end
  end

  @doc "Runs on the node that is to have the agent."
  @spec wake_here(atom(), {Entry.tenant(), String.t(), purpose()}, timeout()) ::
          :ok | :unknown | :not_here | {:error, DeliveryError.reason(), String.t()}
  def wake_here(platform_name, {tenant, name, purpose}, timeout) do
    platform = Config.get(platform_name)
    deadline = Deadline.new(timeout)

    with origin when origin != nil <- Sleepers.find(platform, name),
         {:ok, spec} <- prepare(platform, origin, name, purpose, timeout),
         true <- Entry.tenants_meet?(tenant, entry(spec.entry, :tenant)) do
      opts = [waking: purpose, timeout: Deadline.left(deadline)]
      started(AgentSupervisor.start_agent(platform, spec, opts), name)
    else
      nil -> :not_here
      {:error, error} -> started({:error, error}, name)
      _absent_or_anothers -> :unknown
    end
  end

  defp attempt(platform, {tenant, name, _purpose} = request, deadline) do
    with :ok <- try_nodes(platform, nodes_for(platform, name), request, deadline) do
      case Names.lookup(platform, name) do
        entry(tenant: own) = woken ->
          if Entry.tenants_meet?(tenant, own), do: {:ok, woken}, else: :unknown

        nil ->
          attempt_again(platform, request, deadline)
      end
    end
  end

  # It has fallen asleep again already, or its node's news has not come yet.
  defp attempt_again(platform, request, deadline) do
    if Deadline.passed?(deadline) do
      {:error, :timeout, "the agent did not wake in time"}
    else
      Process.sleep(1)
      attempt(platform, request, deadline)
    end
  end

  # Every node ranks the nodes alike for a name, so agents spread evenly and seldom contend.
  defp nodes_for(platform, name) do
    case Peers.hosts(platform) do
      [_, _ | _] = hosts -> Enum.sort_by(hosts, &:erlang.md5([Atom.to_string(&1), name]))
      one_or_none -> one_or_none
    end
  end

  defp try_nodes(_platform, [], _request, _deadline),
    do: {:error, :noproc, "no node that has the agent's code takes agents"}

  defp try_nodes(platform, [node | others], request, deadline) do
    case on_node(node, [platform.name, request, Deadline.left(deadline)]) do
      :not_here -> try_nodes(platform, others, request, deadline)
      result -> result
    end
  end

  defp on_node(node, [name, request, timeout]) when node == node(),
    do: wake_here(name, request, timeout)

  defp on_node(node, [name, request, timeout]) do
    timeout = min(timeout, Peers.call_timeout())

    case Peers.call(
           node,
           __MODULE__,
           :wake_here,
           [name, request, timeout],
           timeout + @least_patience
         ) do
      {:ok, result} -> result
      {:error, _unreachable} -> :not_here
    end
  end

  # Mail for a kind's agent needs no read here, unless a node is cut off.
  defp prepare(platform, origin, name, purpose, timeout) do
    if origin != :stored and purpose == :message and Peers.view(platform).lost == [] do
      spec(platform, origin, name)
    else
      read = fn -> check_and_read(platform, origin, name, purpose) end

      case Bounded.run(read, max(timeout, @least_patience)) do
        {:ok, result} -> result
        :timeout -> {:error, StoreHealth.silence()}
      end
    end
  end

  defp check_and_read(platform, origin, name, purpose) do
    with :ok <- check_stored(platform, name, purpose),
         {:ok, spec} <- spec(platform, origin, name),
         :ok <- check_free(platform, spec) do
      {:ok, spec}
    end
  end

  defp check_stored(_platform, _name, :message), do: :ok

  defp check_stored(platform, name, :work) do
    with {:ok, statuses} <- Roster.statuses(platform.name, :host, [name]) do
      if statuses[name] == :away, do: :ok, else: :absent
    end
  end

  # A node that is cut off may still be running the agent, for as long as it holds its lease.
  defp check_free(platform, spec) do
    with true <- Node.alive?(),
         {:ok, %{node: node, epoch: epoch}} <- Owner.read(platform.name, Spec.name(spec)),
         true <- Lease.held_elsewhere?(platform, node),
         true <- spec.idle == nil or awake?(platform, Spec.name(spec), epoch) do
      {:error,
       %DeliveryError{reason: :noproc, detail: "the agent runs on #{node}, which is cut off"}}
    else
      _free -> :ok
    end
  end

  defp awake?(platform, name, epoch),
    do: Records.read(platform.name, Keys.awake(epoch, name)) != {:ok, nil}

  defp spec(_platform, {:kind, kind}, name),
    do: {:ok, Spec.of_kind(kind.spec, name, kind.max_agents)}

  defp spec(_platform, {:declared, spec}, _name), do: {:ok, spec}

  defp spec(platform, :stored, name) do
    case Roster.spec(platform.name, name) do
      {:ok, nil} ->
        Sleepers.delete_agent(platform, name)

        if kind = Sleepers.kind_of(platform, name),
          do: spec(platform, {:kind, kind}, name),
          else: :absent

      spec_or_error ->
        spec_or_error
    end
  end

  defp started({:ok, _pid}, _name), do: :ok
  defp started({:error, {:already_started, _pid}}, _name), do: :ok

  defp started({:error, %RuntimeError{kind: :quota_exceeded, message: message}}, _name),
    do: {:error, :quota_exceeded, message}

  defp started({:error, %DeliveryError{} = error}, _name),
    do: {:error, error.reason, error.detail}

  # The name is that of another tenant's stored agent, and the sender must not learn of it.
  defp started({:error, %StoreError{reason: :invalid}}, _name), do: :unknown

  defp started({:error, error}, name) do
    text = "cannot start: #{Exception.message(error)}"

    if not match?(%StoreError{reason: :backend}, error),
      do: Log.agent(:warning, name, "it #{text}")

    {:error, :noproc, "the agent #{text}"}
  end
end

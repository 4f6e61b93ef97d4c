defmodule Caxton.Agent.Client do
  @moduledoc false
  # Starts, stops and calls an agent's process, from outside it and from any node.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Bounded, Codec, Deadline, DeliveryError, MigrationError}
  alias Caxton.Agent.{Spec, TaskLog, Waking}
  alias Caxton.Agent.Server.Data
  alias Caxton.Durable.{DeadLetters, Roster, Sleep, StoreHealth}
  alias Caxton.Platform.{AgentSupervisor, Children, Config, Flags, Janitor, Peers}
  alias Caxton.Platform.Delivery.{Address, Mailbox}
  alias Caxton.Platform.Registry.{Entry, Groups, Names, Ownership, Sleepers, Stranded}
  alias Caxton.Store.Opened

  @durable_patience 100
  @wake_patience 5_000

  @type name :: Caxton.Agent.name()
  @type started :: {:ok, pid()} | {:error, Caxton.Agent.start_error()}

  @doc "Starts an agent under its platform's supervisor."
  @spec start(Spec.t()) :: started()
  def start(spec), do: AgentSupervisor.start_agent(Config.get(spec.platform), spec)

  @doc "Does as `start/1`, but an agent that is asleep counts as started already."
  @spec start_new(Spec.t()) :: started()
  def start_new(spec) do
    platform = Config.get(spec.platform)
    if Names.lookup(platform, Spec.name(spec)) == nil, do: wake(platform, Spec.name(spec))
    start(spec)
  end

  @doc "Reads something of a guest's, without waiting for its turn to end."
  @spec get(name(), :options | :compile_caps | :declared?) ::
          {:ok, term()} | {:error, DeliveryError.t()}
  def get(name, what), do: with_agent(name, fn _platform, entry -> call(entry, {:get, what}) end)

  @doc "Has a guest's process carry out a command between two turns, and returns the result."
  @spec command(name(), Data.command()) :: term()
  def command(name, command) do
    with_agent(name, fn _platform, entry -> call(entry, {:command, command}) end)
  end

  @spec info(name(), timeout()) :: {:ok, map()} | {:error, Exception.t()}
  def info(name, timeout) do
    # An agent that a boot has yet to bring back is not asleep, and may have mail.
    absent = fn platform, name ->
      if Flags.get(platform, :booting_since) != nil and Sleepers.find(platform, name) == :stored,
        do: wake(platform, name),
        else: describe_asleep(platform, name, timeout)
    end

    with_agent(name, &on_its_node(&1, &2, {:info, timeout}), absent)
  end

  @doc "Gives a task a signal, or cancels it."
  @spec task(name(), Caxton.Agent.Server.Tasks.request()) :: :ok | {:error, term()}
  def task(name, request),
    do: with_agent(name, fn _platform, entry -> call(entry, {:task, request}) end)

  @doc "Reads a durable agent's dead letters from the store, whether or not it is running."
  @spec dead_letters(name(), %{after: String.t(), limit: pos_integer(), timeout: timeout()}) ::
          {:ok, [Caxton.Agent.dead_letter()]} | {:error, Exception.t()}
  def dead_letters(address, opts) do
    {platform_name, name} = Address.one!(address)

    with {:ok, platform} <- Config.running(platform_name) do
      case Bounded.run(fn -> read_dead_letters(platform, name, opts) end, opts.timeout) do
        {:ok, {:ok, nil}} -> with_agent(address, fn _platform, _not_durable -> {:ok, []} end)
        {:ok, result} -> result
        :timeout -> {:error, StoreHealth.silence()}
      end
    end
  end

  defp read_dead_letters(platform, name, opts) do
    if match?({:ok, _name}, Names.validate(name)),
      do: DeadLetters.list(platform.name, name, opts),
      else: {:ok, nil}
  end

  @spec migrate(name(), node(), map()) :: :ok | {:error, Exception.t()}
  def migrate(name, node, opts), do: move_or_clone(name, node, {:move, node, opts}, opts)

  @spec clone(name(), String.t(), map()) :: started()
  def clone(name, copy, opts),
    do: move_or_clone(name, opts.node, {:clone, copy, opts.node, opts}, opts)

  @spec stop(name(), map()) :: :ok | {:error, Exception.t()}
  def stop(name, opts) do
    absent = if opts.erase, do: fn _platform, name -> unknown(name) end, else: &wake/2

    case with_agent(name, &on_its_node(&1, &2, {:stop, opts}), absent) do
      {:error, %DeliveryError{reason: :unknown_receiver}} = unknown ->
        {platform_name, name} = Address.one!(name)
        stop_absent(Config.get(platform_name), name, opts, unknown)

      result ->
        result
    end
  end

  # The agent may be stopped already, or unable to come back.
  defp stop_absent(platform, name, opts, unknown) do
    result =
      cond do
        opts.erase -> Roster.erase(platform.name, name)
        stranded?(platform, name) -> stop_stranded(platform, name)
        true -> unknown
      end

    if result == :ok, do: Stranded.delete(platform, name)
    result
  end

  # While the list of stored agents is unread, any name may be that of one.
  defp stranded?(platform, name) do
    Opened.durable?(platform.name) and
      (Stranded.member?(platform, name) or not Children.alive?(platform, :all_recovered))
  end

  defp stop_stranded(platform, name) do
    with :ok <- confirm_stop(platform, name), do: Roster.delist(platform.name, name)
  end

  @doc "Runs on an agent's own node, for a caller on another."
  @spec run_here(atom(), String.t(), pid(), {:info, timeout()} | {:stop, map()}) :: term()
  def run_here(platform_name, name, pid, action) do
    platform = Config.get(platform_name)

    case Names.local(platform, name) do
      entry(pid: ^pid) = entry -> on_its_node(platform, entry, action)
      _another_or_none -> gone(name)
    end
  end

  # `absent` is called for a name that nobody holds. It returns the answer, or an entry for `fun`.
  defp with_agent(address, fun, absent \\ &wake/2) do
    {platform_name, name} = Address.one!(address)

    with {:ok, platform} <- Config.running(platform_name) do
      Config.unless_stopped(platform, fn -> find_and_run(platform, name, fun, absent) end)
    end
  end

  defp find_and_run(platform, name, fun, absent) do
    case Names.lookup(platform, name) || absent.(platform, name) do
      entry(kind: kind) = entry when is_agent(kind) -> follow(platform, entry, fun, absent)
      entry() -> unknown(name)
      answer -> answer
    end
  end

  # What was asked of an agent while it moved or fell asleep is asked again.
  defp follow(platform, entry(name: name) = entry, fun, absent) do
    with {:error, %DeliveryError{reason: :noproc}} = error <- fun.(platform, entry) do
      cond do
        moved = Names.successor(platform, entry) ->
          follow(platform, moved, fun, absent)

        Sleepers.find(platform, name) != nil and has_left?(platform, entry) ->
          find_and_run(platform, name, fun, absent)

        true ->
          error
      end
    end
  end

  # Another node's news that its agent has fallen asleep may come a moment after the agent's exit.
  defp has_left?(platform, entry(name: name, node: node) = entry) do
    if node != nil, do: Peers.sync(platform)
    Names.lookup(platform, name) != entry
  end

  defp wake(platform, name) do
    case Waking.wake(platform, :host, name, :work, @wake_patience) do
      {:ok, entry} ->
        entry

      :unknown ->
        unknown(name)

      {:error, reason, detail} ->
        {:error, %DeliveryError{reason: reason, receiver: name, detail: detail}}
    end
  end

  defp unknown(name), do: {:error, %DeliveryError{reason: :unknown_receiver, receiver: name}}

  # The agent may wake while it is read, and is then asked itself.
  defp describe_asleep(platform, name, timeout) do
    peek = fn -> Sleep.peek(platform.name, name) end
    result = Sleepers.find(platform, name) && Bounded.run(peek, timeout)

    case {Names.lookup(platform, name), result} do
      {entry() = woken, _result} -> woken
      {nil, {:ok, {:ok, %{} = stored}}} -> {:ok, asleep_details(name, stored)}
      {nil, {:ok, {:error, error}}} -> {:error, error}
      {nil, :timeout} -> {:error, StoreHealth.silence()}
      {nil, _no_such_agent} -> unknown(name)
    end
  end

  defp asleep_details(name, %{committed: committed} = stored) do
    groups = Map.keys(committed.groups)

    %{
      name: name,
      kind: :guest,
      pid: nil,
      node: nil,
      tenant: stored.tenant,
      status: :asleep,
      state: Codec.decode!(committed.state),
      timers: Enum.sort(Map.keys(committed.timers)),
      tasks: TaskLog.summaries(committed.tasks),
      capabilities: for({:capability, capability} <- groups, do: capability),
      subscriptions: for({:topic, topic} <- groups, do: topic),
      dead_letters: stored.dead_letters,
      canary: nil,
      replicas: 1,
      mailbox: 0,
      outbox: 0,
      turns: 0,
      failures: 0,
      fuel: 0
    }
  end

  defp on_its_node(platform, entry(node: nil) = entry, {:info, timeout}),
    do: describe(platform, entry, timeout)

  defp on_its_node(platform, entry(node: nil) = entry, {:stop, opts}) do
    with :ok <- stop_here(platform, entry, opts) do
      Config.unless_stopped(platform, fn -> Peers.sync(platform) end)
      :ok
    end
  end

  defp on_its_node(platform, entry(node: node, name: name, pid: pid), action) do
    case Peers.call(node, __MODULE__, :run_here, [platform.name, name, pid, action], :infinity) do
      {:ok, result} -> result
      {:error, why} -> {:error, %DeliveryError{reason: :noproc, receiver: name, detail: why}}
    end
  end

  defp move_or_clone(name, node, command, opts) do
    {platform_name, _name} = Address.one!(name)

    with {:ok, platform} <- Config.running(platform_name) do
      await_peer(platform, node, Deadline.new(min(opts.timeout, 1_000)))
      command_when_unpinned(name, command, Deadline.new(opts.timeout))
    end
  end

  # A node joins the platform a moment after it connects.
  defp await_peer(platform, node, deadline) do
    joining? = node in Node.list() and node not in Peers.view(platform).nodes

    if joining? and not Deadline.passed?(deadline) do
      Process.sleep(5)
      await_peer(platform, node, deadline)
    end
  end

  defp command_when_unpinned(name, command, deadline) do
    case command(name, command) do
      {:error, %MigrationError{reason: :pinned}} = error ->
        Process.sleep(min(Deadline.left(deadline), 50))

        if Deadline.passed?(deadline),
          do: error,
          else: command_when_unpinned(name, command, deadline)

      result ->
        result
    end
  end

  defp describe(platform, entry(name: name, pid: pid, tenant: tenant) = entry, timeout) do
    with {:ok, details} <- details(platform, entry, timeout) do
      groups =
        Enum.filter(Ownership.groups(platform, pid), &Groups.member?(platform, &1, pid, name))

      {:ok,
       Map.merge(details, %{
         name: name,
         pid: pid,
         node: node(pid),
         tenant: if(tenant != :host, do: tenant),
         status: Mailbox.status(entry),
         mailbox: Mailbox.waiting(entry),
         capabilities: for({:capability, capability} <- groups, do: capability),
         subscriptions: for({:topic, topic} <- groups, do: topic)
       })}
    end
  end

  defp details(_platform, entry(kind: :process), _timeout),
    do: {:ok, %{kind: :process, state: nil}}

  # The state is decoded here, so that a large one does not hold up the agent.
  defp details(platform, entry, timeout) do
    with {:ok, details} <- fetch_details(platform, entry, timeout) do
      state = details.state && Codec.decode!(details.state)

      {:ok,
       Map.merge(
         %{details | state: state, timers: Enum.sort(details.timers)},
         Mailbox.totals(entry)
       )}
    end
  end

  defp fetch_details(_platform, entry(inbox: nil) = entry, timeout),
    do: call(entry, {:get, :details}, timeout)

  # A durable agent does not answer while it waits for its store, and has left its details for that.
  defp fetch_details(platform, entry(name: name, pid: pid) = entry, timeout) do
    with {:error, %DeliveryError{reason: :timeout}} = error <-
           call(entry, {:get, :details}, min(timeout, @durable_patience)) do
      case Groups.lookup(platform, {:details, name, pid}) do
        [{_key, _name, details}] -> {:ok, details}
        [] -> error
      end
    end
  end

  defp stop_here(platform, entry(kind: :process, name: name, pid: pid), _opts) do
    Janitor.forget_name(platform, name, pid)
  end

  defp stop_here(platform, entry(pid: pid, name: name) = entry, opts) do
    monitor = Process.monitor(pid)
    :gen_statem.cast(pid, {:stop, opts})

    receive do
      {:DOWN, ^monitor, :process, _pid, _reason} -> :ok
    end

    cond do
      Mailbox.status(entry) == :moving ->
        gone(name)

      not Entry.durable?(entry) ->
        :ok

      opts.erase ->
        with {:error, _} = error <- Roster.erase(platform.name, name),
             do: finish_stop_later(platform, name, error)

      true ->
        confirm_stop(platform, name)
    end
  end

  # The agent records its own stop. This finds out whether it could, and tries again if not.
  defp confirm_stop(platform, name) do
    running? = fn -> Names.lookup(platform, name) != nil end

    with {:error, _} = error <- Roster.finish_stop(platform.name, name, running?) do
      finish_stop_later(platform, name, error)
    end
  end

  defp finish_stop_later(platform, name, error) do
    Children.notify(platform, :recovery, {:finish_stop, name})
    error
  end

  defp call(entry, request, timeout \\ :infinity)

  defp call(entry(kind: :process, name: name), _request, _timeout) do
    detail = "that is a process, and not a guest"
    {:error, %DeliveryError{reason: :invalid_message, receiver: name, detail: detail}}
  end

  defp call(entry(pid: pid, name: name), request, timeout) do
    :gen_statem.call(pid, request, timeout)
  catch
    :exit, {:timeout, _call} ->
      {:error,
       %DeliveryError{
         reason: :timeout,
         receiver: name,
         detail: "the agent did not answer in time"
       }}

    :exit, _reason ->
      gone(name)
  end

  defp gone(name), do: {:error, %DeliveryError{reason: :noproc, receiver: name}}
end

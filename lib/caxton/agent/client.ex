defmodule Caxton.Agent.Client do
  @moduledoc false
  # Starting, stopping and calling an agent's process, from outside it.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Codec, Deadline, DeliveryError, MigrationError}
  alias Caxton.Agent.{Server, Spec}
  alias Caxton.Cluster.Declarations
  alias Caxton.Durable.Journal
  alias Caxton.Migration.Target
  alias Caxton.Platform.{Config, Janitor, Peers}
  alias Caxton.Platform.Delivery.{Address, Mailbox, Remote}
  alias Caxton.Platform.Registry.{Entry, Groups, Names}

  @type started :: {:ok, pid()} | {:error, Caxton.Agent.start_error()}

  @doc "Stands by if another node runs the agent, or if this node's platform has taken it over."
  @spec start_link(Spec.t()) :: started() | :ignore
  def start_link(spec) do
    spec = Spec.declare(spec)

    case await_init(&Server.start_link(spec, &1), & &1) do
      {:ok, pid} ->
        Declarations.declare(spec, pid)
        {:ok, pid}

      {:error, {:already_started, pid}} = error ->
        case node(pid) != node() or
               (not Declarations.clashes?(spec, pid) and
                  call({spec.platform, Spec.name(spec)}, :declared?)) do
          true -> with(:ok <- Declarations.declare(spec, nil), do: :ignore)
          # It was on its way out, as after a crash of the platform.
          {:error, _gone} -> if Process.alive?(pid), do: error, else: start_link(spec)
          _another -> error
        end

      error ->
        error
    end
  end

  @doc "`greet` gets the process as soon as there is one."
  @spec start(Spec.t(), Target.ticket() | nil, (pid() -> term())) :: started()
  def start(spec, ticket \\ nil, greet \\ & &1) do
    supervisor = Config.whereis(Config.get(spec.platform), :agents)

    await_init(
      &with(
        {:ok, :undefined} <- :supervisor.start_child(supervisor, [spec, &1 | List.wrap(ticket)]),
        do: :ignore
      ),
      greet
    )
  catch
    :exit, _platform_crashed ->
      {:error, %DeliveryError{reason: :noproc, detail: "the platform has stopped"}}
  end

  @spec find(Caxton.Agent.name()) :: {:ok, Config.t(), Entry.t()} | {:error, DeliveryError.t()}
  def find(address) do
    {platform, name} = Address.one!(address)

    with {:ok, platform} <- Config.running(platform) do
      case Names.lookup(platform, name) do
        entry(door: door) = entry when is_boolean(door) -> {:ok, platform, entry}
        _none_of_ours -> {:error, %DeliveryError{reason: :unknown_receiver, receiver: name}}
      end
    end
  end

  @spec call(Caxton.Agent.name(), term()) :: term()
  def call(name, request) do
    with {:ok, platform, entry} <- find(name),
         do: follow(platform, entry, &call_entry(&1, request))
  end

  @spec info(Caxton.Agent.name()) :: {:ok, map()} | {:error, DeliveryError.t()}
  def info(name) do
    with {:ok, platform, entry} <- find(name),
         do: follow(platform, entry, &at_home(platform, &1, :describe, []))
  end

  @spec migrate(Caxton.Agent.name(), node(), map()) :: :ok | {:error, Exception.t()}
  def migrate(name, node, opts) do
    await_peer(name, node, Deadline.new(min(opts.timeout, 1_000)))
    unpinned(name, {:move, node, opts}, Deadline.new(opts.timeout))
  end

  @spec clone(Caxton.Agent.name(), String.t(), map()) :: started()
  def clone(name, copy, opts) do
    await_peer(name, opts.node, Deadline.new(min(opts.timeout, 1_000)))
    unpinned(name, {:clone, copy, opts.node, opts}, Deadline.new(opts.timeout))
  end

  @spec stop(Caxton.Agent.name(), map()) :: :ok | {:error, Exception.t()}
  def stop(name, opts) do
    case find(name) do
      {:ok, platform, entry} ->
        follow(platform, entry, &at_home(platform, &1, :dismiss, [opts]))

      # It may be stopped already, or too damaged to start.
      {:error, %{reason: :unknown_receiver}} when opts.erase ->
        {platform, name} = Address.one!(name)
        Journal.erase(platform, name)

      {:error, error} ->
        {:error, error}
    end
  end

  @doc "Runs a function of this module on the entry's own node."
  @spec at_home(Config.t() | atom(), Entry.t(), :describe | :dismiss, list()) :: term()
  def at_home(platform, entry(node: nil) = entry, :describe, []), do: describe(platform, entry)

  def at_home(platform, entry(node: nil) = entry, :dismiss, [opts]),
    do: tap(dismiss(platform, entry, opts), &(&1 == :ok and Peers.sync(platform)))

  def at_home(platform, entry(name: name, pid: pid), action, arguments) when is_atom(platform) do
    case Names.local(Config.get(platform), name) do
      entry(pid: ^pid) = entry -> at_home(Config.get(platform), entry, action, arguments)
      _other -> gone(name)
    end
  end

  def at_home(platform, entry, action, arguments),
    do: Remote.at(entry, __MODULE__, :at_home, [platform.name, entry, action, arguments])

  # What was asked of an agent as it moved is asked again.
  defp follow(platform, entry, action) do
    with {:error, %DeliveryError{reason: :noproc}} = error <- action.(entry),
         do:
           if(moved = Names.successor(platform, entry),
             do: follow(platform, moved, action),
             else: error
           )
  end

  # A node joins the platform a moment after it connects.
  defp await_peer(name, node, deadline) do
    with {:ok, platform} <- Config.running(elem(Address.one!(name), 0)),
         true <-
           node in Node.list() and node not in Peers.view(platform).nodes and
             not Deadline.passed?(deadline) do
      Process.sleep(5)
      await_peer(name, node, deadline)
    end
  end

  defp unpinned(name, request, deadline) do
    with {:error, %MigrationError{reason: :pinned}} = error <- call(name, request) do
      Process.sleep(min(Deadline.left(deadline), 50))
      if Deadline.passed?(deadline), do: error, else: unpinned(name, request, deadline)
    end
  end

  defp describe(platform, entry(pid: pid) = entry) do
    with {:ok, details} <- details(entry) do
      owned = Groups.owned(platform, pid)

      {:ok,
       Map.merge(details, %{
         name: entry(entry, :name),
         pid: pid,
         node: node(pid),
         tenant: with(:host <- entry(entry, :tenant), do: nil),
         status: Mailbox.status(entry),
         mailbox: Mailbox.waiting(entry),
         capabilities: for({:capability, capability} <- owned, do: capability),
         subscriptions: for({:topic, topic} <- owned, do: topic)
       })}
    end
  end

  defp details(entry(mailbox: nil)), do: {:ok, %{kind: :process, state: nil}}

  defp details(entry) do
    with {:ok, details} <- call_entry(entry, :details),
         do: {:ok, Map.update!(details, :state, &Codec.decode!/1)}
  end

  defp dismiss(platform, entry(mailbox: nil, pid: pid), _opts), do: Janitor.forget(platform, pid)

  defp dismiss(platform, entry(pid: pid, name: name, inbox: inbox) = entry, opts) do
    halt(pid, opts)

    cond do
      Mailbox.status(entry) == :moving -> gone(name)
      inbox == nil -> :ok
      opts.erase -> Journal.erase(platform.name, name)
      true -> Journal.delist(platform.name, name)
    end
  end

  defp gone(name), do: {:error, %DeliveryError{reason: :noproc, receiver: name}}

  defp halt(pid, opts) do
    monitor = Process.monitor(pid)
    GenServer.cast(pid, {:stop, opts})
    receive do: ({:DOWN, ^monitor, _, _, _} -> :ok)
  end

  # `init` runs after the supervisor has the child, so that a slow one holds up nobody else.
  defp await_init(start, greet) do
    inbox = :erlang.alias()

    try do
      case start.(inbox) do
        {:ok, pid} -> await_init(inbox, tap(pid, greet), Process.monitor(pid))
        :ignore -> receive do: ({^inbox, error} -> error)
        {:error, reason} -> {:error, reason}
      end
    after
      :erlang.unalias(inbox)
    end
  end

  defp await_init(inbox, pid, monitor) do
    receive do
      {^inbox, :ok} ->
        Process.demonitor(monitor, [:flush])
        {:ok, pid}

      {^inbox, {:error, error}} ->
        Process.unlink(pid)
        receive do: ({:DOWN, ^monitor, _, _, _} -> {:error, error})

      {:DOWN, ^monitor, _, _, _} ->
        {:error,
         %DeliveryError{reason: :noproc, detail: "the agent was stopped before its init had run"}}
    end
  end

  defp call_entry(entry(mailbox: nil, name: name), _request),
    do:
      {:error,
       %DeliveryError{
         reason: :invalid_message,
         receiver: name,
         detail: "that is a process, and not a guest"
       }}

  defp call_entry(entry(pid: pid, name: name), request) do
    GenServer.call(pid, request, :infinity)
  catch
    :exit, _reason -> gone(name)
  end
end

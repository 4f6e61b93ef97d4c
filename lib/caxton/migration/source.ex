defmodule Caxton.Migration.Source do
  @moduledoc false
  # The side of a move or a copy that has the agent. It runs in the agent's own process.
  #
  # In a move, a process on the target gets the whole snapshot and waits. It takes over when this
  # process exits with `{:shutdown, :moved}`, and quits on any other news. So the agent never runs
  # twice, and until that exit it can carry on here.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{MigrationError, Processes}
  alias Caxton.Migration.{Snapshot, Target}
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Delivery.Mailbox
  alias Caxton.Platform.Registry.Names

  @options [
    timeout: [
      type: :timeout,
      default: 60_000,
      doc: "Milliseconds to wait for a pin to lift, and for the node to load the code."
    ],
    force: [
      type: :boolean,
      default: false,
      doc: "Whether to go on despite a pin or a failed hook."
    ]
  ]

  @type options :: %{:timeout => timeout(), :force => boolean(), optional(atom()) => term()}

  @spec options() :: Caxton.Options.schema()
  def options, do: @options

  @doc "Checks that a node can take the agent, and has it load the code."
  @spec prepare(Config.t(), node(), Snapshot.t(), options()) :: :ok | {:error, term()}
  def prepare(platform, node, outline, opts) do
    with :ok <- check_host(platform, node),
         :ok <- check_name_free(platform, outline) do
      call_target(node, :prepare, [outline], opts.timeout)
    end
  end

  @doc "Returns once a process on the target is ready to take over when the caller exits."
  @spec hand_over(node(), Snapshot.t(), options()) :: :ok | {:error, MigrationError.t()}
  def hand_over(node, snapshot, opts) do
    agent = self()
    timeout = min(opts.timeout, Mailbox.longest_move())

    # The target watches this escort. It exits with the agent, and killing it calls the move off.
    escort =
      spawn_link(fn ->
        Processes.label({:caxton_escort, snapshot.options[:name]})
        send(agent, {self(), call_target(node, :adopt, [snapshot, self()], timeout)})
        Process.sleep(:infinity)
      end)

    receive do
      {^escort, :ok} ->
        :ok

      {^escort, {:error, error}} ->
        Process.exit(escort, :kill)
        {:error, error}
    end
  end

  @spec copy(node(), Snapshot.t(), options()) :: {:ok, pid()} | {:error, term()}
  def copy(node, snapshot, opts), do: call_target(node, :copy, [snapshot], opts.timeout)

  defp check_host(platform, node) do
    if node in Peers.hosts(platform) do
      :ok
    else
      unreachable("#{node} is no node of the platform, or is draining")
    end
  end

  defp check_name_free(_platform, %Snapshot{purpose: :move}), do: :ok

  defp check_name_free(platform, %Snapshot{purpose: :clone, options: options}) do
    case Names.lookup(platform, options[:name]) do
      nil -> :ok
      entry(pid: holder) -> {:error, {:already_started, holder}}
    end
  end

  defp call_target(node, function, arguments, timeout) do
    case Peers.call(node, Target, function, arguments, timeout) do
      {:ok, result} -> result
      {:error, why} -> unreachable(why)
    end
  end

  defp unreachable(detail), do: {:error, %MigrationError{reason: :unreachable, detail: detail}}
end

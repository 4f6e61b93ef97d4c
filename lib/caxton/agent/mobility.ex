defmodule Caxton.Agent.Mobility do
  @moduledoc false
  # An agent's own part in being moved or copied. It runs in the agent's process, between two turns.
  #
  # It runs the hooks and makes the snapshot. `Caxton.Migration.Source` takes that to the other node.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Deadline, Message, MigrationError}
  alias Caxton.Agent.{Executor, Job, Spec, State, Turn}
  alias Caxton.Agent.Server.Data
  alias Caxton.Durable.{Opening, Upkeep}
  alias Caxton.Migration.{Snapshot, Source}
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Delivery.{Asks, Envelope, Mailbox, Router}
  alias Caxton.Platform.Registry.{Entry, Groups}
  alias Caxton.Sandbox.Secrets

  @max_living_copies 64
  @guest_options %{timeout: 60_000, force: false, by_guest: true}
  # How long a move waits for mail whose sender has been admitted to the mailbox.
  @straggler_wait 1_000

  @typedoc "`:stopped` says that a hook called `ctx.stop()`."
  @type failure :: {:error, term()} | {:stopped, MigrationError.t()}

  @doc """
  Moves the agent with its waiting `jobs`. After `:moved` the process must exit at once.

  After a failure the agent carries on here, with the jobs that are returned.
  """
  @spec move(State.t(), [Data.queued()], :running | :suspended, node(), Source.options()) ::
          {:moved, State.t()} | {failure(), State.t(), [Data.queued()]}
  def move(agent, jobs, status, node, opts) do
    outline = outline(agent, :move)

    case get_ready(agent, outline, node, opts, {"beforeMove", Atom.to_string(node)}) do
      {:ok, agent} -> hand_over(agent, jobs, status, node, opts)
      {failure, agent} -> {failure, agent, jobs}
    end
  end

  @doc "Starts a copy. One that the guest asks for counts against it, and cannot clone itself."
  @spec clone(State.t(), String.t(), node(), Source.options()) ::
          {{:ok, pid()} | failure(), State.t()}
  def clone(%State{spec: spec} = agent, name, node, opts) do
    by_guest? = Map.get(opts, :by_guest, false)
    mobility = if by_guest?, do: spec.mobility -- [:clone], else: spec.mobility
    outline = outline(agent, :clone)
    outline = %{outline | options: Keyword.merge(outline.options, name: name, mobility: mobility)}

    if by_guest? and living_copies(spec) >= @max_living_copies do
      {refused("a guest may have #{@max_living_copies} living copies, and no more"), agent}
    else
      with {:ok, agent} <- get_ready(agent, outline, node, opts, {"beforeClone", name}) do
        {start_copy(agent, outline, node, opts, by_guest?), agent}
      end
    end
  end

  @doc "Turns a guest's request into a command for its process."
  @spec to_command(State.t(), Turn.request()) ::
          {:ok, Data.command()} | {:error, MigrationError.t()}
  def to_command(agent, {:move, node}) do
    with {:ok, node} <- find_node(agent, node), do: {:ok, {:move, node, @guest_options}}
  end

  def to_command(agent, {:clone, name, node}) do
    with {:ok, node} <- find_node(agent, node || Atom.to_string(node())) do
      {:ok, {:clone, name, node, @guest_options}}
    end
  end

  @doc "Makes the copies that a stopping agent has asked for."
  @spec make_requested_copies(State.t()) :: State.t()
  def make_requested_copies(agent) do
    for {:clone, _name, _node} = request <- agent.requests, reduce: %{agent | requests: []} do
      agent ->
        {result, agent} =
          case to_command(agent, request) do
            {:ok, {:clone, name, node, opts}} -> clone(agent, name, node, opts)
            error -> {error, agent}
          end

        tell_guest(agent, result)
        agent
    end
  end

  @doc "Tells a guest that its own request failed, by a `failure` from `ams`."
  @spec tell_guest(State.t(), term()) :: :ok
  def tell_guest(agent, {:error, {:already_started, _pid}}) do
    tell_guest(agent, refused("an agent has the copy's name"))
  end

  def tell_guest(%State{spec: spec}, {:error, error}) do
    reason = Atom.to_string(Map.get(error, :reason, :refused))
    content = %{"error" => reason, "message" => Exception.message(error)}
    message = %Message{performative: :failure, content: content}
    Router.send(Config.get(spec.platform), Entry.system("ams"), [Spec.name(spec)], message)
    :ok
  end

  def tell_guest(_agent, _success), do: :ok

  @doc "Notes how the reload went that gives a moved agent the code which this node declares."
  @spec upgraded(State.t(), :ok | {:error, Exception.t()}) :: State.t()
  def upgraded(%State{journal: nil} = agent, :ok), do: agent

  def upgraded(agent, :ok) do
    %{agent | journal: Opening.confirm_declaration(agent.journal, agent.spec)}
  end

  # It counts as declared with the code that it has, so the next node that it comes to tries again.
  def upgraded(%State{spec: %Spec{owner: {:declared, declaration}}} = agent, {:error, error}) do
    State.warn(agent, "it keeps its code, since this node's failed: #{Exception.message(error)}")
    put_in(agent.spec.owner, {:declared, %{declaration | module_id: agent.program.module.id}})
  end

  defp outline(agent, purpose),
    do: Snapshot.outline(purpose, agent.spec, agent.program, agent.journal)

  defp get_ready(agent, outline, node, opts, {hook, argument}) do
    platform = Config.get(agent.spec.platform)

    with :ok <- check_pin(agent, opts),
         :ok <- Source.prepare(platform, node, outline, opts) do
      run_before_hook(agent, hook, argument, opts)
    else
      {:error, error} -> {{:error, error}, agent}
    end
  end

  defp check_pin(%State{committed: committed}, opts) do
    if not opts.force and (committed.pinned_until || 0) > System.system_time(:millisecond) do
      {:error, %MigrationError{reason: :pinned, detail: "the agent has pinned itself"}}
    else
      :ok
    end
  end

  defp run_before_hook(agent, hook, argument, opts) do
    if State.exports?(agent, hook) do
      {outcome, agent} = Executor.run(agent, {:hook, hook, argument})
      # The hook's asks end with it. Those of replicas cannot be told apart from them.
      if agent.spec.replicas == nil,
        do: Asks.close_all(Config.get(agent.spec.platform), State.name(agent))

      {hook_verdict(outcome, hook, opts), agent}
    else
      {:ok, agent}
    end
  end

  defp hook_verdict(:ok, _hook, _opts), do: :ok
  defp hook_verdict({:error, %Caxton.RuntimeError{}}, _hook, %{force: true}), do: :ok

  defp hook_verdict({:error, error}, hook, _opts),
    do: refused("#{hook} failed: #{Exception.message(error)}")

  defp hook_verdict(:stop, hook, _opts) do
    {:stopped, %MigrationError{reason: :refused, detail: "#{hook} stopped the agent"}}
  end

  # The mailbox closes, so that senders wait until the agent runs again on one node or the other.
  defp hand_over(%State{spec: %Spec{entry: entry}} = agent, jobs, status, node, opts) do
    Mailbox.put_status(entry(entry, :mailbox), :moving)
    held = Enum.count(jobs, &match?({:mail, _envelope}, &1))
    jobs = jobs ++ collect_stragglers(entry, held, Deadline.new(@straggler_wait))
    agent = compact_journal(agent)

    carried =
      after_hook(agent, "afterMove", Atom.to_string(node)) ++ Enum.filter(jobs, &carried?/1)

    with {:ok, snapshot} <- fill(outline(agent, :move), agent),
         snapshot = %{snapshot | status: status, jobs: carried, requests: agent.requests},
         :ok <- Source.hand_over(node, snapshot, opts) do
      {:moved, agent}
    else
      {:error, error} ->
        Mailbox.put_status(entry(entry, :mailbox), status)
        {{:error, error}, agent, after_hook(agent, "afterMove", Atom.to_string(node())) ++ jobs}
    end
  end

  # The new process reads stored mail from the store, and sets its own alarm.
  defp carried?({:mail, %Envelope{sequence_key: key}}), do: key == nil
  defp carried?({:hook, _name, _argument}), do: true
  defp carried?(_timer), do: false

  # A sender that is being refused counts as waiting for a moment, and one that was killed midway
  # counts for good. So this looks again each millisecond, and gives up at the deadline.
  defp collect_stragglers(entry, held, deadline) do
    missing? = Mailbox.waiting(entry) > held and not Deadline.passed?(deadline)
    timeout = if missing?, do: 1, else: 0

    receive do
      {:caxton_mail, envelope} ->
        [{:mail, envelope} | collect_stragglers(entry, held + 1, deadline)]
    after
      timeout -> if missing?, do: collect_stragglers(entry, held, deadline), else: []
    end
  end

  defp compact_journal(%State{journal: nil} = agent), do: agent

  defp compact_journal(agent) do
    case Upkeep.compact(agent.journal) do
      {:ok, journal} -> %{agent | journal: journal}
      :fenced -> agent
    end
  end

  defp start_copy(agent, outline, node, opts, by_guest?) do
    groups = agent.committed.groups
    groups = if by_guest?, do: Map.put(groups, {:clone, State.name(agent)}, nil), else: groups

    with {:ok, snapshot} <- fill(outline, %{agent | canary: nil}) do
      snapshot = %{
        snapshot
        | committed: %{
            agent.committed
            | groups: groups,
              pinned_until: nil,
              metrics: %{},
              tasks: %{}
          },
          totals: %{},
          jobs: after_hook(agent, "afterClone", State.name(agent))
      }

      Source.copy(node, snapshot, opts)
    end
  end

  defp fill(outline, %State{canary: canary} = agent) do
    snapshot = %{
      outline
      | committed: agent.committed,
        canary: canary && %{canary | program: nil},
        totals: Mailbox.totals(agent.spec.entry),
        secrets: Secrets.list(self())
    }

    Snapshot.put_programs(snapshot, agent.program, canary && canary.program)
  end

  @spec after_hook(State.t(), String.t(), String.t()) :: [Job.t()]
  defp after_hook(agent, hook, argument) do
    if State.exports?(agent, hook), do: [{:hook, hook, argument}], else: []
  end

  defp living_copies(spec) do
    length(Groups.members(Config.get(spec.platform), {:clone, Spec.name(spec)}))
  end

  defp find_node(agent, text), do: Peers.named(Config.get(agent.spec.platform), text)

  defp refused(detail), do: {:error, %MigrationError{reason: :refused, detail: detail}}
end

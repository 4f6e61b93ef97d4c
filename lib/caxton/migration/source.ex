defmodule Caxton.Migration.Source do
  @moduledoc false
  # Moving and cloning, in the agent's own process and between two turns.
  #
  # A move closes the mailbox, so that senders wait, and sends all to a process on the target. That one takes over when
  # this one exits with `{:shutdown, :moved}`, and quits on any other news. So the agent never runs twice, and until
  # that exit it can carry on here.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Deadline, MigrationError}
  alias Caxton.Agent.{Spec, State, Turn}
  alias Caxton.Durable.Journal
  alias Caxton.Migration.{Snapshot, Target}
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Delivery.Mailbox
  alias Caxton.Platform.Registry.{Groups, Names}
  alias Caxton.Sandbox.Call

  @max_clones 64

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

  @type opts :: %{:timeout => timeout(), :force => boolean(), optional(atom()) => term()}

  @spec options() :: Caxton.Options.schema()
  def options, do: @options

  @doc "`jobs` are those that wait. After an error, the ones given back take their place."
  @spec move(State.t(), [term()], atom(), node(), opts()) ::
          {:ok | {:error, Exception.t()}, State.t(), [term()]}
  def move(life, jobs, status, node, opts) do
    outline = Snapshot.outline(life)

    with {:ok, life} <- {ready(life, node, outline, opts), life},
         {:ok, life} <- hook(life, "beforeMove", "#{node}", opts) do
      Mailbox.put_status(entry(life.spec.entry, :mailbox), :moving)
      jobs = jobs ++ stragglers(life.spec.entry, Enum.count(jobs, &mail?/1), Deadline.new(1_000))

      life =
        if life.journal, do: %{life | journal: Journal.tidy(life.journal, life.core)}, else: life

      carried = for job <- jobs, is_tuple(job) and elem(job, 0) in [:mail, :hook], do: job

      with {:ok, parcel} <- Snapshot.fill(Snapshot.outline(life), life),
           parcel = %{
             parcel
             | status: status,
               wishes: life.wishes,
               jobs: hooks(life, "afterMove", "#{node}") ++ carried
           },
           :ok <- hand_over(node, parcel, opts) do
        {:ok, life, []}
      else
        error ->
          Mailbox.put_status(entry(life.spec.entry, :mailbox), status)
          {error, life, hooks(life, "afterMove", "#{node()}") ++ jobs}
      end
    else
      {error, life} -> {error, life, jobs}
    end
  end

  @doc "With `opts.by_guest`, the copy counts against the original, and cannot clone itself."
  @spec clone(State.t(), String.t(), node(), opts()) ::
          {{:ok, pid()} | {:error, term()}, State.t()}
  def clone(%{spec: spec} = life, name, node, opts) do
    outline = Snapshot.outline(life)
    mobility = if opts[:by_guest], do: spec.mobility -- [:clone], else: spec.mobility

    outline = %{
      outline
      | opts: [name: name, mobility: mobility] ++ outline.opts,
        born: nil,
        stream: nil,
        declared: nil
    }

    with {:ok, life} <- {room(spec, opts), life},
         {:ok, life} <- {ready(life, node, outline, opts), life},
         {:ok, life} <- hook(life, "beforeClone", name, opts),
         {{:ok, parcel}, life} <- {Snapshot.fill(outline, life), life} do
      groups =
        if opts[:by_guest],
          do: Map.put(life.core.groups, {:clone, Spec.name(spec)}, nil),
          else: life.core.groups

      core = %{life.core | groups: groups, pinned: nil, metrics: %{}}

      parcel = %{
        parcel
        | core: core,
          canary: nil,
          totals: %{},
          jobs: hooks(life, "afterClone", Spec.name(spec))
      }

      {call(node, :copy, [parcel], opts.timeout), life}
    end
  end

  defp room(spec, %{by_guest: true}) do
    if length(Groups.members(Config.get(spec.platform), {:clone, Spec.name(spec)})) < @max_clones,
      do: :ok,
      else: error(:refused, "a guest may have #{@max_clones} living copies, and no more")
  end

  defp room(_spec, _opts), do: :ok

  defp ready(life, node, outline, opts) do
    platform = Config.get(life.spec.platform)

    cond do
      not opts.force and (life.core.pinned || 0) > System.system_time(:millisecond) ->
        error(:pinned, "the agent has pinned itself")

      node not in Peers.hosts(platform) ->
        error(:unreachable, "#{node} is no node of the platform, or is draining")

      holder = outline.born == nil && Names.lookup(platform, outline.opts[:name]) ->
        {:error, {:already_started, entry(holder, :pid)}}

      true ->
        call(node, :prepare, [outline], opts.timeout)
    end
  end

  defp hook(life, name, argument, opts) do
    Enum.reduce(hooks(life, name, argument), {:ok, life}, fn job, {:ok, life} ->
      task = State.task(life, job, :own)

      case State.finish(life, task, Call.run(State.call(life, task))) do
        {:ok, life} ->
          {:ok, life}

        {{:error, _error}, life} when opts.force ->
          {:ok, life}

        {{_failed, error}, life} ->
          {error(:refused, "#{name} failed: #{Exception.message(error)}"), life}

        {:stop, life} ->
          {tap(error(:refused, "#{name} stopped the agent"), fn _ -> stop() end), life}
      end
    end)
  end

  defp stop, do: GenServer.cast(self(), {:stop, %{drain: false, timeout: :infinity}})

  @spec hooks(State.t(), String.t(), String.t()) :: [Turn.job()]
  defp hooks(life, name, argument),
    do: if(State.exports?(life, name), do: [{:hook, name, argument}], else: [])

  defp mail?(job), do: is_tuple(job) and elem(job, 0) in [:mail, :stored]

  # Mail that was admitted, and is still on its way. A sender who is being refused counts for a moment, and one who was
  # killed midway for good.
  defp stragglers(entry, held, deadline) do
    missing? = Mailbox.waiting(entry) > held and not Deadline.passed?(deadline)

    receive do
      {:caxton_mail, envelope} ->
        [{:mail, envelope} | stragglers(entry, held + 1, deadline)]

      {:stored, _envelope, _place, _origin} = mail ->
        [mail | stragglers(entry, held + 1, deadline)]
    after
      if(missing?, do: 1, else: 0) -> if missing?, do: stragglers(entry, held, deadline), else: []
    end
  end

  # The target watches the escort, which dies with us, and by which we can call the move off.
  defp hand_over(node, parcel, opts) do
    agent = self()

    escort =
      spawn_link(fn ->
        send(
          agent,
          {self(),
           call(node, :adopt, [parcel, self()], min(opts.timeout, Mailbox.longest_move()))}
        )

        Process.sleep(:infinity)
      end)

    with {:error, error} <- receive(do: ({^escort, result} -> result)) do
      Process.exit(escort, :kill)
      {:error, error}
    end
  end

  defp call(node, function, arguments, timeout) do
    case Peers.call(node, Target, function, arguments, timeout) do
      {:ok, result} -> result
      {:error, why} -> error(:unreachable, why)
    end
  end

  defp error(reason, detail), do: {:error, %MigrationError{reason: reason, detail: detail}}
end

defmodule Caxton.Agent.State do
  @moduledoc false
  # A living agent: picks the code for each turn, and commits the turn to the platform. `Caxton.Agent.Server` decides
  # when.

  require Logger

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Native, RuntimeError, StoreError, Telemetry}
  alias Caxton.Agent.{Canary, Committed, Failure, Host, Span, Spec, Turn}
  alias Caxton.Cluster.Recovery
  alias Caxton.Durable.Journal
  alias Caxton.Platform.{Config, Peers, Recorder}
  alias Caxton.Platform.Delivery.{Address, Mailbox, Router}
  alias Caxton.Platform.Registry.{Capabilities, Groups}
  alias Caxton.Sandbox.{Call, Secrets}

  # `wishes` are the moves and copies that its turns have asked for, and that are still to be made.
  defstruct [:spec, :core, :code, :canary, :journal, wishes: []]

  @type t :: %__MODULE__{
          spec: Spec.t(),
          core: Committed.t(),
          code: Turn.code(),
          canary: Canary.t() | nil,
          journal: Journal.t() | nil,
          wishes: [Turn.wish()]
        }

  @max_deliveries 500_000

  @typedoc "A job, and whose code runs it. New code takes over if its turn commits."
  @type task :: {Turn.job(), :own | :canary | {:new, Turn.code()}, Span.t()}

  @spec new(Spec.t()) :: t()
  def new(spec),
    do: %__MODULE__{
      spec: %{spec | state: "", module: nil},
      core: %Committed{state: spec.state},
      code: {spec.module, nil}
    }

  @doc "Gives the agent's first event, if it has one, and the mail that was stored for it."
  @spec wake(t()) ::
          {:ok, t(), Turn.job() | nil, [Caxton.Durable.Inbox.mail()]} | {:error, Exception.t()}
  def wake(%{spec: %{durable: false}} = life), do: {:ok, life, {:event, :init}, []}

  def wake(%{spec: spec, code: {declared, _globals}} = life) do
    case Journal.open(spec, declared) do
      {:ok, {journal, nil}} ->
        {:ok, %{life | journal: journal}, {:event, :init}, []}

      {:ok, {journal, {core, module, mail}}} ->
        {changed?, journal} = Journal.redeclare(journal, declared)
        life = enact(%{life | journal: journal, code: {module, nil}}, core, [])
        {:ok, life, if(changed?, do: {:event, :migrate}), mail}

      {:error, error} ->
        {:error, error}
    end
  end

  @doc "For a copy, which begins with another's core and no mail."
  @spec adopt(t(), Committed.t()) :: {:ok, t(), []} | {:error, Exception.t()}
  def adopt(life, core) do
    with {:ok, life, _init, []} <- wake(life),
         {:ok, life, []} <-
           with(
             {:unstored, error} <- store(life, core, {{:event, :init}, :own}, []),
             do: {:error, error}
           ),
         :ok <- enlist(life),
         do: {:ok, enact(life, core, []), []}
  end

  @doc "Has the platform bring it back. It does this itself, so that its own `ctx.stop()` cannot come first."
  @spec enlist(t()) :: :ok | {:error, StoreError.t()}
  def enlist(%{spec: %{listing: nil}}), do: :ok
  def enlist(%{spec: spec}), do: Journal.enlist(spec.platform, Spec.name(spec), spec.listing)

  @doc "For one that has moved here with its core. `offered` was its option `:capabilities`. Gives the mail that was stored."
  @spec reopen(t(), [Capabilities.t()]) ::
          {:ok, t(), [Caxton.Durable.Inbox.mail()]} | {:error, Exception.t()}
  def reopen(%{spec: %{durable: false} = spec} = life, offered),
    do: {:ok, enact(life, Committed.reoffer(life.core, offered, spec.capabilities), []), []}

  def reopen(%{spec: spec, code: {module, _globals}} = life, _offered) do
    with {:ok, {journal, {core, _module, mail}}} <-
           Journal.open(%{spec | durable: :revived}, module),
         do: {:ok, enact(%{life | journal: journal}, core, []), mail}
  end

  @doc "A turn begins here."
  @spec task(t(), Turn.job(), :own | :canary | {:new, Turn.code()}) :: task()
  def task(life, job, whose), do: {job, whose, Span.start(life.spec, job)}

  @spec assign(t(), Turn.job()) :: {task(), t()}
  def assign(%{canary: nil} = life, job), do: {task(life, job, :own), life}

  def assign(life, job) do
    {canary?, canary} = Canary.draw(life.canary)
    {task(life, job, if(canary?, do: :canary, else: :own)), %{life | canary: canary}}
  end

  @spec start(t(), task()) :: {:done, Call.result()} | {:pending, Call.pending()}
  def start(life, {{:event, :init}, :own, _span} = task) do
    if Enum.any?(~w(init behaviours capabilities), &exports?(life, &1)),
      do: Call.start(call(life, task)),
      # What the guest would say, having nothing to run.
      else: {:done, {:ok, {nil, [], nil}, Call.unused()}}
  end

  def start(life, task), do: Call.start(call(life, task))

  @spec call(t(), task()) :: Call.t()
  def call(%{spec: spec} = life, {job, whose, span}) do
    call =
      Turn.call(spec, code(life, whose), life.core, job, &Host.serve(spec, turn_id(job), &1, &2))

    # Stored mail and timers are used up only by a turn that ran.
    must_run? = life.journal != nil and elem(job, 0) in [:mail, :timer]
    call = %{call | traceparent: Span.traceparent(span), must_run?: must_run?}
    if Config.get(spec.platform).history, do: Call.record(call), else: call
  end

  @doc "With `:unstored`, nothing has changed, and this can be tried again."
  @spec finish(t(), task(), Call.result()) ::
          {:ok | :stop | {:error | :unstored, Exception.t()}, t()}
  def finish(
        %{spec: spec} = life,
        {job, whose, span} = task,
        {:ok, {state, effects, globals}, usage}
      ) do
    with {:ok, turn} <-
           Turn.conclude(spec, life.core, job, state, effects, System.system_time(:millisecond)),
         :ok <- deliverable(spec, turn.sends),
         {:ok, life, sends} <- store(life, turn.core, {job, whose}, Span.carry(turn.sends, span)) do
      Span.stop(span, spec, usage, nil)
      life = life |> keep(whose, globals) |> enact(turn.core, sends)
      if turn.measured != [], do: measure(life, turn.measured)
      life = if turn.wishes == [], do: life, else: %{life | wishes: life.wishes ++ turn.wishes}
      {if(turn.stop?, do: :stop, else: :ok), judge(life, whose, true)}
    else
      {:unstored, error} ->
        {{:unstored, error}, life}

      {:error, error} ->
        release({nil, globals})

        error = %{
          error
          | message: Secrets.redact(error.message, self()),
            logs: Enum.map(usage.logs, &elem(&1, 1))
        }

        finish(life, task, {:error, error, usage})
    end
  end

  # These have a caller to tell, and leave nothing to store.
  def finish(life, {{:event, event}, _whose, _span} = task, {:error, error, usage})
      when event in [:init, :migrate],
      do: {{:error, error}, failed(life, task, error, usage)}

  def finish(life, {job, whose, span} = task, {:error, error, usage}) do
    failure = Span.carry(Turn.failure(job, error), span)

    case store_failure(life, job, failure) do
      {:ok, life, sends} ->
        if failure == [], do: warn(life, "a turn failed: #{Exception.message(error)}")

        {{:error, error},
         life |> failed(task, error, usage) |> enact(life.core, sends) |> judge(whose, false)}

      unstored ->
        {unstored, life}
    end
  end

  @spec put_canary(t(), Canary.t() | nil) :: t()
  def put_canary(life, canary) do
    if life.canary, do: release(life.canary.code)
    %{life | canary: canary}
  end

  @spec exports?(t(), String.t()) :: boolean()
  def exports?(%{code: {module, _globals}}, name), do: name in module.exports

  @spec details(t()) :: map()
  def details(life) do
    timers = life.core.timers |> Map.keys() |> Enum.sort()

    life.spec.entry
    |> Mailbox.totals()
    |> Map.merge(%{
      kind: :guest,
      state: life.core.state,
      timers: timers,
      canary: Canary.summary(life.canary)
    })
  end

  defp code(life, :own), do: life.code
  defp code(life, :canary), do: life.canary.code
  defp code(_life, {:new, code}), do: code

  defp keep(life, :own, nil), do: life
  defp keep(life, :own, globals), do: %{life | code: replace(life.code, globals)}
  defp keep(life, :canary, globals), do: update_in(life.canary.code, &replace(&1, globals))

  defp keep(life, {:new, {module, _none}}, globals),
    do: put_canary(%{life | code: replace({module, elem(life.code, 1)}, globals)}, nil)

  defp replace({module, _old} = code, globals) do
    release(code)
    {module, globals}
  end

  defp release({_module, globals}), do: if(globals, do: Native.release(globals))

  defp failed(%{spec: spec} = life, {job, whose, span}, error, usage) do
    Span.stop(span, spec, usage, error)

    failure =
      usage.tape &&
        Failure.record(
          Turn.call(spec, code(life, whose), life.core, job, &Host.serve(spec, nil, &1, &2)),
          job,
          usage.tape,
          error
        )

    if failure, do: Recorder.failure(Config.get(spec.platform), spec.entry, failure)
    life
  end

  defp measure(
         %{spec: %{platform: platform, entry: entry(name: agent, tenant: tenant, pid: pid)}} =
           life,
         measured
       ) do
    Groups.join(Config.get(platform), {:metrics, :all}, pid, agent, life.core.metrics)

    for {kind, name, value} <- Enum.reverse(measured),
        do:
          Telemetry.metric(value, %{
            platform: platform,
            agent: agent,
            tenant: tenant,
            kind: kind,
            name: name
          })
  end

  defp turn_id({:mail, {head, _wire, _asked?}}), do: head.id
  defp turn_id({:timer, name, due}), do: "#{due} #{name}"
  defp turn_id({:hook, _name, _argument}), do: Native.uuid()
  defp turn_id({:event, :init}), do: "init"
  defp turn_id({:event, event}), do: "#{event} #{inspect(self())}"

  # Delivering is outside the turn's caps, and topics and lists multiply what a guest wrote.
  defp deliverable(_spec, []), do: :ok
  defp deliverable(_spec, [{[_address], _message, _role}]), do: :ok

  defp deliverable(spec, sends) do
    if Address.exceed?(
         Config.get(spec.platform),
         spec.entry,
         Enum.flat_map(sends, &elem(&1, 0)),
         @max_deliveries
       ) do
      message = "a turn's sends may reach #{@max_deliveries} receivers in all, and no more"
      {:error, %RuntimeError{kind: :output_too_large, message: message}}
    else
      :ok
    end
  end

  defp store_failure(%{spec: spec} = life, job, failure) do
    with {:error, error} <- store(life, life.core, {job, :own}, failure) do
      [{[to], message, _role}] = failure

      Router.dead_letter(
        Config.get(spec.platform),
        Router.stamp(message, spec.entry),
        to,
        :mailbox_full,
        error.message
      )

      store(life, life.core, {job, :own}, [])
    end
  end

  defp store(%{journal: nil} = life, _core, _turn, sends), do: {:ok, life, sends}

  defp store(life, core, {job, whose}, sends) do
    {module, _globals} = code(life, with(:canary <- whose, do: :own))

    case Journal.commit(life.journal, life.spec, core, module, sends, fn ->
           sound(life.spec, job, sends)
         end) do
      {:ok, {journal, direct}} -> {:ok, %{life | journal: journal}, direct}
      {:error, %StoreError{} = error} -> {:unstored, error}
      {:error, %RuntimeError{}} = no_room -> no_room
    end
  end

  # As the platform stops, others leave their names and groups. A turn that may have missed one runs again at the next start.
  defp sound(spec, job, sends) do
    to_group? = fn {addresses, _message, _role} -> Enum.any?(addresses, &is_tuple/1) end

    if elem(job, 0) in [:mail, :timer] and
         (Mailbox.may_wait?(spec.entry) or Enum.any?(sends, to_group?)) and
         not Recovery.complete?(spec.platform),
       do: {:error, %StoreError{reason: :backend, detail: "the platform is stopping"}},
       else: :ok
  end

  # Groups first, so that an answer to a message finds the agent subscribed.
  defp enact(%{spec: spec} = life, core, sends) do
    platform = Config.get(spec.platform)

    if core.groups != life.core.groups,
      do: regroup(platform, spec.entry, life.core.groups, core.groups)

    if life.journal do
      %{life | core: core, journal: Journal.release(life.journal, sends)}
    else
      for {addresses, message, role} <- sends,
          do: Router.send_or_report(platform, spec.entry, addresses, message, role)

      %{life | core: core}
    end
  end

  defp regroup(platform, entry(name: name, pid: pid) = entry, old, new) do
    for {{kind, key} = group, _data} <- old, not is_map_key(new, group) do
      if kind == :capability,
        do: Capabilities.withdraw(platform, pid, key),
        else: Groups.leave(platform, group, pid)
    end

    for {group, data} <- new, Map.fetch(old, group) != {:ok, data} do
      if data,
        do: Capabilities.advertise(platform, entry, data),
        else: Groups.join(platform, group, pid, name)
    end

    Peers.sync(platform)
  end

  defp judge(life, :canary, good?) do
    life = update_in(life.canary, &Canary.record(&1, good?))

    if Canary.failing?(life.canary) do
      warn(
        life,
        "its canary failed #{life.canary.failures} of #{life.canary.turns} turns, and is rolled back"
      )

      Telemetry.lifecycle(:canary_rolled_back, life.spec.platform, Spec.name(life.spec))
      put_canary(life, nil)
    else
      life
    end
  end

  defp judge(life, _whose, _good?), do: life

  @spec warn(t(), String.t()) :: :ok
  def warn(life, text) do
    name = Spec.name(life.spec)

    Logger.warning(fn -> Caxton.Log.escape("Caxton: agent #{inspect(name)}: #{text}") end,
      caxton_agent: name
    )
  end
end

defmodule Caxton.Agent.Startup do
  @moduledoc false
  # The steps by which a new process becomes an agent. They run in that process.
  #
  #     a start or a restart   :open → {:run, init or migrate} → :enlist
  #     a copy                 :arrive → {:store_copy, …} → :enlist
  #     a move                 :arrive → {:reopen, …}
  #
  # If a step fails while the starter is waiting, the starter gets the error and the process exits.
  # If nobody is waiting, the failure is logged and the step is tried again with backoff.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Backoff, Log, StoreError}
  alias Caxton.Agent.{Committed, Executor, Job, Lifecycle, Memberships, Naming}
  alias Caxton.Agent.{PlatformEnvironment, Spec, State}
  alias Caxton.Durable.{Commit, Inbox, Journal, Kinds, Opening, Roster}
  alias Caxton.Migration.{Snapshot, Target}
  alias Caxton.Platform.{Config, Launch}
  alias Caxton.Platform.Delivery.Mailbox
  alias Caxton.Platform.Registry.{Programs, Stranded}
  alias Caxton.Sandbox.Secrets

  # A store that comes back should be noticed soon. Other causes take a person to mend.
  @store_backoff {100, 3_000}
  @other_backoff {100, 60_000}

  defstruct [
    :launch,
    :step,
    :audience,
    :event,
    :upgrade,
    restart?: false,
    first_state: :running,
    jobs: [],
    failures: 0
  ]

  @type step ::
          :open
          | :arrive
          | {:run, Job.t()}
          | {:store_copy, Committed.t()}
          | {:reopen, offered :: list()}
          | :enlist

  @typedoc """
  `audience` says whether the starter still waits for the outcome. `event` is the lifecycle event to
  emit. `jobs` were accepted before this process began, and `upgrade` is code to reload with first.
  """
  @type t :: %__MODULE__{
          launch: Launch.t(),
          step: step(),
          audience: :starter | :nobody,
          event: :started | :woken | :moved | :cloned,
          restart?: boolean(),
          first_state: :running | :suspended | :stopping,
          jobs: [Job.t()],
          upgrade: Caxton.Module.t() | nil,
          failures: non_neg_integer()
        }

  @typedoc "After `{:run, job}`, the caller runs that turn and passes its outcome to `turn_ended/3`."
  @type progress ::
          {:started, :running | :suspended | :stopping}
          | {:run, Job.t()}
          | {:retry_after, milliseconds :: non_neg_integer()}
          | {:failed, exit_reason :: term()}

  @type result :: {progress(), t(), State.t()}

  @doc "Claims the agent's name for the calling process."
  @spec begin(Spec.t(), Launch.t()) :: {:ok, State.t(), t()} | :name_taken
  def begin(spec, launch) do
    startup = plan(launch, Launch.first_use?(launch))
    platform = Config.get(spec.platform)
    status = if startup.event == :moved, do: :moving, else: :starting
    mailbox = Mailbox.new(status, entry(spec.entry, :tenant))
    entry = entry(spec.entry, pid: self(), mailbox: mailbox, inbox: start_inbox(spec, mailbox))

    case Naming.claim(platform, entry, claimant(startup, spec)) do
      {:ok, entry} ->
        agent = State.new(%{spec | entry: entry}, %PlatformEnvironment{})
        State.post_details(agent)
        {:ok, agent, startup}

      {:error, taken} ->
        if spec.durable?, do: Inbox.stop(entry(entry, :inbox))
        report_name_taken(startup, Spec.name(spec), taken)
        :name_taken
    end
  end

  @doc "Takes the steps that are left, as far as it can without a turn."
  @spec continue(t(), State.t()) :: result()
  def continue(%__MODULE__{step: {:run, job}} = startup, agent), do: {{:run, job}, startup, agent}

  def continue(startup, agent) do
    case take_step(startup.step, startup, agent) do
      {:next, step, startup, agent} -> continue(%{startup | step: step}, agent)
      {:done, startup, agent} -> {{:started, startup.first_state}, startup, agent}
      {:error, error} -> failed(startup, agent, error)
      :called_off -> {{:failed, {:shutdown, :called_off}}, startup, agent}
    end
  end

  @spec turn_ended(t(), State.t(), Executor.outcome()) :: result()
  def turn_ended(startup, agent, :ok), do: continue(%{startup | step: :enlist}, agent)
  def turn_ended(startup, agent, :stop), do: {{:started, :stopping}, startup, agent}
  def turn_ended(startup, agent, {:error, error}), do: failed(startup, agent, error)

  @doc "Emits the agent's first event, and lets the starter go on."
  @spec report_started(t(), State.t()) :: :ok
  def report_started(startup, %State{spec: spec, program: %{module: module}} = agent) do
    platform = Config.get(spec.platform)
    if Programs.worth_sharing?(module), do: Programs.retain(platform, Spec.name(spec), module)
    State.post_details(agent)
    Stranded.delete(platform, Spec.name(spec))
    if startup.failures > 0, do: Log.agent(:info, State.name(agent), "it has started after all")
    Lifecycle.announce(agent, startup.event)
    if startup.audience == :starter, do: Launch.report(startup.launch, :ok), else: :ok
  end

  defp plan(launch, _first_use? = false) do
    %__MODULE__{launch: launch, step: :open, audience: :nobody, event: :started, restart?: true}
  end

  defp plan(launch, _first_use? = true) do
    case launch.arrival do
      nil -> %__MODULE__{launch: launch, step: :open, audience: :starter, event: :started}
      :move -> %__MODULE__{launch: launch, step: :arrive, audience: :starter, event: :moved}
      :clone -> %__MODULE__{launch: launch, step: :arrive, audience: :starter, event: :cloned}
    end
  end

  defp start_inbox(%Spec{durable?: false}, _mailbox), do: nil

  defp start_inbox(spec, mailbox) do
    {:ok, inbox} =
      Inbox.start_link(spec.platform, Spec.name(spec), entry(spec.entry, :tenant), mailbox)

    inbox
  end

  defp claimant(%__MODULE__{event: :moved}, _spec), do: :moved

  defp claimant(%__MODULE__{launch: %{waking: :message}, restart?: false}, %Spec{
         owner: {:kind, _max}
       }),
       do: :new

  defp claimant(%__MODULE__{launch: %{waking: purpose}}, _spec) when purpose != nil,
    do: :returning

  defp claimant(%__MODULE__{restart?: true}, _spec), do: :returning
  defp claimant(%__MODULE__{launch: %{on_failure: :retry}}, _spec), do: :returning
  defp claimant(_startup, %Spec{owner: {:recovered, _opts}}), do: :returning
  defp claimant(_startup, _spec), do: :new

  defp report_name_taken(%__MODULE__{audience: :starter, launch: launch}, _name, taken) do
    Launch.report(launch, {:error, taken})
  end

  defp report_name_taken(%__MODULE__{audience: :nobody}, name, _taken) do
    Log.agent(:warning, name, "it is not restarted, because another process has taken its name")
  end

  ## The steps

  defp take_step(:open, startup, %State{spec: %Spec{durable?: false}} = agent) do
    {:next, {:run, {:event, :init}}, startup, agent}
  end

  defp take_step(:open, startup, %State{spec: spec, program: program} = agent) do
    mode = if match?({:recovered, _opts}, spec.owner), do: :recover, else: :start

    case open(spec, program.module, mode) do
      {:ok, journal, {:new, mail}} ->
        {:next, {:run, {:event, :init}}, add_jobs(startup, journal, mail),
         %{agent | journal: journal}}

      {:ok, journal, stored} ->
        agent = %{agent | journal: journal, program: %{program | module: stored.module}}

        if Opening.stopped?(journal) and (mode == :recover or startup.restart?) do
          # Its last process died while it was stopping, and this one only finishes that.
          {:done, %{startup | first_state: :stopping}, %{agent | committed: stored.committed}}
        else
          {code, journal} = journal |> Opening.resume() |> Opening.declare(program.module)
          woken? = startup.launch.waking != nil and spec.idle != nil
          startup = if woken?, do: %{startup | event: :woken}, else: startup
          step = if code == :changed, do: {:run, {:event, :migrate}}, else: :enlist
          {:next, step, add_jobs(startup, journal, stored.mail), restore(agent, journal, stored)}
        end

      {:error, error} ->
        {:error, error}
    end
  end

  defp take_step(:arrive, startup, agent) do
    case Launch.receive_payload(startup.launch) do
      {:ok, arrival} -> arrive(startup, load_snapshot(agent, arrival), arrival)
      :error -> :called_off
    end
  end

  defp take_step({:store_copy, committed}, startup, agent) do
    with {:ok, agent} <- store_copy(agent, committed) do
      {:next, :enlist, startup, put_committed(agent, committed)}
    end
  end

  # `offered` was the option `:capabilities` on the old node. This node may declare another.
  defp take_step({:reopen, offered}, startup, %State{spec: %Spec{durable?: false}} = agent) do
    committed = Committed.replace_offered(agent.committed, offered, agent.spec.capabilities)
    {:done, startup, put_committed(agent, committed)}
  end

  defp take_step({:reopen, _offered}, startup, agent) do
    with {:ok, journal, stored} <- Opening.open(agent.spec, agent.program.module, :recover) do
      # The pin and the metrics came with the snapshot, because they are not stored.
      committed =
        Map.merge(stored.committed, Map.take(agent.committed, [:pinned_until, :metrics]))

      journal = Opening.confirm_declaration(journal, agent.spec)

      {:done, add_jobs(startup, journal, stored.mail),
       restore(agent, journal, %{stored | committed: committed})}
    end
  end

  defp take_step(:enlist, startup, %State{journal: nil} = agent), do: {:done, startup, agent}

  # The agent stores its start options itself, so that its own `ctx.stop()` cannot come first.
  defp take_step(:enlist, startup, agent) do
    with {:ok, journal} <- Journal.sync(agent.journal),
         :ok <- enlist(agent.spec) do
      {:done, startup, %{agent | journal: journal}}
    end
  end

  defp open(%Spec{owner: {:kind, most}} = spec, module, mode) when most != nil do
    with :ok <- Kinds.admit(spec.platform, Spec.name(spec), most),
         do: Opening.open(spec, module, mode)
  end

  defp open(spec, module, mode), do: Opening.open(spec, module, mode)

  defp enlist(%Spec{owner: {tag, opts}} = spec)
       when tag in [:platform, :recovered] and opts != nil do
    Roster.enlist(spec.platform, Spec.name(spec), opts)
  end

  defp enlist(_spec), do: :ok

  defp load_snapshot(agent, %Target.Arrival{snapshot: snapshot} = arrival) do
    Mailbox.put_totals(entry(agent.spec.entry, :mailbox), snapshot.totals)
    Enum.each(snapshot.secrets, &Secrets.note(self(), &1))
    canary = snapshot.canary && %{snapshot.canary | program: arrival.canary_program}
    %{agent | program: arrival.program, canary: canary, requests: snapshot.requests}
  end

  defp arrive(startup, agent, %Target.Arrival{snapshot: %Snapshot{purpose: :clone} = snapshot}) do
    {:next, {:store_copy, snapshot.committed}, %{startup | jobs: snapshot.jobs}, agent}
  end

  # The starter is told that this process is ready, and then the old process decides.
  defp arrive(startup, %State{spec: spec} = agent, %Target.Arrival{snapshot: snapshot} = arrival) do
    monitor = Process.monitor(arrival.escort)
    Memberships.take_over(Config.get(spec.platform), spec.entry, snapshot.committed)
    Launch.report(startup.launch, :ok)

    with :ok <- Target.await_handover(monitor) do
      startup = %{
        startup
        | audience: :nobody,
          first_state: snapshot.status,
          jobs: snapshot.jobs,
          upgrade: arrival.upgrade
      }

      agent = %{agent | committed: snapshot.committed}
      {:next, {:reopen, snapshot.options[:capabilities]}, startup, agent}
    end
  end

  defp store_copy(%State{spec: %Spec{durable?: false}} = agent, _committed), do: {:ok, agent}

  defp store_copy(%State{spec: spec, program: %{module: module}} = agent, committed) do
    with {:ok, journal, {:new, _mail}} <- Opening.open(spec, module, :copy),
         commit = %Commit{job: {:event, :init}, committed: committed, module: module},
         {:ok, journal, []} <- Commit.store(journal, spec, commit) do
      {:ok, %{agent | journal: journal}}
    end
  end

  defp restore(agent, journal, stored),
    do: put_committed(%{agent | journal: journal}, stored.committed)

  # A job that was being tried when the journal was last written comes before all other mail.
  defp add_jobs(startup, journal, mail) do
    {hooks, carried} = Enum.split_with(startup.jobs, &match?({:hook, _name, _argument}, &1))
    {held, inbox} = Enum.split_with(mail, &(&1.sequence_key == :held))
    first = Commit.retried_timer(journal) ++ Enum.map(held, &{:mail, &1})
    %{startup | jobs: hooks ++ first ++ carried ++ Enum.map(inbox, &{:mail, &1})}
  end

  defp put_committed(%State{spec: spec} = agent, committed) do
    Memberships.update(
      Config.get(spec.platform),
      spec.entry,
      agent.committed.groups,
      committed.groups
    )

    %{agent | committed: committed}
  end

  ## Failures

  defp failed(%__MODULE__{audience: :starter, launch: launch} = startup, agent, error) do
    if launch.on_failure == :retry or (launch.on_failure == :retry_outage and store_down?(error)) do
      Launch.report(launch, :ok)
      failed(%{startup | audience: :nobody}, agent, error)
    else
      if match?(%StoreError{reason: :damaged}, error) do
        State.warn(agent, "it cannot start: #{Exception.message(error)}")
      end

      if launch.waking, do: Inbox.refuse(entry(agent.spec.entry, :inbox), error)
      Launch.report(launch, {:error, error})
      {{:failed, :normal}, startup, agent}
    end
  end

  defp failed(startup, agent, %StoreError{reason: :fenced}) do
    State.warn(agent, "it is not restarted, because another process has taken it over")
    {{:failed, {:shutdown, :fenced}}, startup, agent}
  end

  defp failed(startup, %State{spec: spec} = agent, error) do
    startup = %{startup | failures: startup.failures + 1}
    Stranded.put(Config.get(spec.platform), Spec.name(spec), error)

    delay =
      Backoff.delay(
        startup.failures,
        if(store_down?(error), do: @store_backoff, else: @other_backoff)
      )

    # Attempts come every few seconds in an outage, so only some of them are logged.
    if startup.failures <= 3 or rem(startup.failures, 20) == 0 do
      text = "it cannot start, and tries again in #{delay} ms: #{Exception.message(error)}"
      Log.agent(:error, Spec.name(spec), text)
    end

    if spec.durable? and agent.journal == nil, do: Inbox.refuse(entry(spec.entry, :inbox), error)
    {{:retry_after, delay}, startup, agent}
  end

  defp store_down?(error), do: match?(%StoreError{reason: :backend}, error)
end

defmodule Caxton.Agent.Server do
  @moduledoc false
  # An agent's process. It takes one job at a time. A quick turn runs right here, and one that must wait or go on for
  # long is handed to a worker, so that the agent still answers `info` and `stop`.

  use GenServer

  import Caxton.Platform.Registry.Entry

  alias Caxton.Telemetry
  alias Caxton.Agent.{Canary, Committed, Ending, Replicas, Spec, State, Throttle, Wishes}
  alias Caxton.Cluster.Recovery
  alias Caxton.Durable.Journal
  alias Caxton.Migration.{Source, Target}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Mailbox
  alias Caxton.Platform.Registry.{Entry, Names}
  alias Caxton.Sandbox.Call

  # `urgent` changes go before the mail. `current` is `{worker, task, asker}`, with `{:unstored, result}` for its
  # worker while the store is down. `alarm` is `{timer, due}` or `:queued`, and `chores` is a durable agent's timer.
  defstruct [
    :life,
    :current,
    :alarm,
    :chores,
    :pace,
    status: :starting,
    queue: :queue.new(),
    urgent: []
  ]

  # A busy agent has room for several turns' garbage, and an idle one gives it back.
  @process [hibernate_after: 1_000, spawn_opt: [min_heap_size: 4_000]]
  @chores_every 250

  @doc "`{inbox, :ok}` follows once `init` has committed, or else `{inbox, {:error, reason}}`."
  @spec start_link(Spec.t(), reference(), Target.ticket() | nil) :: GenServer.on_start()
  def start_link(spec, inbox, ticket \\ nil),
    do: GenServer.start_link(__MODULE__, {spec, inbox, ticket}, @process)

  @impl true
  def init({spec, inbox, ticket}) do
    Process.flag(:trap_exit, true)

    {:ok, stored_mail} =
      if spec.durable,
        do: Caxton.Durable.Inbox.start_link(spec.platform, Spec.name(spec)),
        else: {:ok, nil}

    arriving? = Target.redeem(ticket)
    moving? = arriving? and entry(spec.entry, :born) != nil

    entry =
      entry(spec.entry,
        pid: self(),
        mailbox: Mailbox.new(if(moving?, do: :moving, else: :starting)),
        inbox: stored_mail
      )

    spec = %{spec | entry: if(moving?, do: entry, else: Entry.born(entry))}
    platform = Config.get(spec.platform)

    case if(moving?, do: Names.take(platform, spec.entry), else: Names.claim(platform, spec.entry)) do
      :ok ->
        {:ok, %__MODULE__{life: State.new(spec), pace: spec.pace},
         {:continue, if(arriving?, do: {ticket, inbox}, else: inbox)}}

      {:error, taken} ->
        if stored_mail, do: GenServer.stop(stored_mail)
        send(inbox, {inbox, {:error, taken}})
        :ignore
    end
  end

  @impl true
  def handle_continue({ticket, inbox}, server) do
    case Target.settle(server.life, ticket, inbox) do
      {:ok, life, %{status: status, jobs: jobs, upgrade: module}} ->
        announce(server, if(entry(life.spec.entry, :moves) > 0, do: :moved, else: :cloned))
        urgent = if module, do: [{{:reload, module}, :declaration}], else: []
        server = %{server | life: life, urgent: urgent} |> restore(jobs) |> put_status(status)
        send(inbox, {inbox, :ok})
        carry_on(server)

      {:error, :called_off} ->
        {:stop, {:shutdown, :called_off}, server}

      {:error, error} ->
        State.warn(server.life, "it cannot start here: #{Exception.message(error)}")
        conclude(server, inbox, {:error, error})
    end
  end

  def handle_continue(inbox, server) do
    with {:ok, life, job, mail} <- State.wake(server.life),
         server = restore(%{server | life: life}, mail),
         {:noreply, %{current: nil} = server} <-
           if(job,
             do: begin(server, State.task(life, job, :own), inbox),
             else: conclude(server, inbox, :ok)
           ) do
      {:noreply, server, :hibernate}
    else
      {:error, error} -> conclude(server, inbox, {:error, error})
      other -> other
    end
  end

  @impl true
  def handle_call(:details, _from, server) do
    {:reply,
     {:ok,
      Map.put(
        State.details(server.life),
        :replicas,
        if(server.pace, do: server.pace.size, else: 1)
      )}, server}
  end

  def handle_call(:options, _from, server),
    do: {:reply, {:ok, Spec.to_options(server.life.spec)}, server}

  def handle_call(:declared?, _from, server),
    do: {:reply, server.life.spec.declared != nil, server}

  def handle_call(:compile_caps, _from, server),
    do: {:reply, {:ok, server.life.spec.compile_caps}, server}

  def handle_call(change, from, server),
    do: work(%{server | urgent: server.urgent ++ [{change, from}]})

  @impl true
  def handle_cast({:stop, opts}, server) do
    if opts.timeout != :infinity, do: Process.send_after(self(), :give_up, opts.timeout)
    Mailbox.put_status(mailbox(server), :stopping)

    work(%{
      server
      | status: if(opts.drain and server.status != :stopping, do: :draining, else: :stopping)
    })
  end

  @impl true
  def handle_info({:caxton_mail, envelope}, server),
    do: work(%{server | queue: :queue.in({:mail, envelope}, server.queue)})

  def handle_info({:stored, _envelope, _place, _origin} = mail, server),
    do: work(%{server | queue: :queue.in(mail, server.queue)})

  def handle_info(:chores, %{current: {{:unstored, result}, task, asker}} = server),
    do: finish(%{server | current: nil, chores: nil}, task, asker, result, true)

  def handle_info(:chores, %{current: nil, life: life} = server),
    do:
      carry_on(%{
        server
        | chores: nil,
          life: %{life | journal: Journal.tidy(life.journal, life.core)}
      })

  def handle_info(:chores, server), do: {:noreply, plan_chores(%{server | chores: nil})}

  def handle_info(:fenced, server) do
    State.warn(server.life, "another process has taken it over, so this one stops")
    {:stop, {:shutdown, :fenced}, server}
  end

  def handle_info({:duplicate, winner}, %{life: life} = server) do
    State.warn(life, "#{winner} has an agent of the same name, so this one stops")

    Telemetry.cluster(:conflict, life.spec.platform, %{
      agent: Spec.name(life.spec),
      node: winner,
      state: Caxton.Codec.decode!(life.core.state)
    })

    {:stop, {:shutdown, :duplicate}, server}
  end

  def handle_info(
        {:EXIT, inbox, reason},
        %{life: %{spec: %{entry: entry(inbox: inbox)}}} = server
      ),
      do: {:stop, reason, server}

  def handle_info(:work, server), do: work(server)
  def handle_info(:give_up, server), do: {:stop, :normal, server}

  def handle_info({:timeout, timer, :alarm}, %{alarm: {timer, _due}} = server),
    do: work(%{server | alarm: :queued, queue: :queue.in(:alarm, server.queue)})

  def handle_info({:EXIT, worker, reason}, %{current: {worker, task, asker}} = server),
    do:
      finish(
        %{server | current: nil},
        task,
        asker,
        Ending.worker_result(server.life, reason, Replicas.idle?(server.pace))
      )

  def handle_info({:EXIT, worker, reason}, %{pace: %{running: running}} = server)
      when is_map_key(running, worker) do
    {outcome, life, pace} =
      Replicas.finish(server.pace, server.life, worker, reason, server.current == nil)

    Mailbox.busy(mailbox(server), not Replicas.idle?(pace))
    server = %{server | life: life, pace: pace}

    if outcome == :stop,
      do: handle_cast({:stop, %{drain: false, timeout: :infinity}}, server),
      else: carry_on(server)
  end

  def handle_info(:review, server), do: {:noreply, update_in(server.pace, &Replicas.review/1)}
  def handle_info(_stale, server), do: {:noreply, server}

  @impl true
  def terminate({:shutdown, why} = reason, server) when why in [:moved, :called_off],
    do: Ending.run(server.life, reason, false, nil, [])

  def terminate(reason, server) do
    Mailbox.put_status(mailbox(server), :stopping)
    abandoned = Replicas.abandon(server.pace)

    for {:mail, {_head, wire, _asked?}} <- abandoned,
        do: Mailbox.restore(mailbox(server), byte_size(wire))

    Ending.run(
      server.life,
      reason,
      server.status != :starting,
      server.current,
      abandoned ++ :queue.to_list(server.queue)
    )

    if server.status != :starting, do: announce(server, :stopped)
  end

  @impl true
  def format_status(_reason, [_dictionary, server]),
    do: %{agent: Spec.name(server.life.spec), status: server.status}

  defp work(%{current: {_worker, _task, _asker}} = server), do: {:noreply, server}
  defp work(%{status: :stopping} = server), do: stop_when_idle(server)

  defp work(%{urgent: [{{:move, _node, _opts}, _from} | _], pace: %{running: running}} = server)
       when running != %{},
       do: {:noreply, server}

  defp work(%{urgent: [{change, from} | rest]} = server),
    do: change(%{server | urgent: rest}, change, from)

  defp work(%{life: %{wishes: [wish | rest]} = life} = server) do
    server = %{server | life: %{life | wishes: rest}}

    case Wishes.change(life, wish) do
      {:ok, change} -> work(%{server | urgent: [{change, :guest}]})
      error -> settle(server, :guest, error)
    end
  end

  defp work(%{status: :suspended} = server), do: {:noreply, server}

  defp work(%{life: %{journal: nil}} = server), do: next(server)

  defp work(server),
    do:
      if(Recovery.complete?(server.life.spec.platform), do: next(server), else: {:noreply, server})

  defp next(server) do
    case :queue.out(server.queue) do
      {{:value, job}, queue} when server.pace == nil ->
        take(%{server | queue: queue}, job)

      {{:value, job}, queue} ->
        case Replicas.admit(server.pace) do
          {true, pace} -> take(%{server | queue: queue, pace: pace}, job)
          {false, pace} -> {:noreply, %{server | pace: pace}}
        end

      # A sender may have been admitted whose message is still on its way.
      {:empty, _} when server.status == :draining ->
        if waiting(server) == 0, do: stop_when_idle(server), else: {:noreply, server}

      {:empty, _} ->
        {:noreply, server}
    end
  end

  defp stop_when_idle(server),
    do: if(Replicas.idle?(server.pace), do: {:stop, :normal, server}, else: {:noreply, server})

  defp take(server, {:mail, {_head, wire, _asked?}} = job) do
    Mailbox.busy(mailbox(server), true)
    Mailbox.take(mailbox(server), byte_size(wire))
    run(server, job)
  end

  defp take(server, {:stored, {_head, wire, _asked?} = envelope, place, origin}) do
    {new?, journal} = Journal.take(server.life.journal, place, origin)
    server = put_in(server.life.journal, journal)
    if not new?, do: Mailbox.take(mailbox(server), byte_size(wire))
    if new?, do: take(server, {:mail, envelope}), else: carry_on(server)
  end

  defp take(server, {:hook, _name, _argument} = job),
    do: begin(server, State.task(server.life, job, :own), nil)

  defp take(server, :alarm) do
    now = System.system_time(:millisecond)

    case Committed.next_timer(server.life.core) do
      {name, due} when due <= now and server.status == :running ->
        run(
          %{update_in(server.life.core, &Committed.ring(&1, name, now)) | alarm: nil},
          {:timer, name, due}
        )

      _none ->
        carry_on(%{server | alarm: nil})
    end
  end

  defp change(%{status: :draining} = server, change, from)
       when elem(change, 0) in [:status, :move],
       do:
         settle(
           server,
           from,
           {:error, %Caxton.DeliveryError{reason: :noproc, receiver: Spec.name(server.life.spec)}}
         )

  defp change(server, {:status, status}, from) do
    if status != server.status,
      do: announce(server, if(status == :running, do: :resumed, else: :suspended))

    settle(put_status(server, status), from, :ok)
  end

  defp change(server, {:move, node, _opts}, from) when node == node(),
    do: settle(server, from, :ok)

  # Whoever asked hears nothing of a success: its call exits, and it finds the agent on the node that it wanted.
  defp change(server, {:move, node, opts}, from) do
    case Source.move(server.life, :queue.to_list(server.queue), server.status, node, opts) do
      {:ok, life, []} ->
        {:stop, {:shutdown, :moved}, %{server | life: life}}

      {error, life, jobs} ->
        settle(%{server | life: life, queue: :queue.from_list(jobs)}, from, error)
    end
  end

  defp change(server, {:clone, name, node, opts}, from) do
    {result, life} = Source.clone(server.life, name, node || node(), opts)
    settle(%{server | life: life}, from, result)
  end

  defp change(server, {:reload, module}, from),
    do: begin(server, State.task(server.life, {:event, :migrate}, {:new, {module, nil}}), from)

  defp change(server, {:canary, module, opts}, from),
    do: settle(update_in(server.life, &State.put_canary(&1, Canary.new(module, opts))), from, :ok)

  defp change(%{life: %{canary: nil}} = server, _verdict, from),
    do: settle(server, from, {:error, :no_canary})

  defp change(server, :promote, from),
    do: change(server, {:reload, elem(server.life.canary.code, 0)}, from)

  defp change(server, :roll_back, from),
    do: settle(update_in(server.life, &State.put_canary(&1, nil)), from, :ok)

  defp settle(server, from, answer) do
    if from == :guest, do: Wishes.report(server.life, answer), else: GenServer.reply(from, answer)
    carry_on(server)
  end

  defp run(server, job) do
    {task, life} = State.assign(server.life, job)

    if match?({%Throttle{scaling: %{}}, {:mail, _envelope}}, {server.pace, job}),
      do: carry_on(%{server | life: life, pace: Replicas.start(server.pace, life, task)}),
      else: begin(%{server | life: life}, task, nil)
  end

  defp begin(server, task, asker) do
    case State.start(server.life, task) do
      {:done, result} -> finish(server, task, asker, result)
      {:pending, pending} -> {:noreply, %{server | current: {start_worker(pending), task, asker}}}
    end
  end

  @dialyzer {:no_return, start_worker: 1}
  defp start_worker(pending), do: spawn_link(fn -> exit({:done, Call.await(pending)}) end)

  defp finish(server, task, asker, result, again? \\ false) do
    case State.finish(server.life, task, result) do
      {{:unstored, %{reason: :fenced}}, _life} when asker == nil ->
        handle_info(:fenced, server)

      {{:unstored, error}, life} when asker == nil ->
        if not again?,
          do:
            State.warn(life, "it waits until its turn can be stored: #{Exception.message(error)}")

        {:noreply, plan_chores(%{server | current: {{:unstored, result}, task, nil}})}

      {outcome, life} ->
        Mailbox.busy(mailbox(server), false)

        if outcome == :stop and life.journal,
          do: Journal.delist(life.spec.platform, Spec.name(life.spec))

        pace = if asker, do: server.pace, else: Throttle.charge(server.pace, result)

        conclude(
          %{server | life: life, pace: pace},
          asker,
          with({:unstored, error} <- outcome, do: {:error, error})
        )
    end
  end

  defp conclude(server, asker, outcome) do
    outcome =
      if is_reference(asker) and outcome == :ok, do: State.enlist(server.life), else: outcome

    server = answer(server, asker, with(:stop <- outcome, do: :ok))

    if outcome == :stop or server.status == :starting,
      do: {:stop, :normal, server},
      else: carry_on(server)
  end

  defp answer(server, nil, _outcome), do: server

  # Whoever started it.
  defp answer(server, inbox, outcome) when is_reference(inbox) do
    started =
      if outcome == :ok and server.status == :starting,
        do: put_status(server, :running),
        else: server

    with {:error, %Caxton.StoreError{reason: :damaged} = error} <- outcome,
         do: State.warn(server.life, "it cannot start: #{Exception.message(error)}")

    if outcome == :ok, do: announce(server, :started)
    send(inbox, {inbox, outcome})
    if outcome == :ok, do: started, else: %{server | status: :starting}
  end

  defp answer(server, :declaration, outcome) do
    if outcome == :ok, do: announce(server, :reloaded)
    update_in(server.life, &Target.upgraded(&1, outcome))
  end

  defp answer(server, reloader, outcome) do
    if outcome == :ok, do: announce(server, :reloaded)
    GenServer.reply(reloader, outcome)
    server
  end

  # By a message and not by a loop, so that calls are answered between two turns.
  defp carry_on(server) do
    if server.urgent != [] or server.life.wishes != [] or server.status in [:draining, :stopping] or
         (server.status == :running and not :queue.is_empty(server.queue)),
       do: send(self(), :work)

    {:noreply, server |> set_alarm(Committed.next_timer(server.life.core)) |> plan_chores()}
  end

  defp plan_chores(%{chores: nil, life: %{journal: %{} = journal}} = server) do
    if server.current || Journal.untidy?(journal),
      do: %{server | chores: Process.send_after(self(), :chores, @chores_every)},
      else: server
  end

  defp plan_chores(server), do: server

  defp set_alarm(%{alarm: :queued} = server, _next), do: server
  defp set_alarm(%{alarm: {_timer, due}} = server, {_name, due}), do: server

  defp set_alarm(%{alarm: {timer, _due}} = server, next) do
    :erlang.cancel_timer(timer, async: true, info: false)
    set_alarm(%{server | alarm: nil}, next)
  end

  defp set_alarm(%{status: status} = server, {_name, due}) when status in [:running, :suspended],
    do: %{
      server
      | alarm:
          {:erlang.start_timer(max(due - System.system_time(:millisecond), 0), self(), :alarm),
           due}
    }

  defp set_alarm(server, _next), do: server

  # Jobs that were accepted before this process began.
  defp restore(server, jobs) do
    for job <- jobs,
        {_head, wire, _asked?} <- [elem(job, 1)],
        do: Mailbox.restore(mailbox(server), byte_size(wire))

    %{server | queue: :queue.from_list(jobs)}
  end

  defp put_status(server, status) do
    Mailbox.put_status(mailbox(server), status)
    %{server | status: status}
  end

  defp announce(%{life: %{spec: spec}}, event),
    do: Telemetry.lifecycle(event, spec.platform, Spec.name(spec))

  defp mailbox(server), do: entry(server.life.spec.entry, :mailbox)
  defp waiting(server), do: Mailbox.waiting(server.life.spec.entry)
end

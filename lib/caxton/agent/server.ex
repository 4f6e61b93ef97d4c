defmodule Caxton.Agent.Server do
  @moduledoc false
  # An agent's process. It takes one job at a time. A quick turn runs right here, and one that must wait or go on for
  # long is handed to a worker, so that the agent still answers `info` and `stop`.

  use GenServer

  import Caxton.Platform.Entry

  alias Caxton.Agent.{Canary, Core, Life, Spec}
  alias Caxton.Message.Guest
  alias Caxton.Platform.{Asks, Config, Janitor, Mailbox, Names, Router}
  alias Caxton.Sandbox.Call
  alias Caxton.Telemetry

  # `urgent` changes go before the mail. `current` is `{worker, task, asker}`, and `alarm` is `{timer, due}` or `:queued`.
  defstruct [:life, :current, :alarm, status: :starting, queue: :queue.new(), urgent: []]

  # A busy agent has room for several turns' garbage, and an idle one gives it back.
  @process [hibernate_after: 1_000, spawn_opt: [min_heap_size: 4_000]]
  # When a supervisor shuts it down, the turn under way and then `shutdown` each get this long.
  @last_call 2_000

  @doc "`{inbox, :ok}` follows once `init` has committed, or else `{inbox, {:error, reason}}`."
  @spec start_link(Spec.t(), reference()) :: GenServer.on_start()
  def start_link(spec, inbox), do: GenServer.start_link(__MODULE__, {spec, inbox}, @process)

  @impl true
  def init({spec, inbox}) do
    Process.flag(:trap_exit, true)
    spec = %{spec | entry: entry(spec.entry, pid: self(), mailbox: Mailbox.new())}

    case Names.claim(Config.get(spec.platform), spec.entry) do
      :ok ->
        {:ok, %__MODULE__{life: Life.new(spec)}, {:continue, inbox}}

      {:error, taken} ->
        send(inbox, {inbox, {:error, taken}})
        :ignore
    end
  end

  @impl true
  def handle_continue(inbox, server) do
    with {:noreply, %{current: nil} = server} <- begin(server, {{:event, :init}, :own}, inbox),
         do: {:noreply, server, :hibernate}
  end

  @impl true
  def handle_call(:details, _from, server), do: {:reply, {:ok, Life.details(server.life)}, server}
  def handle_call(:compile_caps, _from, server), do: {:reply, {:ok, server.life.spec.compile_caps}, server}
  def handle_call(change, from, server), do: work(%{server | urgent: server.urgent ++ [{change, from}]})

  @impl true
  def handle_cast({:stop, opts}, server) do
    if opts.timeout != :infinity, do: Process.send_after(self(), :give_up, opts.timeout)
    Mailbox.put_status(mailbox(server), :stopping)
    work(%{server | status: if(opts.drain and server.status != :stopping, do: :draining, else: :stopping)})
  end

  @impl true
  def handle_info({:caxton_mail, envelope}, server),
    do: work(%{server | queue: :queue.in({:mail, envelope}, server.queue)})

  def handle_info(:work, server), do: work(server)
  def handle_info(:give_up, server), do: {:stop, :normal, server}

  def handle_info({:timeout, timer, :alarm}, %{alarm: {timer, _due}} = server),
    do: work(%{server | alarm: :queued, queue: :queue.in(:alarm, server.queue)})

  def handle_info({:EXIT, worker, reason}, %{current: {worker, task, asker}} = server),
    do: finish(%{server | current: nil}, task, asker, worker_result(server, reason))

  def handle_info(_stale, server), do: {:noreply, server}

  @impl true
  def terminate(reason, %{life: %{spec: spec}} = server) do
    Mailbox.put_status(mailbox(server), :stopping)
    platform = Config.get(spec.platform)
    server = end_current(server, platform, if(reason == :normal, do: 0, else: @last_call))

    if server.status != :starting and Life.exports?(server.life, "shutdown") do
      task = {{:event, :shutdown}, :own}
      call = Life.call(server.life, task)
      call = if reason == :normal, do: call, else: update_in(call.caps.timeout, &min(&1, @last_call))
      Life.finish(server.life, task, Call.run(call))
    end

    for {:mail, envelope} <- :queue.to_list(server.queue), do: return(server, platform, envelope)
    return_stragglers(server, platform)
    Janitor.forget(platform, self())
    if server.status != :starting, do: announce(server, :stopped)
  end

  @impl true
  def format_status(_reason, [_dictionary, server]), do: %{agent: Spec.name(server.life.spec), status: server.status}

  defp work(%{current: {_worker, _task, _asker}} = server), do: {:noreply, server}
  defp work(%{status: :stopping} = server), do: {:stop, :normal, server}
  defp work(%{urgent: [{change, from} | rest]} = server), do: change(%{server | urgent: rest}, change, from)
  defp work(%{status: :suspended} = server), do: {:noreply, server}

  defp work(server) do
    case :queue.out(server.queue) do
      {{:value, job}, queue} ->
        take(%{server | queue: queue}, job)

      # A sender may have been admitted whose message is still on its way.
      {:empty, _} when server.status == :draining ->
        if waiting(server) == 0, do: {:stop, :normal, server}, else: {:noreply, server}

      {:empty, _} ->
        {:noreply, server}
    end
  end

  defp take(server, {:mail, {_head, wire, _asked?}} = job) do
    Mailbox.busy(mailbox(server), true)
    Mailbox.take(mailbox(server), byte_size(wire))
    run(server, job)
  end

  defp take(server, :alarm) do
    now = System.system_time(:millisecond)

    case Core.next_timer(server.life.core) do
      {name, due} when due <= now and server.status == :running ->
        run(%{update_in(server.life.core, &Core.ring(&1, name, now)) | alarm: nil}, {:timer, name})

      _none ->
        carry_on(%{server | alarm: nil})
    end
  end

  defp change(server, {:status, status}, from) do
    if server.status == :draining do
      settle(server, from, {:error, %Caxton.DeliveryError{reason: :noproc, receiver: Spec.name(server.life.spec)}})
    else
      if status != server.status, do: announce(server, if(status == :running, do: :resumed, else: :suspended))
      settle(put_status(server, status), from, :ok)
    end
  end

  defp change(server, {:reload, module}, from), do: begin(server, {{:event, :migrate}, {:new, {module, nil}}}, from)

  defp change(server, {:canary, module, opts}, from),
    do: settle(update_in(server.life, &Life.put_canary(&1, Canary.new(module, opts))), from, :ok)

  defp change(%{life: %{canary: nil}} = server, _verdict, from), do: settle(server, from, {:error, :no_canary})
  defp change(server, :promote, from), do: change(server, {:reload, elem(server.life.canary.code, 0)}, from)
  defp change(server, :roll_back, from), do: settle(update_in(server.life, &Life.put_canary(&1, nil)), from, :ok)

  defp settle(server, from, answer) do
    GenServer.reply(from, answer)
    carry_on(server)
  end

  defp run(server, job) do
    {task, life} = Life.assign(server.life, job)
    begin(%{server | life: life}, task, nil)
  end

  defp begin(server, task, asker) do
    case Call.start(Life.call(server.life, task)) do
      {:done, result} -> finish(server, task, asker, result)
      {:pending, pending} -> {:noreply, %{server | current: {start_worker(pending), task, asker}}}
    end
  end

  @dialyzer {:no_return, start_worker: 1}
  defp start_worker(pending), do: spawn_link(fn -> exit({:done, Call.await(pending)}) end)

  defp worker_result(%{life: %{spec: spec}}, reason) do
    # Its asks end with the turn, even those that it did not wait for.
    Asks.close_all(Config.get(spec.platform), Spec.name(spec))

    case reason do
      {:done, result} ->
        result

      crash ->
        {:error, %Caxton.RuntimeError{kind: :trap, message: "the turn's process exited: #{Caxton.Options.show(crash)}"}}
    end
  end

  defp finish(server, {job, _whose} = task, asker, result) do
    Mailbox.busy(mailbox(server), false)
    {outcome, life} = Life.finish(server.life, task, result)
    server = answer(%{server | life: life}, job, asker, with(:stop <- outcome, do: :ok))
    if outcome == :stop or server.status == :starting, do: {:stop, :normal, server}, else: carry_on(server)
  end

  defp answer(server, _job, nil, _outcome), do: server

  defp answer(server, {:event, :init}, inbox, outcome) do
    started = if outcome == :ok and server.status == :starting, do: put_status(server, :running), else: server
    if outcome == :ok, do: announce(server, :started)
    send(inbox, {inbox, outcome})
    if outcome == :ok, do: started, else: %{server | status: :starting}
  end

  defp answer(server, {:event, :migrate}, from, outcome) do
    if outcome == :ok, do: announce(server, :reloaded)
    GenServer.reply(from, outcome)
    server
  end

  # By a message and not by a loop, so that calls are answered between two turns.
  defp carry_on(server) do
    if server.urgent != [] or server.status in [:draining, :stopping] or
         (server.status == :running and not :queue.is_empty(server.queue)),
       do: send(self(), :work)

    {:noreply, set_alarm(server, Core.next_timer(server.life.core))}
  end

  defp set_alarm(%{alarm: :queued} = server, _next), do: server
  defp set_alarm(%{alarm: {_timer, due}} = server, {_name, due}), do: server

  defp set_alarm(%{alarm: {timer, _due}} = server, next) do
    :erlang.cancel_timer(timer, async: true, info: false)
    set_alarm(%{server | alarm: nil}, next)
  end

  defp set_alarm(%{status: status} = server, {_name, due}) when status in [:running, :suspended],
    do: %{server | alarm: {:erlang.start_timer(max(due - System.system_time(:millisecond), 0), self(), :alarm), due}}

  defp set_alarm(server, _next), do: server

  defp end_current(%{current: nil} = server, _platform, _timeout), do: server

  defp end_current(%{current: {worker, {job, _whose} = task, _asker}} = server, platform, timeout) do
    receive do
      {:EXIT, ^worker, reason} ->
        %{server | life: elem(Life.finish(server.life, task, worker_result(server, reason)), 1)}
    after
      timeout ->
        Process.exit(worker, :kill)
        with {:mail, envelope} <- job, do: report(platform, envelope)
        server
    end
  end

  defp return_stragglers(server, platform) do
    receive do
      {:caxton_mail, envelope} ->
        return(server, platform, envelope)
        return_stragglers(server, platform)
    after
      if(waiting(server) > 0, do: 100, else: 0) -> :ok
    end
  end

  defp return(server, platform, {_head, wire, _asked?} = envelope) do
    Mailbox.take(mailbox(server), byte_size(wire))
    report(platform, envelope)
  end

  # An asker sees the process go, and needs no message.
  defp report(platform, {head, wire, asked?}) do
    error = Router.dead_letter(platform, Guest.decode(wire), head.receiver, :noproc)
    if not asked?, do: Router.report(platform, head, error)
  end

  defp put_status(server, status) do
    Mailbox.put_status(mailbox(server), status)
    %{server | status: status}
  end

  defp announce(%{life: %{spec: spec}}, event), do: Telemetry.lifecycle(event, spec.platform, Spec.name(spec))
  defp mailbox(server), do: entry(server.life.spec.entry, :mailbox)
  defp waiting(server), do: Mailbox.waiting(server.life.spec.entry)
end

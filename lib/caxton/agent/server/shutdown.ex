defmodule Caxton.Agent.Server.Shutdown do
  @moduledoc false
  # How an agent's process ends: its last turns, its `shutdown`, and the mail that it leaves.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Deadline, Telemetry}
  alias Caxton.Agent.{Execution, Executor, Lifecycle, Mobility, State}
  alias Caxton.Agent.Server.{Data, Idle, Tasks}
  alias Caxton.Durable.{Head, Inbox, Sleep, StoreQuota, Upkeep}
  alias Caxton.Message.Guest
  alias Caxton.Platform.{Children, Config, Janitor}
  alias Caxton.Platform.Delivery.{Asks, DeadLetter, Envelope, Mailbox, Router}
  alias Caxton.Platform.Registry.{Declared, Stranded}

  # When a supervisor ends the agent, the turns under way and then `shutdown` each get this long.
  @grace 2_000
  # How long to wait for a message whose sender has been admitted to the mailbox.
  @straggler_wait 100

  @spec run(Data.t(), term()) :: :ok
  def run(data, reason) do
    Tasks.stop_all(data, reason)
    leave(data, reason)
  end

  defp leave(%Data{agent: %State{spec: spec} = agent} = data, {:shutdown, why})
       when why in [:asleep, :retired] do
    platform = Config.get(spec.platform)
    Mailbox.put_status(Data.mailbox(data), :moving)
    outcome = Idle.store(agent)
    close_mailbox(platform, spec.entry, [], 0)
    Enum.each(:queue.to_list(data.queue) ++ mail_in_transit(), &refuse_if_unstored(platform, &1))
    Janitor.forget(platform, self())
    Idle.remind(agent, outcome)
    Telemetry.lifecycle(:asleep, spec.platform, State.name(agent))
  end

  defp leave(%Data{agent: %State{spec: spec}}, {:shutdown, why})
       when why in [:moved, :called_off] do
    platform = Config.get(spec.platform)
    close_mailbox(platform, spec.entry, [], 0)
    Janitor.hand_over(platform, entry(spec.entry, :name), self())
  end

  defp leave(%Data{agent: %State{spec: spec}} = data, reason) do
    platform = Config.get(spec.platform)
    name = entry(spec.entry, :name)
    started? = data.startup == nil
    Mailbox.put_status(Data.mailbox(data), :stopping)

    {agent, given_up} = end_turns(data, reason)
    if started? and not replaced?(reason), do: say_goodbye(agent, given_up, reason)
    Asks.close_all(platform, name)

    # Mail that a turn was given has already left the mailbox's count.
    unhandled = for {:mail, envelope} <- given_up, do: envelope
    Enum.each(unhandled, &Mailbox.restore(Data.mailbox(data), Envelope.size(&1)))
    waiting = for {:mail, envelope} <- :queue.to_list(data.queue), do: envelope
    close_mailbox(platform, spec.entry, unhandled ++ waiting, @straggler_wait)

    if not started?, do: Stranded.delete(platform, name)
    # A first start that fails says nothing about an earlier declaration of the name.
    if started? or data.startup.audience == :nobody,
      do: Declared.agent_exiting(platform, name, reason)

    if reason == {:shutdown, :fenced}, do: Children.notify(platform, :recovery, {:fenced, name})
    Janitor.forget(platform, self())
    # An agent that was woken and could not start may have accepted mail meanwhile.
    if not started? and spec.idle != nil and data.agent.journal != nil,
      do: Children.notify(platform, :waker, {:reminder, hd(Sleep.reminders(data.agent.journal))})

    if started?, do: Lifecycle.announce(data.agent, :stopped), else: :ok
  end

  defp mail_in_transit do
    receive do
      {:caxton_mail, envelope} -> [{:mail, envelope} | mail_in_transit()]
    after
      0 -> []
    end
  end

  # An ask that has bypassed the inbox would not reach the agent's next process.
  defp refuse_if_unstored(platform, {:mail, %Envelope{sequence_key: nil, head: head}}),
    do:
      Asks.refuse(platform, head, {:error, :noproc, "the agent's kind has ended or was replaced"})

  defp refuse_if_unstored(_platform, _stored), do: :ok

  # Another process has the agent's name or its journal, so this one must do nothing more.
  defp replaced?(reason), do: reason in [{:shutdown, :fenced}, {:shutdown, :duplicate}]

  # Commits the turns that end in time, and returns the jobs of the others. After a stop with the
  # reason `:normal`, the stop's own timeout has passed already.
  defp end_turns(data, reason) do
    deadline = Deadline.new(if reason == :normal, do: 0, else: @grace)

    executions =
      case data.turn do
        :none -> Map.values(data.replicas)
        {_progress, execution, _purpose} -> [execution | Map.values(data.replicas)]
      end

    {given_up, agent} =
      Enum.flat_map_reduce(executions, data.agent, &end_turn(&1, &2, deadline, reason))

    {agent, given_up}
  end

  defp end_turn(%Execution{progress: {:running, worker}} = execution, agent, deadline, reason) do
    receive do
      {:EXIT, ^worker, exit_reason} ->
        commit_or_give_up(Executor.worker_exited(execution, exit_reason), agent, reason)
    after
      Deadline.left(deadline) -> give_up(execution, agent, reason)
    end
  end

  defp end_turn(unstored, agent, _deadline, reason), do: give_up(unstored, agent, reason)

  defp commit_or_give_up(%Execution{progress: :interrupted} = execution, agent, reason) do
    give_up(execution, agent, reason)
  end

  defp commit_or_give_up(execution, agent, reason) do
    case Executor.commit(agent, execution) do
      {{:unstored, _error}, agent} -> give_up(execution, agent, reason)
      {_outcome, agent} -> {[], agent}
    end
  end

  defp give_up(execution, agent, reason) do
    Executor.abort(execution, reason)
    {[execution.job], agent}
  end

  # A durable agent that gave up a turn will run it again, so its `shutdown` must not come first.
  defp say_goodbye(%State{spec: %{durable?: true}} = agent, [_job | _], reason) do
    leave_journal(agent, if(reason == :normal, do: :normal, else: :interrupted))
  end

  defp say_goodbye(agent, _given_up, :normal) do
    agent |> Mobility.make_requested_copies() |> run_shutdown(:infinity) |> leave_journal(:normal)
  end

  defp say_goodbye(agent, _given_up, reason) do
    agent |> run_shutdown(@grace) |> leave_journal(reason)
  end

  defp run_shutdown(agent, timeout) do
    # An agent that was recovered only to finish its stop may have run `shutdown` already.
    done? = agent.journal != nil and Head.closed?(agent.journal.head)

    if State.exports?(agent, "shutdown") and not done? do
      {_outcome, agent} = Executor.run(agent, {:event, :shutdown}, max_timeout: timeout)
      agent
    else
      agent
    end
  end

  defp leave_journal(%State{journal: nil}, _reason), do: :ok

  defp leave_journal(agent, :normal) do
    {result, journal} = Upkeep.close(agent.journal)

    with {:error, error} <- result do
      State.warn(agent, "its stop is not stored yet: #{Exception.message(error)}")
    end

    if journal.outbox.count > 0 do
      State.warn(
        agent,
        "it stops with #{journal.outbox.count} messages unsent, which wait for its next start"
      )
    end
  end

  # An agent that is asleep when its platform stops costs the next boot nothing.
  defp leave_journal(%State{spec: %{idle: idle}} = agent, :shutdown) when idle != nil do
    with :unfinished <- Idle.store(agent), do: Upkeep.compact(agent.journal)
  end

  defp leave_journal(agent, _reason), do: Upkeep.compact(agent.journal)

  # A durable agent's mail stays in the store. Any other agent's goes back to its senders.
  defp close_mailbox(platform, entry(inbox: nil) = entry, envelopes, patience) do
    Enum.each(envelopes, &return_to_sender(platform, entry, &1))
    return_stragglers(platform, entry, patience)
  end

  # From now on, that mail counts for its tenant's bytes in the store.
  defp close_mailbox(platform, entry(inbox: inbox, tenant: tenant) = entry, _envelopes, _patience) do
    if Mailbox.waiting(entry) > 0, do: StoreQuota.outdate(platform, tenant)
    Inbox.stop(inbox)
  end

  defp return_stragglers(platform, entry, patience) do
    timeout = if Mailbox.waiting(entry) > 0, do: patience, else: 0

    receive do
      {:caxton_mail, envelope} ->
        return_to_sender(platform, entry, envelope)
        return_stragglers(platform, entry, patience)
    after
      timeout -> :ok
    end
  end

  defp return_to_sender(platform, entry(mailbox: mailbox), %Envelope{head: head} = envelope) do
    Mailbox.take(mailbox, Envelope.size(envelope))

    error =
      DeadLetter.record(platform, Guest.decode(Envelope.bytes(envelope)), head.receiver, :noproc)

    # An asker sees the process exit, and needs no message.
    if not envelope.asked?, do: Router.report(platform, head, error)
  end
end

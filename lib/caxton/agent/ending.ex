defmodule Caxton.Agent.Ending do
  @moduledoc false
  # How an agent's process ends: its last turn, its `shutdown`, and the mail that it leaves.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Options, RuntimeError}
  alias Caxton.Agent.{Spec, State, Wishes}
  alias Caxton.Cluster.{Declarations, Recovery}
  alias Caxton.Durable.Journal
  alias Caxton.Message.Guest
  alias Caxton.Platform.{Config, Janitor}
  alias Caxton.Platform.Delivery.{Asks, Mailbox, Router}
  alias Caxton.Sandbox.Call

  # When a supervisor shuts it down, the turn under way and then `shutdown` each get this long.
  @last_call 2_000

  @spec run(State.t(), term(), boolean(), {term(), State.task(), term()} | nil, list()) :: :ok
  def run(
        %{spec: %{entry: entry(inbox: inbox, name: name)} = spec},
        {:shutdown, why},
        _started?,
        _current,
        _queue
      )
      when why in [:moved, :called_off] do
    platform = Config.get(spec.platform)
    if inbox, do: close(inbox), else: return_stragglers(platform, spec.entry, 0)
    Janitor.hand_over(platform, name, self())
  end

  def run(%{spec: %{entry: entry(inbox: inbox)} = spec} = life, reason, started?, current, queue) do
    platform = Config.get(spec.platform)
    {whole?, life} = last_turn(life, current, if(reason == :normal, do: 0, else: @last_call))

    # A durable agent that gave up a turn must store nothing more, or that turn's message would count as read.
    if started? and reason not in [{:shutdown, :fenced}, {:shutdown, :duplicate}] and
         (whole? or life.journal == nil) do
      life =
        if reason == :normal,
          do: shutdown(Wishes.bequeath(life), :infinity),
          else: shutdown(life, @last_call)

      if life.journal, do: leave(life, reason == :normal)
    end

    if inbox do
      close(inbox)
    else
      with {false, {_worker, {{:mail, envelope}, _whose, _span}, _asker}} <- {whole?, current},
           do: report(platform, envelope)

      for {:mail, envelope} <- queue, do: return(platform, spec.entry, envelope)
      return_stragglers(platform, spec.entry, 100)
    end

    if started?, do: Declarations.ended(platform, Spec.name(spec), reason)
    if reason == {:shutdown, :fenced}, do: Recovery.fenced(platform, Spec.name(spec))
    Janitor.forget(platform, self())
  end

  @doc "What a turn's worker exited with, as the turn's result. `last?` says that the agent has no other worker."
  @spec worker_result(State.t(), term(), boolean()) :: Call.result()
  def worker_result(%{spec: spec}, reason, last?) do
    # Its asks end with the turn, even those that it did not wait for. They are kept by the agent's name alone.
    if last?, do: Asks.close_all(Config.get(spec.platform), Spec.name(spec))
    result(reason)
  end

  defp result({:done, result}), do: result

  defp result(crash) do
    {:error,
     %RuntimeError{kind: :trap, message: "the turn's process exited: #{Options.show(crash)}"},
     Call.unused()}
  end

  defp leave(life, false), do: Journal.tidy(life.journal, life.core)

  defp leave(life, _stopped) do
    with %{outbox: %{letters: [_ | _] = letters}} <-
           Journal.tidy(Journal.retire(life.journal), life.core),
         do:
           State.warn(
             life,
             "it stops with #{length(letters)} messages unsent, which wait for its next start"
           )
  end

  defp last_turn(life, nil, _timeout), do: {true, life}
  defp last_turn(life, {{:unstored, _result}, _task, _asker}, _timeout), do: {false, life}

  defp last_turn(life, {worker, task, _asker}, timeout) do
    receive do
      {:EXIT, ^worker, reason} ->
        {outcome, life} = State.finish(life, task, worker_result(life, reason, true))
        {not match?({:unstored, _error}, outcome), life}
    after
      timeout ->
        Process.exit(worker, :kill)
        {false, life}
    end
  end

  defp shutdown(life, timeout) do
    if State.exports?(life, "shutdown") do
      task = State.task(life, {:event, :shutdown}, :own)
      call = State.call(life, task)
      elem(State.finish(life, task, Call.run(update_in(call.caps.timeout, &min(&1, timeout)))), 1)
    else
      life
    end
  end

  defp close(inbox) do
    GenServer.stop(inbox, :normal, 500)
  catch
    :exit, _stuck -> Process.exit(inbox, :kill)
  end

  defp return_stragglers(platform, entry, patience) do
    receive do
      {:caxton_mail, envelope} ->
        return(platform, entry, envelope)
        return_stragglers(platform, entry, patience)
    after
      if(Mailbox.waiting(entry) > 0, do: patience, else: 0) -> :ok
    end
  end

  defp return(platform, entry(mailbox: mailbox), {_head, wire, _asked?} = envelope) do
    Mailbox.take(mailbox, byte_size(wire))
    report(platform, envelope)
  end

  # An asker sees the process go, and needs no message.
  defp report(platform, {head, wire, asked?}) do
    error = Router.dead_letter(platform, Guest.decode(wire), head.receiver, :noproc)
    if not asked?, do: Router.report(platform, head, error)
  end
end

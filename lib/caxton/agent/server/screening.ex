defmodule Caxton.Agent.Server.Screening do
  @moduledoc false
  # Decides whether a durable agent's next job runs now, runs later, or has been done already.

  alias Caxton.{Message, StoreError}
  alias Caxton.Agent.{Job, State}
  alias Caxton.Durable.{Commit, Receipts}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Asks, Envelope, Router}

  @store_retry 250

  @spec screen(State.t(), Job.t()) ::
          {:run | :skip, State.t()} | {:wait, milliseconds :: pos_integer()}
  def screen(%State{journal: nil} = agent, _job), do: {:run, agent}

  def screen(agent, job) do
    delay = Commit.delay(agent.journal, job)

    cond do
      cancelled?(agent, job) -> {:skip, agent}
      delay > 0 -> {:wait, delay}
      true -> skip_if_repeat(agent, job)
    end
  end

  @doc "Gives up an ask that has bypassed the inbox, because the store has refused its turn."
  @spec refuse(State.t(), Job.t(), StoreError.t()) :: State.t()
  def refuse(agent, {:mail, envelope}, error) do
    verdict = {:error, :noproc, {:unknown, Exception.message(error)}}
    Asks.refuse(Config.get(agent.spec.platform), envelope.head, verdict)
    # The write may have happened all the same, so the journal is written again without it.
    put_in(agent.journal.dirty?, true)
  end

  @doc "Stores an ask that has bypassed the inbox, if the store lets it, so that its turn can wait."
  @spec keep(State.t(), Job.t()) :: State.t()
  def keep(agent, job) do
    with {:mail, envelope} <- job,
         false <- Commit.stored?(agent.journal, job),
         {:ok, journal} <- Commit.hold(agent.journal, envelope) do
      %{agent | journal: journal}
    else
      _stored_already_or_refused -> agent
    end
  end

  @doc "Returns a job that is to be tried again, as the journal now has it."
  @spec as_stored(Job.t()) :: Job.t()
  def as_stored({:mail, %Envelope{sequence_key: nil} = envelope}),
    do: {:mail, %{envelope | sequence_key: :held}}

  def as_stored(job), do: job

  defp skip_if_repeat(agent, {:mail, envelope} = job) do
    case Receipts.check(agent.journal, envelope) do
      {:new, journal} ->
        {:run, %{agent | journal: journal}}

      {{:repeat, first_reply}, journal} ->
        answer_again(agent, envelope, first_reply)
        {:skip, %{agent | journal: Receipts.skip(journal, envelope)}}

      {:error, error} ->
        if Commit.stored?(agent.journal, job) do
          {:wait, @store_retry}
        else
          {:skip, refuse(agent, job, error)}
        end
    end
  end

  defp skip_if_repeat(agent, _timer_or_hook), do: {:run, agent}

  # New code may have cancelled a timer, or set it anew, between two of its attempts.
  defp cancelled?(agent, {:timer, name, due}) do
    not match?(%{^name => {^due, _every}}, agent.committed.timers)
  end

  defp cancelled?(_agent, _job), do: false

  defp answer_again(%State{spec: spec}, %Envelope{asked?: true, head: head}, %Message{} = first) do
    reply = Message.reply(head, first.performative, first.content)
    reply = %{reply | encoding: first.encoding, params: Map.merge(first.params, reply.params)}
    Router.send(Config.get(spec.platform), spec.entry, [head.sender], reply, :answer)
  end

  # A reply from a later turn is not kept, so the asker would only wait for its timeout.
  defp answer_again(
         %State{spec: spec},
         %Envelope{asked?: true, origin: nil, head: head},
         :unanswered
       ) do
    detail = "the first ask with this idempotency key was handled, and its turn gave no reply"
    Asks.refuse(Config.get(spec.platform), head, {:error, :timeout, detail})
  end

  defp answer_again(_agent, _envelope, _first_reply), do: :ok
end

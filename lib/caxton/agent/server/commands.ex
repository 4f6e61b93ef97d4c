defmodule Caxton.Agent.Server.Commands do
  @moduledoc false
  # Carries out the changes that are asked of an agent between two turns, and answers who asked.

  alias Caxton.DeliveryError
  alias Caxton.Agent.{Canary, Executor, Lifecycle, Mobility, Server, Spec, State}
  alias Caxton.Agent.Server.Data
  alias Caxton.Durable.{Courier, Redelivery}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Mailbox
  alias Caxton.Platform.Registry.Programs

  @typedoc "After `:reload`, the caller runs the turn `migrate` and then calls `reloaded/3`."
  @type result ::
          {:done, Server.state(), Data.t()}
          | {:reload, Caxton.Module.t(), Data.t()}
          | {:moved | :retired, Data.t()}

  @spec run(Server.state(), Data.t(), Data.command(), Data.requester()) :: result()
  def run(:draining, data, command, requester) when command in [:suspend, :resume] do
    refuse_while_draining(data, requester)
  end

  def run(:draining, data, {:move, _node, _opts}, requester) do
    refuse_while_draining(data, requester)
  end

  def run(:draining, data, :retire, :kind), do: {:done, :draining, data}
  def run(_state, data, :retire, :kind), do: {:retired, data}
  def run(state, data, :suspend, requester), do: change_state(state, :suspended, data, requester)
  def run(state, data, :resume, requester), do: change_state(state, :running, data, requester)

  def run(_state, data, {:reload, module}, _requester) do
    {:reload, Spec.share(Config.get(data.agent.spec.platform), module), data}
  end

  def run(state, data, {:canary, module, opts}, requester) do
    agent = State.put_canary(data.agent, Canary.new(module, opts))
    Lifecycle.audit(agent, :canary_started, module)
    {:done, state, reply(%{data | agent: agent}, requester, :ok)}
  end

  def run(state, %Data{agent: %State{canary: nil}} = data, command, requester)
      when command in [:promote, :roll_back] do
    {:done, state, reply(data, requester, {:error, :no_canary})}
  end

  def run(_state, data, :promote, _requester),
    do: {:reload, data.agent.canary.program.module, data}

  def run(state, data, :roll_back, requester) do
    {:done, state, reply(%{data | agent: State.put_canary(data.agent, nil)}, requester, :ok)}
  end

  def run(state, data, {:move, node, _opts}, requester) when node == node() do
    {:done, state, reply(data, requester, :ok)}
  end

  # The caller gets no reply to a move that succeeds. Its call exits, it asks again, and it finds
  # the agent on the node that it wanted.
  def run(state, data, {:move, node, opts}, requester) do
    case Mobility.move(data.agent, :queue.to_list(data.queue), state, node, opts) do
      {:moved, agent} ->
        {:moved, %{data | agent: agent}}

      {failure, agent, jobs} ->
        mobility_ended(
          state,
          %{data | agent: agent, queue: :queue.from_list(jobs)},
          requester,
          failure
        )
    end
  end

  def run(state, data, {:clone, name, node, opts}, requester) do
    {result, agent} = Mobility.clone(data.agent, name, node || node(), opts)
    mobility_ended(state, %{data | agent: agent}, requester, result)
  end

  def run(state, %Data{agent: %State{journal: nil}} = data, {action, which}, requester)
      when action in [:redeliver, :discard] do
    {:done, state, reply(data, requester, if(which == :all, do: :ok, else: {:error, :not_found}))}
  end

  def run(state, %Data{agent: agent} = data, {:redeliver, which}, requester) do
    {result, journal, committed} =
      Redelivery.redeliver(agent.journal, agent.spec, agent.committed, which)

    data = %{data | agent: %{agent | journal: journal, committed: committed}}

    case result do
      :ok -> {:done, state, reply(send_backlog(data), requester, :ok)}
      {:error, error} -> {:done, state, dead_letters_failed(data, requester, error)}
    end
  end

  def run(state, data, {:discard, which}, requester) do
    case Redelivery.discard(data.agent.journal, which) do
      {:ok, journal} -> {:done, state, reply(put_in(data.agent.journal, journal), requester, :ok)}
      {:error, error} -> {:done, state, dead_letters_failed(data, requester, error)}
    end
  end

  defp send_backlog(data), do: update_in(data.agent.journal, &Courier.send_backlog/1)

  # A write that seemed to fail may have happened, so the journal is written again without it.
  defp dead_letters_failed(data, requester, error) do
    data = if is_exception(error), do: put_in(data.agent.journal.dirty?, true), else: data
    reply(data, requester, {:error, error})
  end

  @doc "Finishes a reload whose turn has ended."
  @spec reloaded(Data.t(), Data.requester(), Executor.outcome()) :: Data.t()
  def reloaded(data, requester, {:error, error}), do: reply(data, requester, {:error, error})

  def reloaded(%Data{agent: agent} = data, requester, _committed) do
    Programs.retain(Config.get(agent.spec.platform), State.name(agent), agent.program.module)
    Lifecycle.announce(data.agent, :reloaded)
    reply(data, requester, :ok)
  end

  @doc "Tells the requester of a command how it went."
  @spec reply(Data.t(), Data.requester(), term()) :: Data.t()
  def reply(data, {:caller, from}, result) do
    :gen_statem.reply(from, result)
    data
  end

  def reply(data, :kind, _result), do: data

  def reply(data, :guest, result) do
    Mobility.tell_guest(data.agent, result)
    data
  end

  def reply(data, :declaration, result),
    do: %{data | agent: Mobility.upgraded(data.agent, result)}

  defp refuse_while_draining(data, requester) do
    error = %DeliveryError{reason: :noproc, receiver: State.name(data.agent)}
    {:done, :draining, reply(data, requester, {:error, error})}
  end

  defp change_state(state, state, data, requester),
    do: {:done, state, reply(data, requester, :ok)}

  defp change_state(_old_state, state, data, requester) do
    # The caller must find the new status as soon as it has its answer.
    Mailbox.put_status(Data.mailbox(data), state)
    Lifecycle.announce(data.agent, if(state == :running, do: :resumed, else: :suspended))
    {:done, state, reply(data, requester, :ok)}
  end

  defp mobility_ended(_state, data, requester, {:stopped, error}) do
    {:done, :stopping, reply(data, requester, {:error, error})}
  end

  defp mobility_ended(state, data, requester, result),
    do: {:done, state, reply(data, requester, result)}
end

defmodule Caxton.Agent.Server.Idle do
  @moduledoc false
  # Decides when an agent with the option `:idle` falls asleep, and stores that it has.
  #
  # Each such agent that is awake is a member of the group `{:sleeper, :all}`, with the time of its
  # last work and its size. So those that have been idle longest can be found when memory is short.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Agent.{Committed, Server, Spec, State, TaskLog}
  alias Caxton.Agent.Server.Data
  alias Caxton.Durable.{DeadLetters, DropBox, Sleep}
  alias Caxton.Platform.{Children, Config, Peers}
  alias Caxton.Platform.Delivery.Mailbox
  alias Caxton.Platform.Registry.{Groups, Sleepers}

  # About what an agent's two processes and its rows take, in bytes.
  @overhead 8 * 1024
  @look_again 250

  @doc "Notes that the agent has just done some work."
  @spec note_work(Data.t()) :: Data.t()
  def note_work(%Data{agent: %State{spec: %Spec{idle: nil}}} = data), do: data

  def note_work(%Data{agent: %State{spec: spec, committed: committed}} = data) do
    row = {now(), @overhead + byte_size(committed.state) + TaskLog.bytes(committed.tasks)}
    Groups.join(Config.get(spec.platform), {:sleeper, :all}, self(), Spec.name(spec), row)
    Data.start_long_timer(data, :idle, spec.idle)
  end

  @doc "Closes the mailbox if the agent has been idle for long enough, or else looks again later."
  @spec timer_rang(Server.state(), Data.t()) :: :sleep | {:stay, Data.t()}
  def timer_rang(state, %Data{agent: %State{spec: spec}} = data) do
    [{_key, _name, {since, _bytes}}] =
      Groups.lookup(Config.get(spec.platform), {:sleeper, :all, self()})

    left = since + spec.idle - now()

    cond do
      left > 0 ->
        {:stay, Data.start_long_timer(data, :idle, left)}

      close_if_idle(state, data) ->
        :sleep

      true ->
        {:stay, Data.start_long_timer(data, :idle, max(spec.idle, @look_again))}
    end
  end

  @doc "Closes the mailbox and returns true, if the agent has nothing to do."
  @spec close_if_idle(Server.state(), Data.t()) :: boolean()
  def close_if_idle(state, %Data{agent: agent} = data) do
    state == :running and data.turn == :none and data.commands == [] and data.runs == %{} and
      :queue.is_empty(data.queue) and may_sleep?(agent) and not overdue?(agent) and close(data)
  end

  @doc """
  Stores that an agent whose mailbox is closed is asleep, if it has no work left.

  Otherwise its `awake` key stays. The caller passes the result to `remind/2` once the name is free.
  """
  @spec store(State.t()) :: {:asleep, reminder :: String.t() | nil} | :unfinished
  def store(%State{spec: spec} = agent) do
    register(Config.get(spec.platform), spec)

    with true <- Mailbox.waiting(spec.entry) == 0 and may_sleep?(agent),
         {:ok, reminder} <- Sleep.fall(agent.journal, due(agent)) do
      {:asleep, reminder}
    else
      false ->
        :unfinished

      {:error, error} ->
        State.warn(agent, "its sleep is not stored: #{Exception.message(error)}")
        :unfinished
    end
  end

  @doc "Tells the wakers when the agent next needs to run."
  @spec remind(State.t(), {:asleep, String.t() | nil} | :unfinished) :: :ok
  def remind(_agent, {:asleep, nil}), do: :ok

  def remind(%State{spec: spec}, {:asleep, reminder}),
    do: Children.notify(Config.get(spec.platform), :waker, {:reminder, reminder})

  # This node may be about to lose the agent's kind.
  def remind(%State{spec: spec}, :unfinished),
    do: Peers.notify_all(Config.get(spec.platform), :waker, :sweep)

  # What the directory shows, and what is only in memory, would be lost with the process.
  defp may_sleep?(%State{spec: spec, committed: committed, journal: journal} = agent) do
    journal.head.status == :running and journal.outbox.count == 0 and agent.canary == nil and
      agent.requests == [] and DropBox.expected(Config.get(spec.platform), Spec.name(spec)) == nil and
      not Enum.any?(committed.groups, fn {{kind, _id}, _data} -> kind in [:capability, :watch] end)
  end

  defp overdue?(agent), do: (due(agent) || :never) <= System.system_time(:millisecond)

  defp due(%State{committed: committed, journal: journal}) do
    timers = for {_name, due} <- List.wrap(Committed.next_timer(committed)), do: due
    tasks = for {_id, task} <- committed.tasks, do: TaskLog.due(task)

    [DeadLetters.next_expiry(journal) | timers ++ tasks]
    |> Enum.reject(&is_nil/1)
    |> Enum.min(fn -> nil end)
  end

  # Senders count their message before they read the status, so none can slip in unseen. They wait
  # as they do for a move, and then wake the agent anew.
  defp close(%Data{agent: %State{spec: %Spec{entry: entry(mailbox: mailbox) = entry}}}) do
    Mailbox.put_status(mailbox, :moving)
    empty? = Mailbox.waiting(entry) == 0
    if not empty?, do: Mailbox.put_status(mailbox, :running)
    empty?
  end

  defp register(_platform, %Spec{owner: {owner, _details}}) when owner in [:declared, :kind],
    do: :ok

  # An agent that has moved here no longer knows who owns it.
  defp register(platform, spec) do
    if Spec.listed?(spec) or Sleepers.kind_of(platform, Spec.name(spec)) == nil do
      Peers.everywhere(platform, Sleepers, :put_agent, [platform.name, Spec.name(spec)])
    end
  end

  defp now, do: System.monotonic_time(:millisecond)
end

defmodule Caxton.Agent.Replicas do
  @moduledoc false
  # The timers and workers of a `Caxton.Agent.Throttle`. All of this runs in the agent's process.

  alias Caxton.Agent.{Ending, State, Throttle}
  alias Caxton.Sandbox.Call

  @review_every 1_000

  @doc "Whether a job may begin. If not, `:work` or the end of a turn will come."
  @spec admit(Throttle.t()) :: {boolean(), Throttle.t()}
  def admit(before) do
    now = now()
    {verdict, pace} = Throttle.admit(before, now)

    if Throttle.grown?(pace) and not Throttle.grown?(before),
      do: Process.send_after(self(), :review, @review_every)

    case verdict do
      {:wait, milliseconds} when pace.wake == nil or pace.wake <= now ->
        # A debt can be longer than any timer.
        milliseconds = min(milliseconds, 60_000)
        Process.send_after(self(), :work, milliseconds)
        {false, %{pace | wake: now + milliseconds}}

      _ ->
        {verdict == :go, pace}
    end
  end

  @spec review(Throttle.t()) :: Throttle.t()
  def review(pace),
    do:
      tap(
        Throttle.review(pace),
        &if(Throttle.grown?(&1), do: Process.send_after(self(), :review, @review_every))
      )

  @dialyzer {:no_return, start: 3}
  @spec start(Throttle.t(), State.t(), State.task()) :: Throttle.t()
  def start(pace, life, task) do
    call = State.call(life, task)
    put_in(pace.running[spawn_link(fn -> exit({:done, Call.run(call)}) end)], task)
  end

  @doc "Commits all of a replica's turn but its state. `free?` says that the agent has no turn of its own under way."
  @spec finish(Throttle.t(), State.t(), pid(), term(), boolean()) ::
          {term(), State.t(), Throttle.t()}
  def finish(pace, life, worker, reason, free?) do
    {{job, whose, span}, pace} = pop_in(pace.running[worker])
    result = Ending.worker_result(life, reason, free? and idle?(pace))

    stateless =
      with {:ok, {_state, effects, nil}, usage} <- result, do: {:ok, {nil, effects, nil}, usage}

    {outcome, life} =
      State.finish(life, {job, if(life.canary, do: whose, else: :own), span}, stateless)

    {outcome, life, Throttle.charge(pace, result)}
  end

  @spec idle?(Throttle.t() | nil) :: boolean()
  def idle?(pace), do: pace == nil or pace.running == %{}

  @doc "Ends the turns under way, and gives their jobs."
  @spec abandon(Throttle.t() | nil) :: [Caxton.Agent.Turn.job()]
  def abandon(nil), do: []

  def abandon(pace),
    do: for({worker, {job, _whose, _span}} <- pace.running, Process.exit(worker, :kill), do: job)

  defp now, do: System.monotonic_time(:millisecond)
end

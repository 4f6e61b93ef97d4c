defmodule Caxton.Agent.Replicas do
  @moduledoc false
  # The timers and workers of a `Caxton.Agent.Pace`. All of this runs in the agent's process.

  alias Caxton.Agent.{Ending, Life, Pace}
  alias Caxton.Sandbox.Call

  @review_every 1_000

  @doc "Whether a job may begin. If not, `:work` or the end of a turn will come."
  @spec admit(Pace.t()) :: {boolean(), Pace.t()}
  def admit(before) do
    now = now()
    {verdict, pace} = Pace.admit(before, now)
    if Pace.grown?(pace) and not Pace.grown?(before), do: Process.send_after(self(), :review, @review_every)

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

  @spec review(Pace.t()) :: Pace.t()
  def review(pace),
    do: tap(Pace.review(pace), &if(Pace.grown?(&1), do: Process.send_after(self(), :review, @review_every)))

  @dialyzer {:no_return, start: 3}
  @spec start(Pace.t(), Life.t(), Life.task()) :: Pace.t()
  def start(pace, life, task) do
    call = Life.call(life, task)
    put_in(pace.running[spawn_link(fn -> exit({:done, Call.run(call)}) end)], task)
  end

  @doc "Commits all of a replica's turn but its state. `free?` says that the agent has no turn of its own under way."
  @spec finish(Pace.t(), Life.t(), pid(), term(), boolean()) :: {term(), Life.t(), Pace.t()}
  def finish(pace, life, worker, reason, free?) do
    {{job, whose, span}, pace} = pop_in(pace.running[worker])
    result = Ending.worker_result(life, reason, free? and idle?(pace))
    stateless = with {:ok, {_state, effects, nil}, usage} <- result, do: {:ok, {nil, effects, nil}, usage}
    {outcome, life} = Life.finish(life, {job, if(life.canary, do: whose, else: :own), span}, stateless)
    {outcome, life, Pace.charge(pace, result)}
  end

  @spec idle?(Pace.t() | nil) :: boolean()
  def idle?(pace), do: pace == nil or pace.running == %{}

  @doc "Ends the turns under way, and gives their jobs."
  @spec abandon(Pace.t() | nil) :: [Caxton.Agent.Turn.job()]
  def abandon(nil), do: []

  def abandon(pace),
    do: for({worker, {job, _whose, _span}} <- pace.running, Process.exit(worker, :kill), do: job)

  defp now, do: System.monotonic_time(:millisecond)
end

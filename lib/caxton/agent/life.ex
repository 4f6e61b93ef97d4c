defmodule Caxton.Agent.Life do
  @moduledoc false
  # A living agent: picks the code for each turn, and commits the turn to the platform. `Caxton.Agent.Server` decides
  # when.

  require Logger

  import Caxton.Platform.Entry

  alias Caxton.{Native, Telemetry}
  alias Caxton.Agent.{Canary, Core, Host, Spec, Turn}
  alias Caxton.Platform.{Capabilities, Config, Index, Router}
  alias Caxton.Sandbox.{Call, Log}

  defstruct [:spec, :core, :code, :canary, turns: 0, failures: 0, fuel: 0]

  @type t :: %__MODULE__{
          spec: Spec.t(),
          core: Core.t(),
          code: Turn.code(),
          canary: Canary.t() | nil,
          turns: non_neg_integer(),
          failures: non_neg_integer(),
          fuel: non_neg_integer()
        }

  @typedoc "A job, and whose code runs it. New code takes over if its turn commits."
  @type task :: {Turn.job(), :own | :canary | {:new, Turn.code()}}

  @spec new(Spec.t()) :: t()
  def new(spec),
    do: %__MODULE__{spec: %{spec | state: "", module: nil}, core: %Core{state: spec.state}, code: {spec.module, nil}}

  @spec assign(t(), Turn.job()) :: {task(), t()}
  def assign(%{canary: nil} = life, job), do: {{job, :own}, life}

  def assign(life, job) do
    {canary?, canary} = Canary.draw(life.canary)
    {{job, if(canary?, do: :canary, else: :own)}, %{life | canary: canary}}
  end

  @spec call(t(), task()) :: Call.t()
  def call(%{spec: spec} = life, {job, whose}),
    do: Turn.call(spec, code(life, whose), life.core, job, &Host.serve(spec, &1, &2))

  @spec finish(t(), task(), Call.result()) :: {:ok | :stop | {:error, Exception.t()}, t()}
  def finish(life, {job, whose} = task, {:ok, {state, effects, globals}, usage}) do
    case Turn.conclude(life.spec, life.core, job, state, effects, System.system_time(:millisecond)) do
      {:ok, turn} ->
        life =
          %{life | turns: life.turns + 1, fuel: life.fuel + usage.fuel}
          |> keep(whose, globals)
          |> commit(turn.core, turn.sends)

        {if(turn.stop?, do: :stop, else: :ok), judge(life, whose, true)}

      {:error, error} ->
        release({nil, globals})
        finish(life, task, {:error, %{error | logs: Enum.map(usage.logs, &elem(&1, 1))}})
    end
  end

  def finish(life, {job, whose}, {:error, error}) do
    sends = Turn.failure(job, error)
    # Otherwise its sender or its caller is told.
    if sends == [] and job not in [event: :init, event: :migrate],
      do: warn(life, "a turn failed: #{Exception.message(error)}")

    life = commit(%{life | turns: life.turns + 1, failures: life.failures + 1}, life.core, sends)
    {{:error, error}, judge(life, whose, false)}
  end

  @spec put_canary(t(), Canary.t() | nil) :: t()
  def put_canary(life, canary) do
    if life.canary, do: release(life.canary.code)
    %{life | canary: canary}
  end

  @spec exports?(t(), String.t()) :: boolean()
  def exports?(%{code: {module, _globals}}, name), do: name in module.exports

  @spec details(t()) :: map()
  def details(life) do
    timers = life.core.timers |> Map.keys() |> Enum.sort()

    life
    |> Map.take([:turns, :failures, :fuel])
    |> Map.merge(%{kind: :guest, state: life.core.state, timers: timers, canary: Canary.summary(life.canary)})
  end

  defp code(life, :own), do: life.code
  defp code(life, :canary), do: life.canary.code
  defp code(_life, {:new, code}), do: code

  defp keep(life, :own, nil), do: life
  defp keep(life, :own, globals), do: %{life | code: replace(life.code, globals)}
  defp keep(life, :canary, globals), do: update_in(life.canary.code, &replace(&1, globals))

  defp keep(life, {:new, {module, _none}}, globals),
    do: put_canary(%{life | code: replace({module, elem(life.code, 1)}, globals)}, nil)

  defp replace({module, _old} = code, globals) do
    release(code)
    {module, globals}
  end

  defp release({_module, globals}), do: if(globals, do: Native.release(globals))

  # Groups first, so that an answer to a message finds the agent subscribed.
  defp commit(%{spec: spec} = life, core, sends) do
    platform = Config.get(spec.platform)
    if core.groups != life.core.groups, do: regroup(platform, spec.entry, life.core.groups, core.groups)
    for {addresses, message, role} <- sends, do: Router.send_or_report(platform, spec.entry, addresses, message, role)
    %{life | core: core}
  end

  defp regroup(platform, entry(name: name, pid: pid) = entry, old, new) do
    for {{kind, key} = group, _data} <- old, not is_map_key(new, group) do
      if kind == :capability, do: Capabilities.withdraw(platform, pid, key), else: Index.leave(platform, group, pid)
    end

    for {group, data} <- new, Map.fetch(old, group) != {:ok, data} do
      if data, do: Capabilities.advertise(platform, entry, data), else: Index.join(platform, group, pid, name)
    end
  end

  defp judge(life, :canary, good?) do
    life = update_in(life.canary, &Canary.record(&1, good?))

    if Canary.failing?(life.canary) do
      warn(life, "its canary failed #{life.canary.failures} of #{life.canary.turns} turns, and is rolled back")
      Telemetry.lifecycle(:canary_rolled_back, life.spec.platform, Spec.name(life.spec))
      put_canary(life, nil)
    else
      life
    end
  end

  defp judge(life, _whose, _good?), do: life

  defp warn(life, text) do
    name = Spec.name(life.spec)
    Logger.warning(fn -> Log.escape("Caxton: agent #{inspect(name)}: #{text}") end, caxton_agent: name)
  end
end

defmodule Caxton.Model.Plan do
  @moduledoc false
  # One round of the model-based test, drawn from a seed: its agents, and what is done to them.

  defstruct [:seed, :max_instances, :tenant, :agents, :steps]

  @steps 70
  @max_agents 6

  # Each round leaves some of these out. A fault excuses some losses, so the rounds without it are
  # the stricter ones.
  @optional [:suspend, :reload, :canary, :clone, :stop, :kill, :outage, :restart, :quota]

  def new(seed) do
    :rand.seed(:exsss, seed)
    agents = for n <- 1..Enum.random(2..4), do: {"a#{n}", agent_options()}
    features = Enum.filter(@optional, fn _feature -> chance?(0.6) end)
    kinds = List.duplicate(:send, 12) ++ [:pause | features]

    {steps, _names} =
      Enum.map_reduce(1..@steps, Enum.map(agents, fn {name, _opts} -> name end), fn n, names ->
        step = step(Enum.random(kinds), n, names)
        {step, add_copy(names, step)}
      end)

    %__MODULE__{
      seed: seed,
      max_instances: Enum.random([1, 2, 64]),
      tenant: if(:quota in features, do: "model #{seed}"),
      agents: agents,
      steps: steps
    }
  end

  # Replicas go with neither durability nor kept globals.
  defp agent_options do
    globals = Enum.random([:reset, :keep])

    kind =
      Enum.random([
        [durable: true, globals: globals],
        [durable: true, globals: globals],
        [globals: globals],
        [replicas: [min: Enum.random(0..2), max: 3]]
      ])

    if chance?(0.3), do: [{:fuel_rate, 20_000_000} | kind], else: kind
  end

  defp step(:send, n, names), do: {:send, Enum.random(names), n, action(names)}
  defp step(:pause, _n, _names), do: {:pause, Enum.random([1, 10, 40])}
  defp step(:suspend, _n, names), do: {Enum.random([:suspend, :resume]), Enum.random(names)}
  defp step(:kill, _n, names), do: {:kill, Enum.random(names)}

  defp step(:quota, _n, _names) do
    {:quota,
     Enum.random([[], [max_concurrency: 1], [fuel_rate: 200_000_000], [max_memory: 8_000_000]])}
  end

  defp step(:restart, _n, _names), do: :restart_platform

  defp step(:reload, _n, names) do
    {:reload, Enum.random(names), Enum.random(["second", "third", "bad migrate"])}
  end

  defp step(:canary, _n, names) do
    name = Enum.random(names)

    Enum.random([
      {:canary, name, "good canary"},
      {:canary, name, "bad canary"},
      {:promote, name},
      {:roll_back, name}
    ])
  end

  defp step(:clone, n, names) when length(names) >= @max_agents, do: step(:send, n, names)
  defp step(:clone, n, names), do: {:clone, Enum.random(names), "copy#{n}"}

  defp step(:stop, _n, names) do
    opts = [drain: chance?(0.5), timeout: Enum.random([0, 10, 5_000])]
    name = Enum.random(names)
    Enum.random([{:stop, name, opts}, {:stop_and_start, name, opts}, {:start, name}])
  end

  defp step(:outage, _n, _names) do
    {:outage, Enum.random([:down, :slow, :lose_answers]), Enum.random([5, 30, 100])}
  end

  defp action(names) do
    tool = Enum.random(~w(slow error raise kill))

    Enum.random([
      {:note, nil},
      {:throw, nil},
      {:spin, 50_000},
      {:timer, Enum.random([0, 10, 80])},
      {:forward, Enum.random(names)},
      {:forward, Enum.random(names)},
      {:publish, nil},
      {:tool, "slow"},
      {:tool, tool},
      {:caught_tool, tool}
    ])
  end

  defp add_copy(names, {:clone, _original, copy}), do: names ++ [copy]
  defp add_copy(names, _step), do: names

  defp chance?(probability), do: :rand.uniform() < probability
end

defmodule Mix.Tasks.Caxton.Profile do
  @shortdoc "Measures a file's time, fuel and memory"

  @moduledoc """
  Runs a file many times. It prints how long the file takes to load and to run, and the most fuel
  and memory that a run needed.

      mix caxton.profile mapper.js --input @order.json

  `--runs` is the number of runs, 1,000 by default. No run starts after five seconds.

  #{Mix.Caxton.Local.docs()}
  """

  use Mix.Task

  alias Caxton.Deadline
  alias Caxton.Sandbox.Engine
  alias Mix.Caxton.{CLI, Local}

  @time_limit 5_000

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args) do
    switches = [{:runs, :integer} | Local.switches()]
    CLI.run(__MODULE__, args, switches, {1..1, "FILE [--input JSON]"}, &profile/2)
  end

  defp profile(opts, [path]) do
    count = Keyword.get(opts, :runs, 1_000)
    if count < 1, do: CLI.fail!(:usage, "--runs must be 1 or more")

    # The engine is loaded first, so that it does not count towards the file's load time.
    Engine.ensure!()
    {load_time, run} = :timer.tc(fn -> Local.prepare!(path, opts) end)
    result = summarize(measure_many(run, count), load_time)
    CLI.print(opts, result, table(result))
  end

  defp measure_many(run, count) do
    deadline = Deadline.new(@time_limit)

    1..count
    |> Stream.take_while(&(&1 == 1 or not Deadline.passed?(deadline)))
    |> Enum.map(fn _number -> measure(run) end)
  end

  defp measure(run) do
    case :timer.tc(run) do
      {time, {:ok, _output, usage}} -> %{time: time, fuel: usage.fuel, memory: usage.memory}
      {_time, {:error, error}} -> Local.fail!(error)
    end
  end

  defp summarize(runs, load_time) do
    times = runs |> Enum.map(& &1.time) |> Enum.sort()

    %{
      runs: length(runs),
      load_us: load_time,
      time_us: %{p50: quantile(times, 0.5), p99: quantile(times, 0.99), max: List.last(times)},
      fuel: runs |> Enum.map(& &1.fuel) |> Enum.max(),
      memory: runs |> Enum.map(& &1.memory) |> Enum.max()
    }
  end

  defp quantile(sorted, share), do: Enum.at(sorted, ceil(length(sorted) * share) - 1)

  defp table(%{time_us: time} = result) do
    CLI.table([
      ["load", "#{result.load_us} µs"],
      [
        "time",
        "p50 #{time.p50} µs, p99 #{time.p99} µs, max #{time.max} µs, in #{result.runs} runs"
      ],
      ["fuel", result.fuel],
      ["memory", "#{result.memory} bytes"]
    ])
  end
end

defmodule Mix.Tasks.Caxton.Profile do
  @shortdoc "Measures a file's time, fuel and memory"

  @moduledoc """
  Runs a file many times, and prints how long it takes to load and to run, and the most fuel and memory that a run needs.

      mix caxton.profile mapper.js --input @order.json

  It makes `--runs` runs, 1,000 by default, or as many as begin within five seconds.

  #{Mix.Caxton.Local.docs()}
  """

  use Mix.Task

  alias Caxton.Deadline
  alias Caxton.Sandbox.Engine
  alias Mix.Caxton.{CLI, Local}

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args),
    do:
      CLI.run(
        __MODULE__,
        args,
        [{:runs, :integer} | Local.switches()],
        {1..1, "FILE [--input JSON]"},
        &profile/2
      )

  defp profile(opts, [path]) do
    count = Keyword.get(opts, :runs, 1_000)
    if count < 1, do: CLI.fail!(:usage, "--runs must be 1 or more")
    Engine.ensure!()
    {load, run} = :timer.tc(fn -> Local.prepare!(path, opts) end)
    deadline = Deadline.new(5_000)

    runs =
      for _ <- Stream.take_while(1..count, &(&1 == 1 or not Deadline.passed?(deadline))),
          do: measure(run)

    [times, fuel, memory] = Enum.zip_with(runs, &Enum.sort/1)

    time =
      Map.new([p50: 0.5, p99: 0.99, max: 1], fn {name, share} ->
        {name, Enum.at(times, ceil(length(times) * share) - 1)}
      end)

    result = %{
      runs: length(times),
      load_us: load,
      time_us: time,
      fuel: List.last(fuel),
      memory: List.last(memory)
    }

    CLI.print(
      opts,
      result,
      CLI.table([
        ["load", "#{load} µs"],
        [
          "time",
          "p50 #{time.p50} µs, p99 #{time.p99} µs, max #{time.max} µs, in #{result.runs} runs"
        ],
        ["fuel", result.fuel],
        ["memory", "#{result.memory} bytes"]
      ])
    )
  end

  defp measure(run) do
    case :timer.tc(run) do
      {time, {:ok, _output, usage}} -> [time, usage.fuel, usage.memory]
      {_time, {:error, error}} -> Local.fail!(error)
    end
  end
end

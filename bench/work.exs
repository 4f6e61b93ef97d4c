import Measure

Code.require_file("support/rival.exs", __DIR__)

folder = Path.expand("tmp/bench/work")
File.mkdir_p!(folder)
{names, 0} = System.cmd("node", ["bench/work/prepare.js", folder])
python = System.fetch_env!("CAXTON_BENCH_PYTHON")

ratios =
  for name <- String.split(names) do
    path = Path.join(folder, name)

    {:ok, %{"input" => input, "output" => output}} =
      Caxton.Codec.from_json(File.read!(path <> ".json"))

    module = compile!(File.read!(path <> ".mjs"))

    timers = [
      &times(&1, fn -> {:ok, ^output} = Caxton.run(module, input) end),
      Measure.Rival.start(python, ["bench/work/native.py", path]),
      Measure.Rival.start("node", ["--no-node-snapshot", "bench/work/isolate.js", path])
    ]

    for timer <- timers, do: timer.(20)
    [ours, native, fresh] = alternate(15, for(timer <- timers, do: fn -> median(timer.(10)) end))

    [to_native, to_fresh] =
      for rival <- [native, fresh], do: median(Enum.zip_with(ours, rival, &(&1 / &2)))

    row(
      name,
      "#{number(median(ours))} µs: #{number(to_native)} times native QuickJS " <>
        "(#{number(median(native))}), #{number(to_fresh)} times a fresh isolate (#{number(median(fresh))})"
    )

    {to_native, to_fresh}
  end

{to_native, to_fresh} = Enum.unzip(ratios)
mean = :math.exp(Enum.sum(Enum.map(to_native, &:math.log/1)) / length(ratios))

row(
  "Against native QuickJS: geometric mean, and worst",
  "#{number(mean)} and #{number(Enum.max(to_native))} times its time"
)

row("Jobs ahead of a fresh V8 isolate", "#{Enum.count(to_fresh, &(&1 < 1))} of #{length(ratios)}")

order = order()
node = Measure.Rival.start("node", ["bench/support/node_vm.js", order_json()])
node.(500)
echo = compile!("export default (x) => x")

{:ok, _} =
  Caxton.Agent.start(name: "work-echo", source: "export const onMessage = (msg) => msg.content")

timers = [
  fn -> node.(250) end,
  fn -> times(5_000, fn -> {:ok, ^order} = Caxton.run(echo, order) end) end,
  fn ->
    times(5_000, fn ->
      {:ok, %{content: ^order}} = Caxton.Agent.ask("work-echo", content: order)
    end)
  end
]

[node, run, ask] = alternate(20, for(timer <- timers, do: fn -> median(timer.()) end))

row(
  "An echo: Node's fresh context against run and ask",
  "#{ratio(node, run)} and #{ratio(node, ask)} times the time"
)

# A node has one way to reset memory, so each way is timed in a node of its own.
resets = ~w(scan pagemap compare)
ebin = Application.app_dir(:caxton_ex, "ebin")

nodes =
  for reset <- resets,
      do: Measure.Rival.start("elixir", ["-pa", ebin, "bench/support/reset_echo.exs", reset])

[best | _] = rounds = alternate(20, for(node <- nodes, do: fn -> median(node.(3_000)) end))

for {reset, times} <- Enum.zip(resets, rounds) do
  row(
    "An echo with memory_reset: :#{reset}",
    "#{number(median(times))} µs: #{ratio(times, best)} times the first"
  )
end

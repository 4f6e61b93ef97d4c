import Measure

for file <- ~w(plot rival), do: Code.require_file("support/#{file}.exs", __DIR__)

order = order()
json = order_json()

File.mkdir_p!("tmp/bench")
node = Measure.Rival.start("node", ["bench/support/node_vm.js", json])
java = ["-cp", System.fetch_env!("CAXTON_JADE_CLASSPATH"), "bench/support/RoundTrip.java"]
jade = Measure.Rival.start("java", java ++ [json, "#{free_port()}", "tmp/bench"])

# Both rivals compile their hot code while they run, so they warm up first.
node.(500)
jade.(100_000)

echo = compile!("export default (x) => x")
call = fn -> {:ok, ^order} = Caxton.run(echo, order) end

{:ok, _} =
  Caxton.Agent.start(name: "echo", source: "export const onMessage = (msg) => msg.content")

ask = fn -> {:ok, %{content: ^order}} = Caxton.Agent.ask("echo", content: order) end
{:ok, server} = Agent.start_link(fn -> nil end)

# This does Node's work repeatedly inside one instance of our engine. It repeats it only a few
# times, because a long call runs in slices, whose cost would count against it.
warm =
  compile!("""
  export default (json) => {
    const echo = (count) => { while (count--) JSON.stringify(JSON.parse(json)); return performance.now(); };
    const start = echo(3);
    return (echo(5) - start) * 1000 / 5;
  }
  """)

warm_time = fn ->
  {:ok, microseconds} = Caxton.run(warm, json)
  microseconds
end

work = [
  {"A fresh Node vm context", fn -> node.(250) end},
  {"JADE, a request and its reply", fn -> jade.(5_000) end},
  {"Caxton.Agent.ask", fn -> times(5_000, ask) end},
  {"Caxton.run", fn -> times(5_000, call) end},
  {"A warm instance, with no isolation", fn -> for _ <- 1..1_000, do: warm_time.() end},
  {"GenServer.call",
   fn -> times(5_000, fn -> ^order = Agent.get(server, fn _ -> order end) end) end}
]

{names, timers} = Enum.unzip(work)
rounds = alternate(20, for(timer <- timers, do: fn -> summary(timer.()) end))
results = Enum.zip(names, Enum.map(rounds, &typical/1))
for {name, latency} <- results, do: row(name, latency)

File.write!(
  "tmp/bench/echo.svg",
  Measure.Plot.svg("An echo of 140 bytes, in microseconds: p50 / p99", results)
)

[node, jade, ask, run, warm, _plain] = for latencies <- rounds, do: Enum.map(latencies, & &1.p50)

row(
  "Node against Caxton.run, and against ask",
  "#{ratio(node, run)} and #{ratio(node, ask)} times the time"
)

row("Caxton.run against a warm instance", "#{ratio(run, warm)} times the time")
row("JADE against Caxton.Agent.ask", "#{ratio(jade, ask)} times the time")

tails =
  for {"Caxton" <> _, latency} <- Enum.reverse(results), do: number(latency.p99 / latency.p50)

row("p99 against p50, of run and of ask", Enum.join(tails, " and "))

[one, two] =
  alternate(
    9,
    for(callers <- [1, 2], do: fn -> throughput(callers, 10_000, fn _ -> call.() end) end)
  )

row(
  "Caxton.run, one caller and two",
  "#{number(median(one))}/s and #{number(median(two))}/s: #{ratio(two, one)} times"
)

row(
  "Caxton.compile, a small script not seen before",
  latency(500, fn -> compile!("export default (x) => x + #{System.unique_integer()}") end)
)

import Measure

order = order()
{:ok, json} = Caxton.run(compile!("export default (x) => JSON.stringify(x)"), order)
140 = byte_size(json)

{times, 0} = System.cmd("node", [Path.join(__DIR__, "support/node_vm.js"), json, "5000"])
node = times |> Caxton.Sandbox.Wire.from_json() |> elem(1) |> summary()

echo = compile!("export default (x) => x")
call = fn -> {:ok, ^order} = Caxton.run(echo, order) end
run = latency(100_000, call)

{:ok, _} = Caxton.Agent.start(name: "echo", source: "export const onMessage = (msg) => msg.content")
ask = latency(100_000, fn -> {:ok, %{content: ^order}} = Caxton.Agent.ask("echo", content: order) end)

{:ok, server} = Agent.start_link(fn -> nil end)
plain = latency(100_000, fn -> ^order = Agent.get(server, fn _ -> order end) end)

row("Node vm, fresh context", node)
row("Caxton.run", run)
row("Caxton.Agent.ask", ask)
row("GenServer.call", plain)
row("Caxton.run against Node", "#{number(node.p50 / run.p50)} times as fast")
row("Caxton.Agent.ask against Node", "#{number(node.p50 / ask.p50)} times as fast")

# Alternated, so that a slow spell of the machine falls on both.
rates = for _ <- 1..5, do: for(callers <- [1, 2], do: throughput(callers, 20_000, fn _ -> call.() end))
[one, two] = rates |> Enum.zip_with(& &1) |> Enum.map(&median/1)
row("Caxton.run, one caller and two", "#{number(one)}/s and #{number(two)}/s: #{number(two / one)} times")

row(
  "Caxton.compile, a small script not seen before",
  latency(500, fn -> compile!("export default (x) => x + #{System.unique_integer()}") end)
)

import Measure

Code.require_file("../test/support/wasm.ex", __DIR__)
order = order()

names =
  for language <- Caxton.Toolchains.Starter.languages() do
    path = Caxton.Wasm.build!(Path.expand("tmp/bench/#{language}"), language, "echo")
    {:ok, _} = Caxton.Agent.start(name: language, path: path)
    language
  end

# Alternated, so that a slow spell of the machine falls on all.
rounds =
  for _ <- 1..5, name <- names do
    ask = fn -> {:ok, %{content: ^order}} = Caxton.Agent.ask(name, content: order) end
    {name, latency(if(name in ~w(go python), do: 200, else: 3_000), ask).p50}
  end

p50 = fn name -> median(for {^name, p50} <- rounds, do: p50) end
for name <- names, do: row("Caxton.Agent.ask, #{name}", "p50 #{number(p50.(name))} µs")
row("Rust against JavaScript", "#{number(p50.("javascript") / p50.("rust"))} times as fast")
Enum.each(names, &Caxton.Agent.stop/1)

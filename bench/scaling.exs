import Measure

alias Caxton.{Agent, Codec}

order = order()
echo = compile!("export default (x) => x")
p50 = fn count, fun -> fn -> latency(count, fun).p50 end end
orders = fn bytes -> for n <- 1..div(bytes, 141), do: %{order | "id" => 10_000 + n} end

compare = fn name, rounds, pair ->
  [small, large] = alternate(rounds, pair)

  row(
    name,
    "#{number(median(small))} and #{number(median(large))} µs: #{ratio(large, small)} times"
  )
end

memory = fn [small, large] ->
  row("  the guest's memory", "#{number(small / 1024)} and #{number(large / 1024)} KiB")
end

call = fn mode, module, input, state ->
  fields = [
    mode: mode,
    module: module,
    input: input,
    state: state,
    caps: Caxton.Runtime.caps!(Caxton.Runtime),
    serve: nil
  ]

  {:ok, _, usage} = Caxton.Sandbox.Call.run(struct!(Caxton.Sandbox.Call, fields))
  usage.memory
end

for {shape, make} <- [orders: orders, text: &String.duplicate("x", &1)] do
  inputs = Enum.map([100_000, 1_000_000], make)
  pair = for input <- inputs, do: p50.(20, fn -> {:ok, _} = Caxton.run(echo, input) end)
  compare.("Echoes of 100 KB and 1 MB of #{shape}", 7, pair)
  memory.(Enum.map(inputs, &call.(:json, echo, &1, "")))
end

counter =
  compile!(
    "export const onMessage = (msg, ctx) => ++ctx.state.n; export const onTimer = onMessage"
  )

states = for bytes <- [10_000, 100_000], do: %{n: 0, orders: orders.(bytes)}

pair =
  for {state, index} <- Enum.with_index(states) do
    {:ok, _} = Agent.start(name: "state-#{index}", module: counter, state: state)
    p50.(100, fn -> {:ok, %{performative: :inform}} = Agent.ask("state-#{index}", content: 1) end)
  end

compare.("Asks that change a state of 10 KB and of 100 KB", 7, pair)

timer = Codec.encode!(%{name: :timer, argument: "t"})
memory.(Enum.map(states, &call.(:turn, counter, timer, Codec.encode!(&1))))

{source, 0} =
  System.cmd("npx", ~w(esbuild bench/support/bundle.js --bundle --format=esm --minify))

hot = p50.(3_000, fn -> {:ok, ^order} = Caxton.run(echo, order) end)
bundle = compile!(source)
bundled = p50.(3_000, fn -> {:ok, ^order} = Caxton.run(bundle, order) end)

compare.("A small echo, and one in a bundle of #{number(byte_size(source) / 1000)} KB", 9, [
  hot,
  bundled
])

programs =
  List.to_tuple(
    for n <- 1..1_000, do: compile!("const n = #{n}; export default (x) => n ? x : null")
  )

place = :atomics.new(1, [])

in_turn = fn ->
  {:ok, ^order} = Caxton.run(elem(programs, rem(:atomics.add_get(place, 1, 1), 1_000)), order)
end

compare.("One program, and 1,000 in turn", 9, [hot, p50.(3_000, in_turn)])

# Each of a hundred messages goes round a ring of a hundred agents.
relay =
  compile!("""
  export const onMessage = ({content: {hops, order}}, ctx) =>
    ctx.send(hops ? ctx.env.next : "finish", {performative: "inform", content: {hops: hops - 1, order}})
  """)

:ok = Agent.register("finish")

for n <- 0..99 do
  next = "ring-#{rem(n + 1, 100)}"
  {:ok, _} = Agent.start(name: "ring-#{n}", module: relay, env: [next: next])
end

ring = fn cores ->
  online = :erlang.system_flag(:schedulers_online, cores)

  took =
    time(fn ->
      for n <- 0..99 do
        :ok = Agent.send("ring-#{n}", performative: :inform, content: %{hops: 199, order: order})
      end

      repeat(100, fn -> receive do: ({:caxton, %{content: %{"hops" => -1}}} -> :ok) end)
    end)

  :erlang.system_flag(:schedulers_online, online)
  20_000 / took * 1.0e6
end

[one, two] = alternate(9, [fn -> ring.(1) end, fn -> ring.(2) end])

row(
  "100 agents in a ring, on one core and on two",
  "#{number(median(one))} and #{number(median(two))} turns/s: #{ratio(two, one)} times"
)

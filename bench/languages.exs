import Measure

Code.require_file("../test/support/wasm.ex", __DIR__)
order = order()

names =
  for language <- Caxton.Toolchains.Starter.languages() do
    path = Caxton.Wasm.build!(Path.expand("tmp/bench/#{language}"), language, "echo")
    {:ok, _} = Caxton.Agent.start(name: language, path: path)
    language
  end

# Builds the part of an ask that depends on the language: a fresh instance, and the handler in it.
# No public function runs that part alone, so this reads the agent's state.
build_call = fn name ->
  {:ok, %{pid: pid}} = Caxton.Agent.info(name)
  {:running, %{agent: agent}} = :sys.get_state(pid)
  token = Caxton.Platform.Delivery.Asks.token("ask", name)
  message = %Caxton.Message{content: order, receiver: name, reply_with: token}
  message = Caxton.Platform.Delivery.Router.stamp(message, agent.spec.entry)
  {:ok, wire} = Caxton.Message.Guest.encode(message, 1_000)

  %Caxton.Sandbox.Call{
    mode: :turn,
    module: agent.program.module,
    input: wire,
    state: agent.committed.state,
    context: agent.spec.context,
    caps: agent.spec.caps,
    serve: fn _request, _host_call -> {:ok, nil} end
  }
end

work =
  Enum.flat_map(names, fn name ->
    call = build_call.(name)
    count = if name in ~w(go python), do: 200, else: 3_000
    turn = fn -> {:ok, _, _} = Caxton.Sandbox.Call.run(call) end
    ask = fn -> {:ok, %{content: ^order}} = Caxton.Agent.ask(name, content: order) end
    [fn -> latency(count, turn).p50 end, fn -> latency(count, ask).p50 end]
  end)

p50 = Map.new(Enum.zip(names, Enum.chunk_every(alternate(9, work), 2)))

for name <- names do
  [turn, ask] = p50[name]
  row(name, "turn #{number(median(turn))} µs   ask #{number(median(ask))} µs")
end

[turn, ask] = Enum.zip_with(p50["javascript"], p50["rust"], &ratio/2)
row("Rust against JavaScript", "turn #{turn} times as fast   ask #{ask} times")
Enum.each(names, &Caxton.Agent.stop/1)

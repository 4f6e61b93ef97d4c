import Measure

alias Caxton.{Agent, Message, Protocol}

order = order()
parent = self()

next_message = fn ->
  receive do
    {:caxton, message} -> message
  end
end

spawn_link(fn ->
  :ok = Agent.register("pong")
  send(parent, :ready)

  next_message
  |> Stream.repeatedly()
  |> Enum.each(fn message -> Agent.send(Message.reply(message, :inform, message.content)) end)
end)

receive do
  :ready -> :ok = Agent.register("ping")
end

there_and_back = fn ->
  :ok = Agent.send("pong", content: order)
  next_message.()
end

trip = latency(100_000, there_and_back)

row("Between two Elixir agents: half a round trip", %{
  p50: trip.p50 / 2,
  p99: trip.p99 / 2,
  rate: trip.rate * 2
})

bidder =
  compile!(
    "export const onMessage = (msg) => msg.performative === 'cfp' ? Math.random() : 'done'"
  )

for n <- 1..1_000, do: {:ok, _} = Agent.start(name: "bidder-#{n}", module: bidder)

[few, many] =
  for count <- [100, 1_000] do
    bidders = for n <- 1..count, do: "bidder-#{n}"

    net = fn ->
      {:ok, %{results: [_]}} =
        Protocol.contract_net(bidders, order, choose: &Enum.min_by(&1, fn bid -> bid.content end))
    end

    latency(div(20_000, count), net).p50 / 1000
  end

row(
  "Contract net, 100 bidders and 1,000",
  "#{number(few)} ms and #{number(many)} ms: #{number(many / few)} times"
)

{:ok, platform} = Caxton.Platform.start_link(name: :idle)

memory = fn ->
  # Idle processes hibernate after a second.
  Process.sleep(3_000)
  :erlang.garbage_collect()
  :erlang.memory(:total)
end

before = memory.()
source = "export const onMessage = (msg, ctx) => ctx.state.n = (ctx.state.n ?? 0) + 1"

starting =
  time(fn ->
    Enum.each(1..100_000, fn n ->
      {:ok, _} = Agent.start(name: "idle-#{n}", source: source, platform: :idle)
    end)
  end)

row(
  "100,000 idle agents",
  "#{number((memory.() - before) / 100_000)} bytes each, started in #{number(starting / 1.0e6)} s"
)

row("  and stopped in", "#{number(time(fn -> Supervisor.stop(platform) end) / 1.0e6)} s")

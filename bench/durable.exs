import Measure

alias Caxton.Agent

folder = Path.join(System.get_env("CAXTON_BENCH_DIR", "tmp"), "bench-#{System.pid()}")
File.mkdir_p!(folder)

{:ok, file} = :file.open(Path.join(folder, "sync"), [:write, :raw])

row(
  "The disk: append 4 KiB and fsync",
  latency(1_000, fn -> :ok = :file.write(file, <<0::4096*8>>) && :file.sync(file) end)
)

{:ok, platform} =
  Caxton.Platform.start_link(
    name: :durable,
    store: {Caxton.Stores.SQLite, path: Path.join(folder, "agents.db")}
  )

counter = compile!("export const onMessage = (msg, ctx) => ctx.state.n = (ctx.state.n ?? 0) + 1")

for n <- 1..100,
    do: {:ok, _} = Agent.start(name: "#{n}", module: counter, platform: :durable, durable: true)

order = order()
ask = &({:ok, %{performative: :inform}} = Agent.ask({:durable, "#{&1}"}, content: order))
row("Durable ask, one caller", latency(1_000, fn -> ask.(1) end))

row(
  "Durable asks, 100 agents with a caller each",
  "#{number(median(for _ <- 1..3, do: throughput(100, 50, ask)))} turns/s"
)

# Several in flight for each agent, whose inbox then stores them in one write.
turns = fn -> Enum.sum(for n <- 1..100, do: elem(Agent.info({:durable, "#{n}"}), 1).turns) end

tell =
  &(:ok = Agent.send({:durable, "#{rem(&1, 100) + 1}"}, performative: :inform, content: order))

sends =
  for _ <- 1..3 do
    goal = turns.() + 20_000

    20_000 /
      time(fn ->
        throughput(1_000, 20, tell) && Enum.find(Stream.repeatedly(turns), &(&1 >= goal))
      end) * 1.0e6
  end

row("Durable sends, 100 agents with ten senders each", "#{number(median(sends))} turns/s")

Supervisor.stop(platform)
File.rm_rf!(folder)

import Measure

alias Caxton.Agent
alias Caxton.Durable.{Keys, Records}
alias Caxton.Store.Binaries

count = 1_000_000

folder =
  Path.join(System.get_env("CAXTON_BENCH_DIR", System.tmp_dir!()), "caxton-sleep-#{System.pid()}")

File.mkdir_p!(folder)
cart = compile!("export const onMessage = (msg, ctx) => ctx.state.n = (ctx.state.n ?? 0) + 1")

boot = fn file, idle ->
  children = [
    {Caxton.Platform, name: :sleep, store: {Caxton.Stores.SQLite, path: "#{folder}/#{file}"}},
    {Agent.Kind, name: "cart", module: cart, idle: idle, platform: :sleep}
  ]

  {:ok, app} = Supervisor.start_link(children, strategy: :rest_for_one)
  app
end

ask = fn name ->
  {:ok, %{performative: :inform}} = Agent.ask({:sleep, name}, [], timeout: 60_000)
end

all_asleep = fn -> wait_until("all to sleep", fn -> Agent.list(platform: :sleep) == [] end) end

memory = fn ->
  Enum.each(Process.list(), &:erlang.garbage_collect/1)
  :erlang.memory(:total)
end

try do
  # The million are copies of what one agent has stored, each under a name and an id of its own.
  app = boot.("full.db", 1)
  ask.("cart/0")
  all_asleep.()
  keys = &[Keys.journal(&1), Keys.owner(&1), Keys.kind_agent(&1)]
  {:ok, [head, owner, listed]} = Records.read_all(:sleep, keys.("cart/0"))
  others = [Records.pack(owner.value), Records.pack(listed.value)]

  for ids <- Stream.chunk_every(1..(count - 1), 333) do
    items =
      Enum.flat_map(ids, fn id ->
        head = Records.pack(%{head.value | "stream" => Caxton.Native.uuid()})
        Enum.zip(keys.("cart/#{id}"), [head | others])
      end)

    :ok = Binaries.put(:sleep, items)
  end

  Supervisor.stop(app)
  bytes = Enum.sum(for path <- Path.wildcard("#{folder}/full.db*"), do: File.stat!(path).size)
  row("Store for each of #{number(count)} agents", "#{number(bytes / count)} bytes")

  boots =
    for _ <- 1..15 do
      for file <- ["empty.db", "full.db"] do
        {microseconds, app} = :timer.tc(fn -> boot.(file, 60_000) end)
        Process.sleep(50)
        used = memory.()
        Supervisor.stop(app)
        [microseconds, used]
      end
    end

  [[empty_times, empty_memory], [times, used]] =
    Enum.zip_with(boots, &Enum.zip_with(&1, fn one -> one end))

  row("Boot", "#{number(median(times))} µs, #{ratio(times, empty_times)} times an empty store's")
  row("The BEAM's memory after it", "#{ratio(used, empty_memory)} times an empty store's")

  app = boot.("full.db", 60_000)
  {:ok, _pid} = Agent.start(name: "awake", module: cart, durable: true, platform: :sleep)
  sleepers = Enum.take_random(1..(count - 1), 2_000)

  [wakes, asks] =
    sleepers
    |> Enum.chunk_every(100)
    |> Enum.map(fn ids ->
      [
        median(for id <- ids, do: time(fn -> ask.("cart/#{id}") end)),
        median(for _ <- ids, do: time(fn -> ask.("awake") end))
      ]
    end)
    |> Enum.zip_with(& &1)

  row("A durable ask", "#{number(median(asks))} µs")
  row("An ask that wakes its agent", "#{number(median(wakes))} µs, #{ratio(wakes, asks)} times")
  :ok = Agent.stop({:sleep, "awake"})
  Supervisor.stop(app)

  app = boot.("full.db", 200)

  {microseconds, samples} =
    :timer.tc(fn ->
      for ids <- Enum.chunk_every(1..100_000, 20_000) do
        ids
        |> Task.async_stream(&ask.("cart/#{&1}"), max_concurrency: 32, timeout: :infinity)
        |> Stream.run()

        number(memory.() / 1_048_576)
      end
    end)

  row("Wakes a second, over 100,000 names", number(100_000 / microseconds * 1_000_000))
  row("The BEAM's MiB after each 20,000", Enum.join(samples, ", "))
  Supervisor.stop(app)
after
  File.rm_rf!(folder)
end

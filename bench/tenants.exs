import Measure
import Measure.TenantLoads

order = order()
echo = compile!("export default (x) => x")

## Memory. This comes first, while the node has touched little that it could use again.

mib = 1024 * 1024

# A runtime that starts has the node read its bound again.
set_bound = fn bytes ->
  if bytes do
    Application.put_env(:caxton_ex, :max_total_memory, bytes)
  else
    Application.delete_env(:caxton_ex, :max_total_memory)
  end

  {:ok, runtime} = Caxton.Runtime.start_link(name: :bound)
  GenServer.stop(runtime)
end

set_bound.(512 * mib)
resident_at_first = resident()

hogs = [
  {"50 waiting calls of 55 MB", fn -> [large_calls("calls", 50)] end},
  {"20 agents that keep 55 MB of globals", fn -> [kept_globals("globals", 20)] end},
  {"publishes of 7 MB to 250 agents", fn -> [large_publishes("publishes", 250)] end},
  {"4,096 waiting turns", fn -> [waiting_turns("turns", 4_096)] end},
  {"all of those, with loops and self-messaging",
   fn ->
     [
       large_publishes("publishes", 250),
       self_messaging("messages", 100),
       waiting_turns("turns", 4_096),
       kept_globals("globals", 20),
       large_calls("calls", 50),
       endless_loops("loops", 400)
     ]
   end}
]

IO.puts("With max_total_memory at 512 MiB, the most by which the node grew:")

for {name, start} <- hogs do
  {growth, answered} =
    with_peak_resident(fn ->
      beside(start.(), fn ->
        Enum.count(1..50, fn _ ->
          Process.sleep(100)
          match?({:ok, _}, Caxton.run(echo, order, tenant: "quiet", timeout: 1_000))
        end)
      end)
    end)

  grown = number((growth - resident_at_first) / mib)
  row("  #{name}", "#{grown} MiB; another tenant got #{answered} of 50 echoes")
end

set_bound.(nil)

## Latency

work = compile!("export default (n) => { let sum = 0; while (n--) sum += n % 7; return sum }")
job_of = fn size -> time(fn -> {:ok, _} = Caxton.run(work, size, tenant: "quiet") end) end
# The loads above are still being cleared away at first.
Process.sleep(2_000)
size = round(1_000_000 * 100_000 / median(for _ <- 1..5, do: job_of.(1_000_000)))
jobs = fn count -> for _ <- 1..count, do: job_of.(size) end

spaced_echoes = fn ->
  for _ <- 1..1_000 do
    Process.sleep(1)
    time(fn -> {:ok, _} = Caxton.run(echo, order, tenant: "quiet") end)
  end
end

for {name, start} <- [
      {"400 endless loops", fn -> endless_loops("busy", 400) end},
      {"100 self-messaging agents", fn -> self_messaging("busy", 100) end},
      {"4,096 waiting turns", fn -> waiting_turns("busy", 4_096) end}
    ] do
  alone_before = jobs.(10)

  {times, echoes, sleeps} =
    beside([start.()], fn ->
      {jobs.(15), summary(spaced_echoes.()), latency(1_000, fn -> Process.sleep(1) end)}
    end)

  alone = median(alone_before ++ jobs.(10))

  row(
    "Beside #{name}: a job of #{number(alone / 1000)} ms",
    "#{number(median(times) / alone)} times as long"
  )

  row("  an echo every millisecond", echoes)
  row("  the app's Process.sleep(1)", sleeps)
end

## Shares

:ok = Caxton.Tenant.put("heavy", weight: 3)
cpu_times = fn -> for name <- ["light", "heavy"], do: Caxton.Tenant.usage(name).cpu_time end

for {name, light, heavy} <- [
      {"endless loops", &endless_loops(&1, 100), &endless_loops(&1, 10)},
      {"echoes", &echoes(&1, 100), &echoes(&1, 10)},
      {"loops against self-messaging", &endless_loops(&1, 100), &self_messaging(&1, 100)},
      {"self-messaging against loops", &self_messaging(&1, 100), &endless_loops(&1, 10)}
    ] do
  beside([light.("light"), heavy.("heavy")], fn ->
    before = cpu_times.()
    Process.sleep(3_000)
    [light, heavy] = Enum.zip_with(cpu_times.(), before, &-/2)
    row("CPU time of weight 3 to weight 1: #{name}", number(heavy / light))
  end)
end

## The cost of a tenant

many = List.to_tuple(for n <- 1..10_000, do: "tenant #{n}")
same = Tuple.duplicate("tenant 1", 10_000)
nobody = Tuple.duplicate(nil, 10_000)

echo_as = fn tenants ->
  fn ->
    call = fn -> Caxton.run(echo, order, tenant: elem(tenants, :rand.uniform(10_000) - 1)) end
    latency(10_000, call).p50
  end
end

[of_none, of_one, of_many] = alternate(9, Enum.map([nobody, same, many], echo_as))
row("An echo of one tenant, to one with no tenant", ratio(of_one, of_none))
row("An echo among 10,000 tenants, to that of one", ratio(of_many, of_one))

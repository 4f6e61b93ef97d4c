import Measure

order = order()
echo = compile!("export default (x) => x")
call = fn -> {:ok, _} = Caxton.run(echo, order) end

spin = compile!("export default () => { for (;;); }")

endless = fn ->
  time(fn ->
    {:error, %{kind: :timeout}} = Caxton.run(spin, nil, timeout: 6_000, fuel: :infinity)
  end)
end

loops = for _ <- 1..200, do: Task.async(endless)
Process.sleep(1_000)
row("Among 200 endless loops: quick calls, back to back", latency(20_000, call))

spaced_times =
  for _ <- 1..500 do
    Process.sleep(1)
    time(call)
  end

row("  a quick call every millisecond", summary(spaced_times))
row("  Process.sleep(1)", latency(300, fn -> Process.sleep(1) end))
row("  File.read!", latency(300, fn -> File.read!(__ENV__.file) end))

row(
  "  the latest loop ended past its deadline by",
  "#{number(Enum.max(Task.await_many(loops, :infinity)) / 1000 - 6_000)} ms"
)

# The operating system's own pauses count too, so each kind of work runs alone.
large = for n <- 1..100_000, do: %{"n" => n, "text" => String.duplicate("x", 50)}

run = fn source, input ->
  fn ->
    Caxton.run(compile!("export default async (input) => { #{source} }"), input, timeout: 300)
  end
end

# The sources are made beforehand, since copying one takes milliseconds.
{:ok, sources} =
  Agent.start_link(fn ->
    for n <- 1..5, do: String.duplicate("globalThis.n = [1, #{n}];", 300_000)
  end)

work = [
  {"an endless loop", run.("for (;;);", nil)},
  {"filling memory", run.("for (const all = []; ; ) all.push(new Uint8Array(3e7).fill(1))", nil)},
  {"endless recursion", run.("(function f() { f() })()", nil)},
  {"7 MB in and out", fn -> {:ok, _} = Caxton.run(echo, large) end},
  {"logs and random bytes",
   run.("for (;;) console.debug(crypto.getRandomValues(new Uint8Array(65536)))", nil)},
  {"compiling 6 MB", fn -> compile!(Agent.get_and_update(sources, &List.pop_at(&1, 0))) end}
]

next_report = fn ->
  receive do
    {:monitor, pid, :long_schedule, info} -> {pid, info}
  after
    50 -> :none
  end
end

for {name, fun} <- work do
  :erlang.system_monitor(self(), long_schedule: 1)
  %{pid: worker} = task = Task.async(fn -> repeat(5, fun) end)
  Task.await(task, :infinity)
  :erlang.system_monitor(:undefined)

  reports = next_report |> Stream.repeatedly() |> Enum.take_while(&(&1 != :none))
  title = "Schedules of 1 ms or more, 5 times #{name}"

  case for({^worker, info} <- reports, do: info[:timeout]) do
    [] -> row(title, "none")
    held -> row(title, "#{length(held)}, the longest #{Enum.max(held)} ms")
  end
end

nap = compile!("export default () => new Promise((done) => setTimeout(done, 1000))")
napping = time(fn -> throughput(2_000, 1, fn _ -> {:ok, nil} = Caxton.run(nap, nil) end) end)
row("2,000 calls that each wait a second", "#{number(napping / 1000)} ms in all")

throughput(2, 50_000, fn _ -> call.() end)
row("Before a million calls", footprint())
throughput(2, 500_000, fn _ -> call.() end)
row("After them", footprint())

boot = """
{:ok, _} = Application.ensure_all_started(:caxton_ex)
{microseconds, {:ok, _}} = :timer.tc(&Caxton.Runtime.start_link/0)
IO.write(microseconds)
"""

cache = Path.join(System.tmp_dir!(), "caxton-bench-#{System.pid()}")

boot_milliseconds = fn ->
  args = ["-pa", Application.app_dir(:caxton_ex, "ebin"), "-e", boot]
  {microseconds, 0} = System.cmd("elixir", args, env: [{"CAXTON_CACHE_DIR", cache}])
  String.to_integer(microseconds) / 1000
end

[first | later] = for _ <- 1..6, do: boot_milliseconds.()
File.rm_rf!(cache)

row(
  "Starting a runtime: first boot, and later ones",
  "#{number(first)} ms and #{number(median(later))} ms"
)

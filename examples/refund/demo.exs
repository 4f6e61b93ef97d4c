# A refund that calls a flaky tool, waits for approval, and survives a restart.
#
#     mix run examples/refund/demo.exs

alias Caxton.Agent

folder = Path.join(System.tmp_dir!(), "caxton-refund-#{System.pid()}")
File.mkdir_p!(folder)
attempts = :counters.new(1, [])

hold = fn %{"cents" => cents} ->
  :counters.add(attempts, 1, 1)
  attempt = :counters.get(attempts, 1)
  IO.puts("Holding #{cents} cents, attempt #{attempt}")
  if attempt < 3, do: {:error, "the payment service is busy"}, else: "hold-1"
end

pay = fn %{"hold" => hold} -> IO.puts("Paying out #{hold}") end

children = [
  Caxton.Runtime,
  {Caxton.Platform,
   store: {Caxton.Stores.SQLite, path: Path.join(folder, "agents.db")},
   tools: [hold: hold, pay: pay]},
  {Agent.Kind,
   name: "order", path: Path.join(__DIR__, "refund.js"), tools: [:hold, :pay], idle: 200}
]

{:ok, app} = Supervisor.start_link(children, strategy: :rest_for_one)
:ok = Agent.register("support")
{:ok, %{content: task}} = Agent.ask("order/17", content: %{cents: 250})

Stream.interval(20)
|> Stream.take(1_000)
|> Enum.find(fn _tick ->
  match?({:ok, %{status: :asleep, tasks: [%{status: :waiting}]}}, Agent.info("order/17")) and
    :counters.get(attempts, 1) == 3
end)

IO.puts("The order sleeps until someone approves. Restarting the app.")
Supervisor.stop(app)
{:ok, app} = Supervisor.start_link(children, strategy: :rest_for_one)

:ok = Agent.signal("order/17", task, "approval", %{by: "the support desk"})
{:ok, %{content: outcome}} = Agent.receive([sender: "order/17"], 20_000)
IO.puts("Refunded #{outcome}")

Supervisor.stop(app)
File.rm_rf!(folder)

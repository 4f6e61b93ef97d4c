import Measure

alias Caxton.{HTTP, Loopback}

Code.require_file("../test/support/loopback.ex", __DIR__)

json = order_json()

origin =
  Loopback.serve!(fn request ->
    Process.sleep(String.to_integer(request.query["wait"]))
    {200, [{"content-type", "application/json"}], json}
  end)

opts = [fetch: [allow: [origin], allow_private: ["127.0.0.1"]], timeout: 60_000]

fetcher =
  compile!("""
  export default async ({ url, count }) => {
    while (count--) await (await fetch(url)).text();
  };
  """)

# The server takes no time, or about as long as a near one does.
for wait <- [0, 1] do
  url = "#{origin}/?wait=#{wait}"
  uri = URI.parse(url)
  request = fn -> {:ok, %{body: ^json}} = HTTP.request(:get, uri, [], nil, %{timeout: 5_000}) end
  run = fn count -> {:ok, nil} = Caxton.run(fetcher, %{url: url, count: count}, opts) end

  rounds =
    for _ <- 1..30,
        do:
          Enum.map(
            [fn -> repeat(50, request) end, fn -> run.(50) end, fn -> run.(1) end],
            &time/1
          )

  [alone, many, one] = Enum.zip_with(rounds, & &1)
  each = Enum.map(alone, &(&1 / 50))

  row("A request by the client alone, with a wait of #{wait} ms", "#{number(median(each))} µs")
  row("  each of 50 fetches in a call, against that", "#{ratio(many, alone)} times")
  row("  a whole call with one fetch, against that", "#{ratio(one, each)} times")
end

echo = compile!("export default (input) => input")
echoes = fn -> latency(5_000, fn -> {:ok, 1} = Caxton.run(echo, 1) end) end
row("An echo on an idle node", echoes.())

slow = %{url: "#{origin}/?wait=8000", count: 1}
guests = for _ <- 1..1_000, do: Task.async(fn -> Caxton.run(fetcher, slow, opts) end)
Process.sleep(4_000)

:erlang.system_flag(:scheduler_wall_time, true)
before = :scheduler.sample_all()
Process.sleep(1_000)
[{:total, busy, _percent} | _each] = :scheduler.utilization(before)
row("Schedulers in use while 1,000 guests wait", "#{number(100 * busy)}%")
row("An echo meanwhile", echoes.())
[{:ok, nil}] = guests |> Task.await_many(60_000) |> Enum.uniq()

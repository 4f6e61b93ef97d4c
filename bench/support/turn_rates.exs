defmodule Measure.TurnRates do
  @moduledoc false
  # Durable turns a second, of Caxton on SQLite and Postgres, and of Durable Objects on workerd.
  #
  # Each side gets the same order, adds one to a stored count, and replies with the count once the
  # write has been synced. The askers are processes of this node, and all share the same cores.
  #
  #   * Caxton's time includes encoding the order, a fresh instance for the turn, and the commit.
  #     It includes no network, since an app calls Caxton in its own node. On Postgres it also
  #     includes the tests' pool of connections, and their round trips on loopback.
  #   * workerd's time includes HTTP on an open loopback connection, the worker that
  #     picks the object, parsing the order in a warm isolate, and the commit. It does not include
  #     encoding the order. A row shows what the client and HTTP cost without an object.

  import Measure

  alias Caxton.{Agent, Platform}
  alias Measure.Workerd

  @agents 100
  @ask_rounds 9
  @round_milliseconds 1_000
  @send_rounds 3
  @senders 1_000
  @sends_each 20

  @counter "export const onMessage = (msg, ctx) => ctx.state.n = (ctx.state.n ?? 0) + 1"

  @spec report(Caxton.Store.spec(), Caxton.Store.spec(), :inet.port_number()) :: :ok
  def report(sqlite, postgres, workerd_port) do
    platforms = [
      {Platform, name: :on_sqlite, store: sqlite},
      {Platform, name: :on_postgres, store: postgres}
    ]

    {:ok, supervisor} = Supervisor.start_link(platforms, strategy: :one_for_one)

    try do
      start_counters(:on_sqlite)
      start_counters(:on_postgres)
      report_asks("One agent, one asker", 1, workerd_port, "1")
      report_asks("#{@agents} agents, an asker each", @agents, workerd_port, "2.5")
      report_sends()
      report_http(workerd_port)
    after
      Supervisor.stop(supervisor)
    end
  end

  defp start_counters(platform) do
    counter = compile!(@counter)

    for n <- 1..@agents do
      {:ok, _} = Agent.start(name: "#{n}", module: counter, platform: platform, durable: true)
    end
  end

  defp report_asks(title, agents, workerd_port, target) do
    names = Enum.map(1..agents, &Integer.to_string/1)

    sides = [
      fn -> caxton_ask_rate(:on_sqlite, names) end,
      fn -> caxton_ask_rate(:on_postgres, names) end,
      fn -> workerd_ask_rate(workerd_port, names) end
    ]

    # A first round warms each side up, and makes workerd create its objects.
    alternate(1, sides)
    [sqlite, postgres, workerd] = alternate(@ask_rounds, sides)

    IO.puts(title)
    rate_row("  Caxton on SQLite", sqlite)
    rate_row("  Caxton on Postgres", postgres)
    rate_row("  Durable Objects on #{Workerd.version()}", workerd)
    row("  SQLite against workerd", "#{ratio(sqlite, workerd)} times (target: #{target} or more)")
  end

  defp caxton_ask_rate(platform, names) do
    order = order()

    rate(names, @round_milliseconds, fn name ->
      {:ok, %{performative: :inform}} =
        Agent.ask({platform, name}, [content: order], timeout: 60_000)
    end)
  end

  defp workerd_ask_rate(port, names) do
    connections = Enum.map(names, &Workerd.connect(port, &1, order_json()))
    asks_a_second = rate(connections, @round_milliseconds, &Workerd.ask/1)
    Enum.each(connections, &Workerd.close/1)
    asks_a_second
  end

  defp report_http(port) do
    connection = Workerd.connect(port, "", order_json())
    row("HTTP to workerd, with no object", latency(2_000, fn -> Workerd.ask(connection) end))
    Workerd.close(connection)
  end

  # Durable Objects have no send that returns once the message is stored, so workerd has no row.
  defp report_sends do
    sides = [fn -> send_rate(:on_sqlite) end, fn -> send_rate(:on_postgres) end]
    [sqlite, postgres] = alternate(@send_rounds, sides)

    IO.puts("#{@agents} agents, #{div(@senders, @agents)} senders each")
    rate_row("  Caxton on SQLite", sqlite)
    rate_row("  Caxton on Postgres", postgres)
  end

  # The time runs until the last message has had its turn.
  defp send_rate(platform) do
    order = order()
    sends = @senders * @sends_each
    goal = total_turns(platform) + sends

    microseconds =
      time(fn ->
        throughput(@senders, @sends_each, fn sender ->
          receiver = {platform, "#{rem(sender, @agents) + 1}"}
          :ok = Agent.send(receiver, performative: :inform, content: order)
        end)

        wait_until("every message has had its turn", fn -> total_turns(platform) >= goal end)
      end)

    sends / microseconds * 1.0e6
  end

  defp total_turns(platform) do
    Enum.reduce(1..@agents, 0, fn n, total ->
      {:ok, %{turns: turns}} = Agent.info({platform, "#{n}"})
      total + turns
    end)
  end

  defp rate_row(name, rates), do: row(name, "#{number(median(rates))} turns/s")
end

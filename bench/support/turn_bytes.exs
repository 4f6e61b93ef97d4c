defmodule Measure.TurnBytes do
  @moduledoc false
  # The bytes that one turn of a durable agent writes, after three different histories. Each
  # history has a platform and a database of its own, and its agent has the same name and program.

  import Measure

  alias Caxton.{Agent, Platform}

  @senders 10_000
  @outbox 9_000

  @platform :turn_bytes
  @hub {@platform, "hub"}
  # The count starts high so that it keeps its number of digits, and the state its size.
  @first_count 1_000_000

  @hub_source """
  export function onMessage({ content }, ctx) {
    for (let i = 0; i < (content.copies ?? 0); i++)
      ctx.send("stopped", { performative: "inform", content: content.order });
    return ++ctx.state.n;
  }
  """

  @sender_source """
  export const init = (ctx) => ctx.send("hub", { performative: "inform", content: {} });
  """

  @spec report(Path.t()) :: :ok
  def report(folder) do
    IO.puts("The bytes that one turn writes")
    history_row("  a fresh agent", Path.join(folder, "fresh.db"), fn -> :ok end)

    history_row(
      "  after #{number(@senders)} durable senders",
      Path.join(folder, "senders.db"),
      &receive_from_senders/0
    )

    history_row(
      "  with #{number(@outbox)} messages in its outbox",
      Path.join(folder, "outbox.db"),
      &fill_outbox/0
    )
  end

  defp history_row(name, path, history) do
    written = :counters.new(1, [])
    store = {Measure.CountingStore, path: path, written: written}
    {:ok, platform} = Platform.start_link(name: @platform, store: store)

    try do
      start("hub", source: @hub_source, state: %{n: @first_count})
      history.()
      # The median leaves out a turn that coincides with a write of the platform's own.
      bytes = median(for _ <- 1..3, do: bytes_of_turn(written))
      row(name, "#{number(bytes)} bytes")
    after
      Supervisor.stop(platform)
    end
  end

  defp bytes_of_turn(written) do
    Process.sleep(1_000)
    before = :counters.get(written, 1)
    ask_hub(order())
    # What the turn writes just after its reply counts too.
    Process.sleep(100)
    :counters.get(written, 1) - before
  end

  defp receive_from_senders do
    sender = compile!(@sender_source)

    send_once = fn n ->
      start("sender-#{n}", module: sender)
      :ok = Agent.stop({@platform, "sender-#{n}"}, erase: true, timeout: 60_000)
    end

    1..@senders
    |> Task.async_stream(send_once, max_concurrency: 32, timeout: :infinity)
    |> Stream.run()

    wait_until("the hub has counted every sender's message", fn ->
      {:ok, %{state: state}} = Agent.info(@hub)
      state["n"] == @first_count + @senders
    end)
  end

  defp fill_outbox do
    start("stopped", source: @hub_source)
    :ok = Agent.stop({@platform, "stopped"})
    # The messages come from ten turns, so that each turn stays within its limits.
    repeat(10, fn -> ask_hub(%{copies: div(@outbox, 10), order: order()}) end)
  end

  defp start(name, opts) do
    {:ok, _} = Agent.start([name: name, platform: @platform, durable: true] ++ opts)
  end

  defp ask_hub(content) do
    {:ok, %{performative: :inform}} = Agent.ask(@hub, [content: content], timeout: 60_000)
  end
end

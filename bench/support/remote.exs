defmodule Measure.Remote do
  @moduledoc false
  # Runs on one node of two.

  import Measure

  @behaviour GenServer

  @doc """
  Returns the p50 of four calls timed in runs, of the same four timed in turn, and of a migration.

  The calls are a bare remote call, a local ask, a remote ask, and a remote call that asks there.
  """
  @spec run(node()) :: {[float()], [float()], float()}
  def run(other) do
    order = order()
    echo = "export const onMessage = (msg) => msg.content"
    {:ok, server} = :erpc.call(other, GenServer, :start, [__MODULE__, nil])
    {:ok, _} = Caxton.Agent.start(name: "near", source: echo)
    {:ok, _} = :erpc.call(other, Caxton.Agent, :start, [[name: "far", source: echo]])

    asks =
      for name <- ~w(near far),
          do: fn -> {:ok, %{content: ^order}} = Caxton.Agent.ask(name, content: order) end

    [bare, relayed] =
      for request <- [order, {:ask, order}],
          do: fn -> ^order = GenServer.call(server, request) end

    calls = [bare | asks] ++ [relayed]

    # In runs, each call keeps the CPU's caches to itself. In turn, each finds them cold.
    runs = for call <- calls, do: fn -> latency(3_000, call).p50 end
    in_runs = Enum.map(alternate(7, runs), &median/1)
    in_turn = Enum.map(alternate(10_000, for(call <- calls, do: fn -> time(call) end)), &median/1)

    there_and_back =
      latency(200, fn ->
        for node <- [other, node()], do: :ok = Caxton.Agent.migrate("near", node)
      end)

    {in_runs, in_turn, there_and_back.p50 / 2}
  end

  @impl true
  def init(nil), do: {:ok, nil}

  @impl true
  def handle_call({:ask, content}, _from, nil) do
    {:ok, reply} = Caxton.Agent.ask("far", content: content)
    {:reply, reply.content, nil}
  end

  def handle_call(request, _from, nil), do: {:reply, request, nil}
end

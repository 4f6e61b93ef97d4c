defmodule Measure.Remote do
  @moduledoc false
  # Runs on one node of two.

  import Measure

  @behaviour GenServer

  @doc "The p50 of a bare remote call, a local ask, a remote ask and a call that asks there, timed in two ways; and of a move."
  @spec run(node()) :: {[float()], [float()], float()}
  def run(other) do
    {order, echo} = {order(), "export const onMessage = (msg) => msg.content"}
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

    # In runs, each keeps the CPU's caches to itself. In turn, each finds them as a call after a wait does.
    in_runs =
      Enum.map(
        alternate(7, for(call <- calls, do: fn -> latency(3_000, call).p50 end)),
        &median/1
      )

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
  def handle_call({:ask, content}, _from, nil),
    do: {:reply, elem(Caxton.Agent.ask("far", content: content), 1).content, nil}

  def handle_call(request, _from, nil), do: {:reply, request, nil}
end

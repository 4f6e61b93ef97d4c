defmodule Caxton.ClusterCase do
  @moduledoc false

  use ExUnit.CaseTemplate

  import Caxton.Case, only: [eventually: 1, eventually: 2]
  import Caxton.Nodes

  using do
    quote do
      import Caxton.{Case, ClusterCase, Nodes}
      alias Caxton.{Agent, DeliveryError, Directory, MigrationError, Nodes, Platform}
      @moduletag timeout: 180_000
    end
  end

  @doc "Connected nodes, each with a runtime, a platform and `children`."
  def cluster!(count, platform \\ [], children \\ [], prepare \\ & &1) do
    peers = 1..count |> Enum.map(fn _ -> Task.async(&start/0) end) |> Task.await_many(60_000)
    on_exit(fn -> Enum.each(peers, &stop/1) end)
    connect(peers)
    Enum.each(peers, prepare)

    for peer <- peers,
        do:
          call(peer, Caxton.Nodes, :supervise, [
            [Caxton.Runtime, {Caxton.Platform, platform} | children]
          ])

    peers
  end

  @doc "Wrong cookies keep the sides from connecting again."
  def partition(side, others) do
    cookies(side, others, :one, :other)
    for one <- side, other <- others, do: call(one, Node, :disconnect, [other.node])
  end

  def heal(side, others) do
    cookies(side, others, :test, :test)

    eventually(fn ->
      Enum.all?(for one <- side, other <- others, do: call(one, Node, :connect, [other.node]))
    end)
  end

  defp cookies(side, others, ours, theirs) do
    for one <- side, other <- others do
      call(one, Node, :set_cookie, [other.node, ours])
      call(other, Node, :set_cookie, [one.node, theirs])
    end
  end

  def start!(peer, source, opts \\ []) do
    opts = Keyword.put_new(opts, :name, Caxton.Case.unique())
    assert {:ok, _pid} = call(peer, Caxton.Agent, :start, [[source: source] ++ opts])
    opts[:name]
  end

  def ask!(peer, to, content \\ nil), do: call(peer, Caxton.Case, :content!, [to, content])

  def info!(peer, name),
    do: with({:ok, info} <- call(peer, Caxton.Agent, :info, [name]), do: info)

  def recorded!(peer, pid), do: call(peer, Caxton.Nodes, :recorded, [pid])

  def status!(peer, status),
    do: eventually(fn -> call(peer, Caxton.Platform, :health, []).status == status end)

  @doc "Waits until each load has made some more calls."
  def under_way(loads, more \\ 20) do
    for {peer, pid} <- loads, from = call(peer, Caxton.Nodes, :progress, [pid]) do
      eventually(fn -> call(peer, Caxton.Nodes, :progress, [pid]) > from + more end, 6_000)
    end
  end

  def results!({peer, pid}), do: call(peer, Caxton.Nodes, :results, [pid])
end

defmodule Caxton.Cluster.FIPATest do
  use Caxton.ClusterCase

  alias Caxton.FIPA.Transport

  test "a hidden agent gets its reply, whichever node's transport that comes to" do
    [a, b] = cluster!(2)
    [front, back, far] = for _ <- 1..3, do: free_port()
    url = &"http://127.0.0.1:#{&1}/acc"

    platform = platform!()

    start_supervised!(
      {Transport, platform: platform, name: "far", port: far, peers: [near: url.(front)]}
    )

    agent!("export const onMessage = (msg) => msg.content",
      name: "echo",
      platform: platform,
      exported: true
    )

    for {peer, port} <- [{a, front}, {b, back}] do
      call(peer, Nodes, :supervise, [
        [{Transport, name: "near", port: port, address: url.(front), peers: [far: url.(far)]}]
      ])

      for asker <- [a, b], do: assert(ask!(asker, "echo@far", "hello") == "hello")
    end
  end
end

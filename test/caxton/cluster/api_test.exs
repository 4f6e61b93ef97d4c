defmodule Caxton.Cluster.APITest do
  use Caxton.ClusterCase

  import Caxton.WebClient

  test "an agent can move to a node that has only just connected" do
    [[a], [b]] = [cluster!(1), cluster!(1)]
    {name, other} = {start!(a, "export const onMessage = () => 1"), b.node}
    assert on(a, do: Node.connect(other) && Agent.migrate(name, other)) == :ok
    assert info!(a, name).node == other
  end

  test "one node's API reaches the agents and the history of another, and moves an agent" do
    keys = [[key: "admin", role: :admin], [key: "red", role: :operator, tenant: "red"]]
    [a, b] = cluster!(2, [history: true], [{Caxton.API, keys: keys, listen: [port: 0]}])
    api = %{url: on(a, do: Caxton.API.url())}

    name =
      start!(
        b,
        "export const onMessage = (msg) => { console.log('got', msg.content); return 10n / BigInt(msg.content) }"
      )

    assert {200, %{"content" => 5}} =
             http(api, "admin", :post, "messages/ask", %{
               to: name,
               content: 2,
               conversation_id: "c"
             })

    assert {200, %{"performative" => "failure"}} =
             http(api, "admin", :post, "messages/ask", %{to: name, content: 0})

    assert {200, %{"messages" => [%{"content" => 2}, %{"content" => 5}]}} =
             http(api, "admin", :get, "conversations/c")

    assert {200, %{"failures" => [%{"message" => %{"content" => 0}}]}} =
             http(api, "admin", :get, "agents/#{name}/failures")

    for path <- ["agents/#{name}", "conversations/c"],
        do: assert({404, _} = http(api, "red", :get, path))

    assert {200, _} =
             http(api, "admin", :put, "agents/#{name}", %{
               source: "export const onMessage = () => 0"
             })

    assert {200, _} = http(api, "admin", :post, "agents/#{name}/migrate", %{node: "#{a.node}"})
    assert info!(b, name).node == a.node

    assert {200, %{"logs" => [%{"text" => "got 2"} | _]}} =
             http(api, "admin", :get, "agents/#{name}/logs")
  end
end

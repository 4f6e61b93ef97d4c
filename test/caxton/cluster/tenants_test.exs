defmodule Caxton.Cluster.TenantsTest do
  use Caxton.ClusterCase

  alias Caxton.Tenant

  @moduletag :tmp_dir

  @keeper """
  let kept;
  export function onMessage({content}, ctx) {
    if (content === "keep") return (kept = new Uint8Array(5e6).fill(1)).length;
    return ctx.store.store(content, "x".repeat(100_000)).then(() => "done", (error) => error.code);
  }
  """

  setup %{tmp_dir: folder} do
    %{peers: cluster!(2, store: {Caxton.Stores.SQLite, path: "#{folder}/db"})}
  end

  defp usage(peer), do: call(peer, Tenant, :usage, ["t"])

  test "the store's quota counts what other nodes have written", %{peers: [a, b] = peers} do
    for peer <- peers, do: :ok = call(peer, Tenant, :put, ["t", [max_store_bytes: 250_000]])
    [on_a, on_b] = for peer <- peers, do: start!(peer, @keeper, tenant: "t")
    for key <- ~w(one two), do: assert(ask!(a, on_a, key) == "done")
    assert ask!(b, on_b, "three") == "quota_exceeded"

    assert call(b, Tenant, :erase, ["t"]) == :ok
    assert %{store_bytes: 0, agents: 0} = usage(b)
    assert usage(a).agents == 0
  end

  test "an agent that moves takes its count and its memory along", %{peers: [a, b]} do
    name = start!(a, @keeper, tenant: "t", globals: :keep)
    ask!(a, name, "keep")
    :ok = call(a, Agent, :migrate, [name, b.node])
    eventually(fn -> match?(%{agents: 0, memory: 0}, usage(a)) end)
    assert %{agents: 1, memory: memory} = usage(b)
    assert memory > 5_000_000
  end
end

defmodule Caxton.Carts do
  @moduledoc false
  # Checks the agents of the kind `cart`, which run test/fixtures/counting_cart.js.

  import Caxton.Case
  import ExUnit.Assertions
  import ExUnit.Callbacks

  alias Caxton.Agent

  @doc "Gives four carts a message, restarts the platform on this store, and checks the carts."
  def assert_sleep_works(store) do
    platform = platform!(store: store)
    code = "test/fixtures/counting_cart.js"

    :ok =
      Agent.Kind.deploy(name: "cart", path: code, idle: 10, max_agents: 30, platform: platform)

    accepted = for id <- 0..3, do: "#{id}"

    for id <- accepted,
        do: :ok = Agent.send({platform, "cart/#{id}"}, [content: id], timeout: 60_000)

    stop_supervised!(platform)
    start_supervised!({Caxton.Platform, name: platform, store: store})
    assert_each_once(accepted, &with({:ok, info} <- Agent.info({platform, &1}), do: info), 4)
    assert Agent.Kind.erase({platform, "cart"}) == :ok
    assert Agent.Kind.list({platform, "cart"}) == {:ok, {[], nil}}
  end

  # Nothing here wakes an agent, so what a dead node has left must be found from the store.
  def assert_each_once(accepted, info, count \\ 30) do
    settled = fn ->
      infos = for id <- 0..(count - 1), do: info.("cart/#{id}")
      Enum.all?(infos, &match?(%{status: :asleep, timers: [], tasks: []}, &1)) && infos
    end

    infos = eventually(settled, 3_000)

    [messages, timers, tasks] =
      for what <- ~w(messages timers tasks),
          do: Enum.reduce(infos, %{}, &Map.merge(&2, &1.state[what]))

    assert accepted -- Map.keys(messages) == []
    assert Enum.uniq(Map.values(messages)) == [1]
    assert {timers, tasks} == {messages, messages}
  end
end

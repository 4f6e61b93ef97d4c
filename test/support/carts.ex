defmodule Caxton.Carts do
  @moduledoc false
  # Checks the agents `cart/0` to `cart/29`, which run test/fixtures/counting_cart.js.

  import Caxton.Case
  import ExUnit.Assertions

  # Nothing here wakes an agent, so what a dead node has left must be found from the store.
  def assert_each_once(accepted, info) do
    settled = fn ->
      infos = for id <- 0..29, do: info.("cart/#{id}")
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

defmodule Caxton.Protocols.ContractNetTest do
  use ExUnit.Case, async: true

  alias Caxton.Message
  alias Caxton.Protocols.ContractNet

  # Returns the last state, and the actions of the last event.
  defp play(events) do
    Enum.reduce(events, {ContractNet.new(1_000), []}, fn event, {net, _actions} ->
      ContractNet.handle(net, event)
    end)
  end

  defp bid(sender, bytes \\ 0),
    do: %Message{performative: :propose, sender: sender, content: String.duplicate("x", bytes)}

  test "a second bid, or a stranger's, is rejected and does not count" do
    for intruder <- ["a", "stranger"] do
      {net, actions} =
        play([{:call, ["a", "b"], nil}, {:reply, bid("a")}, {:reply, bid(intruder)}])

      assert {net.phase, actions} == {:bidding, [{:reject, bid(intruder), "late"}]}
    end
  end

  test "the bid of a bidder that has died is withdrawn" do
    {_net, actions} =
      play([
        {:call, ["a", "b"], nil},
        {:reply, bid("a")},
        {:lost, "a", :noproc},
        {:reply, bid("b")}
      ])

    assert actions == [{:choose, [bid("b")], 1}]
  end

  test "large bids share what is spare, and leave the others their part" do
    bids = [large, too_large, small] = [bid("a", 900), bid("b", 900), bid("c", 250)]
    events = [{:call, ~w(a b c), nil} | Enum.map(bids, &{:reply, &1})]
    assert {_net, [{:reject, ^too_large, "too_large"}]} = play(Enum.drop(events, -1))

    assert {%{declined: %{"b" => :invalid_message}}, [{:choose, [^large, ^small], 1}]} =
             play(events)
  end

  test "a result that is too large is a failure" do
    result = %{bid("a", 2_000) | performative: :inform}

    {_net, actions} =
      play([{:call, ["a"], nil}, {:reply, bid("a")}, {:award, ["a"]}, {:reply, result}])

    assert [{:done, %{results: [%{performative: :failure, content: %{"message" => why}}]}}] =
             actions

    assert why =~ "too large"
  end

  test "choosing nobody rejects everybody, and ends it" do
    {_net, actions} = play([{:call, ["a"], nil}, {:reply, bid("a")}, {:award, []}])

    assert [{:reject, %{sender: "a"}, "not_chosen"}, {:accept, []}, {:done, %{accepted: []}}] =
             actions
  end

  test "a winner that never reports is a failure at the deadline" do
    {_net, actions} = play([{:call, ["a"], nil}, {:reply, bid("a")}, {:award, ["a"]}, :deadline])

    assert [{:done, %{results: [%{performative: :failure, content: %{"error" => "timeout"}}]}}] =
             actions
  end
end

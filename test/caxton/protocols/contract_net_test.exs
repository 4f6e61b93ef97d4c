defmodule Caxton.Protocols.ContractNetTest do
  use ExUnit.Case, async: true

  alias Caxton.Message
  alias Caxton.Protocols.ContractNet

  defp play(events),
    do: Enum.reduce(events, {ContractNet.new(), []}, fn event, {net, _} -> ContractNet.handle(net, event) end)

  defp bid(sender), do: %Message{performative: :propose, sender: sender}

  test "a second bid, or a stranger's, is rejected and does not count" do
    for intruder <- ["a", "stranger"] do
      {net, actions} = play([{:call, ["a", "b"], nil}, {:reply, bid("a")}, {:reply, bid(intruder)}])
      assert {net.phase, actions} == {:bidding, [{:reject, bid(intruder), "late"}]}
    end
  end

  test "the bid of a bidder that has died is withdrawn" do
    {_net, actions} = play([{:call, ["a", "b"], nil}, {:reply, bid("a")}, {:lost, "a", :noproc}, {:reply, bid("b")}])
    assert actions == [{:choose, [bid("b")], 1}]
  end

  test "choosing nobody rejects everybody, and ends it" do
    {_net, actions} = play([{:call, ["a"], nil}, {:reply, bid("a")}, {:award, []}])
    assert [{:reject, %{sender: "a"}, "not_chosen"}, {:accept, []}, {:done, %{accepted: []}}] = actions
  end

  test "a winner that never reports is a failure at the deadline" do
    {_net, actions} = play([{:call, ["a"], nil}, {:reply, bid("a")}, {:award, ["a"]}, :deadline])
    assert [{:done, %{results: [%{performative: :failure, content: %{"error" => "timeout"}}]}}] = actions
  end
end

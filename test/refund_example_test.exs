defmodule Caxton.RefundExampleTest do
  use Caxton.Case, async: true

  test "the refund holds three times, pays once, and outlasts a restart" do
    output = other_node(~s|Code.require_file("examples/refund/demo.exs")|)
    assert output =~ ~r/attempt 3\n.*Restarting the app.\nPaying out hold-1\nRefunded 250 cents/s
    refute output =~ "attempt 4"
  end
end

defmodule Caxton.Sandbox.HostCallsTest do
  # Not async, since it fills a count of the whole node.
  use Caxton.Case

  @leave "for (let n = 0; n < 64; n++) ctx.tools.call('t')"

  test "while the node has too many open host calls, a call waits for those that it did not await" do
    test = self()
    hold = fn _args -> send(test, {:held, self()}) && receive(do: (:go -> :ok)) end
    waiting = "await Promise.all(Array.from({length: 64}, () => ctx.tools.call('t')))"

    calls =
      for _ <- 1..129, do: Task.async(fn -> body(waiting, tools: [t: hold], timeout: 120_000) end)

    held = for _ <- 1..(129 * 64), do: elem(assert_receive({:held, _tool}), 1)

    done = :counters.new(1, [])
    slow = fn _args -> Process.sleep(20) && :counters.add(done, 1, 1) end
    assert body(@leave, tools: [t: slow]) == {:ok, nil}
    assert :counters.get(done, 1) == 64

    Enum.each(held, &send(&1, :go))
    Task.await_many(calls, 60_000)
    assert body(@leave, tools: [t: hold]) == {:ok, nil}
    left = for _ <- 1..64, do: elem(assert_receive({:held, _tool}), 1)
    assert Enum.all?(left, &Process.alive?/1)
    Enum.each(left, &send(&1, :go))
  end
end

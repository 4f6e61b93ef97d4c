defmodule Caxton.RuntimeTest do
  use Caxton.Case, async: true

  @wait "export default (_, ctx) => ctx.tools.call('hold')"

  defp runtime!(opts),
    do: tap(unique_atom("runtime"), &start_supervised!({Caxton.Runtime, [name: &1] ++ opts}))

  defp hold(runtime) do
    tools = [hold: held_tool()]

    task =
      Task.async(fn -> js(@wait, nil, runtime: runtime, tools: tools, timeout: :infinity) end)

    assert_receive {:held, tool, _}
    {task, tool}
  end

  test "a runtime's defaults cap its calls, and a call's own options replace them" do
    runtime = runtime!(default_fuel: 100_000)
    loop = "export default () => { for (let i = 0; i < 1e4; i++); return 1 }"
    assert {:error, %{kind: :fuel_exhausted}} = js(loop, nil, runtime: runtime)
    assert js(loop, nil, runtime: runtime, fuel: :infinity) == {:ok, 1}
    assert js(loop) == {:ok, 1}
  end

  test "calls do not pass through its process" do
    runtime = runtime!([])
    :sys.suspend(runtime)
    assert js("export default () => 1", nil, runtime: runtime) == {:ok, 1}
  end

  test "past max_instances a caller waits its turn, and then is overloaded" do
    runtime = runtime!(max_instances: 1)
    {holder, tool} = hold(runtime)

    assert {:error, %{kind: :overloaded}} =
             js("export default () => 1", nil, runtime: runtime, timeout: 30)

    waiter = Task.async(fn -> js("export default () => 2", nil, runtime: runtime) end)
    send(tool, 1)
    assert Task.await_many([holder, waiter]) == [ok: 1, ok: 2]
    refute_received _
  end

  test "killing a caller frees its place, and ends its tools" do
    runtime = runtime!(max_instances: 1)
    {holder, tool} = hold(runtime)
    monitor = Process.monitor(tool)

    [killed, waiter] =
      for _ <- 1..2, do: Task.async(fn -> js("export default () => 2", nil, runtime: runtime) end)

    Task.shutdown(killed, :brutal_kill)
    Task.shutdown(holder, :brutal_kill)

    assert Task.await(waiter) == {:ok, 2}
    assert_receive {:DOWN, ^monitor, _, _, :killed}
  end

  test "2,000 calls can be suspended at once" do
    {:ok, module} = Caxton.compile(@wait)
    tools = [hold: held_tool()]

    tasks =
      for _ <- 1..2_000,
          do: Task.async(fn -> Caxton.run(module, nil, tools: tools, timeout: :infinity) end)

    held = for _ <- tasks, do: elem(assert_receive({:held, _tool, _args}, 30_000), 1)
    Enum.each(held, &send(&1, "done"))
    assert tasks |> Task.await_many(30_000) |> Enum.uniq() == [ok: "done"]
  end
end

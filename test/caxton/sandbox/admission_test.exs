defmodule Caxton.Sandbox.AdmissionTest do
  use Caxton.Case, async: true

  import ExUnit.CaptureLog

  alias Caxton.Sandbox.{Call, Caps}

  defp must_run(module, input) do
    %Call{mode: :json, module: module, input: input, caps: %Caps{}, serve: nil, patience: :all}
  end

  test "a call that must run loads a missing program once" do
    mark = unique("mark")
    source = "console.info('#{mark}'); export default (text) => text.length"
    {:ok, other} = Caxton.compile("export default () => 0")
    {:ok, {^source, id}} = Caxton.Native.read_source(source)
    # An input this large never starts on the caller's scheduler, so each call goes the long way.
    call = must_run(%{other | id: id, source: source}, String.duplicate("x", 100_000))

    log =
      capture_log(fn -> for _ <- 1..3, do: assert({:ok, 100_000, _usage} = Call.run(call)) end)

    assert length(String.split(log, mark)) == 2
  end

  test "a large guest, which takes its instance in a later slice, waits for the node's pool" do
    code = ~S"""
    alias Caxton.Sandbox.{Call, Caps}
    Application.put_env(:caxton_ex, :pool_size, 2)
    {:ok, _} = Caxton.Runtime.start_link()
    {:ok, large} = Caxton.compile("const a = new Uint8Array(8e6).fill(1); export default () => a[0]")
    {:ok, waiting} = Caxton.compile("export default (_, ctx) => ctx.tools.call('hold')")
    test = self()
    hold = fn _ -> send(test, {:held, self()}); receive do: (:go -> 1) end

    tools =
      for _ <- 1..2 do
        spawn(fn -> Caxton.run(waiting, nil, tools: [hold: hold], timeout: :infinity) end)
        receive do: ({:held, tool} -> tool)
      end

    {:error, %{kind: :overloaded}} = Caxton.run(large, nil, timeout: 50)
    call = %Call{mode: :json, module: large, input: nil, caps: %Caps{}, serve: nil, patience: :all}
    task = Task.async(fn -> Call.run(call) end)
    nil = Task.yield(task, 300)
    Enum.each(tools, &send(&1, :go))
    {:ok, value, _usage} = Task.await(task)
    IO.puts("ran with #{value}")
    """

    assert other_node(code) =~ "ran with 1"
  end
end

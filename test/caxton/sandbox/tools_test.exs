defmodule Caxton.Sandbox.ToolsTest do
  use Caxton.Case, async: true

  import ExUnit.CaptureLog

  @attempt "try { return await ctx.tools.call('t', input) } catch (error) { return error.message }"

  test "a tool gets the arguments, and its result is the promise's" do
    assert body(@attempt, input: %{n: 2}, tools: [t: &%{double: &1["n"] * 2}]) ==
             {:ok, %{"double" => 4}}

    assert body(@attempt, tools: [t: fn nil -> {:ok, String.duplicate("x", 500_000)} end]) ==
             {:ok, String.duplicate("x", 500_000)}
  end

  test "a tool that fails in any way rejects, and the caller is untouched" do
    Process.flag(:trap_exit, true)

    for {tool, reason} <- [
          {fn _ -> {:error, :not_found} end, "not_found"},
          {fn _ -> raise "boom" end, "boom"},
          {fn _ -> throw(:ball) end, "ball"},
          {fn _ -> exit(:gone) end, "gone"},
          {fn _ -> Process.exit(self(), :kill) end, "killed"},
          {fn _ -> {:error, <<255>>} end, "255"},
          {fn _ -> %{a: self()} end, "result.a is a pid"}
        ] do
      assert {:ok, message} = body(@attempt, tools: [t: tool])
      assert message =~ reason
    end

    refute_received _
  end

  test "a crash gives the guest only its name, and goes whole to the log" do
    data = unique("private")
    row = Map.new(id: 7, password: data)

    linked_exit = fn _ ->
      spawn_link(fn -> exit({:broken, row}) end)
      Process.sleep(:infinity)
    end

    for {tool, told} <- [
          {fn _ -> %{id: 0} = row end, "the tool t failed: MatchError"},
          {fn _ -> Map.fetch!(row, :name) end, "the tool t failed: KeyError"},
          {fn _ -> Date.from_iso8601(row) end, "the tool t failed: FunctionClauseError"},
          {fn _ -> Date.from_iso8601!(data) end, "the tool t failed: ArgumentError"},
          {fn _ -> throw(row) end, "the tool t failed: (throw)"},
          {fn _ -> GenServer.call(:no_such_server, row) end, "the tool t failed: (exit) :noproc"},
          {linked_exit, "the host call exited: (exit) :broken"}
        ] do
      log = capture_log(fn -> assert body(@attempt, tools: [t: tool]) == {:ok, told} end)
      assert log =~ ~r/the tool "?t"? crashed: .*#{data}/
    end
  end

  test "a crash's log line has its stack, and no part of a secret that is too long to print" do
    secret = String.duplicate(unique("secret"), 1_000)
    tools = [key: fn _ -> {:secret, secret} end, t: fn args -> %{id: 0} = args end]
    code = "await ctx.tools.call('t', await ctx.tools.call('key'))"

    log = capture_log(fn -> assert {:error, _} = body(code, tools: tools) end)
    assert log =~ ~r/MatchError.*\[secret\].*tools_test\.exs:\d+/
    refute log =~ binary_part(secret, 0, 30)
  end

  test "a result that cannot cross is named by its path and type, and is logged" do
    name = unique("tool")
    tools = [{name, fn _ -> %{user: {"private", 1}} end}]
    code = "return ctx.tools.call(input).catch((error) => error.message)"

    {{:ok, message}, log} = with_log(fn -> body(code, input: name, tools: tools) end)
    assert message =~ "result.user is a tuple"
    refute message =~ "private"
    assert log =~ ~s(the tool "#{name}" gave a result that a guest cannot take)
  end

  test "a failure that the guest does not catch fails the call, at the guest's line" do
    assert {:error, %{kind: :js_error, message: message, stack: stack}} =
             body("\n\nawait ctx.tools.call('nope')")

    assert message =~ ~s(not granted the tool "nope")
    assert stack =~ "main.js:3"
  end

  test "a tool that hangs is killed at the call's timeout" do
    assert {:error, %{kind: :timeout}} = body(@attempt, tools: [t: held_tool()], timeout: 2_000)
    assert_received {:held, tool, nil}
    monitor = Process.monitor(tool)
    assert_receive {:DOWN, ^monitor, _, _, _}
  end

  test "calls run side by side, 64 at a time" do
    tools = [t: held_tool()]
    code = "return Promise.all(Array.from({length: 65}, (_, n) => ctx.tools.call('t', n)))"
    task = Task.async(fn -> body(code, tools: tools) end)
    held = for n <- 0..63, do: assert_receive({:held, _tool, ^n})
    refute_receive {:held, _, 64}, 50

    for {:held, tool, n} <- Enum.reverse(held), do: send(tool, n)
    assert_receive {:held, tool, 64}
    send(tool, 64)
    assert Task.await(task) == {:ok, Enum.to_list(0..64)}
  end

  test "a call that nobody awaits is still made" do
    test = self()

    assert body("for (let n = 0; n < 100; n++) ctx.tools.call('t', n); return 1",
             tools: [t: &send(test, &1)]
           ) ==
             {:ok, 1}

    for n <- 0..99, do: assert_receive(^n)
  end

  test "what a guest asks for at once is bounded" do
    tools = [t: fn _ -> Process.sleep(:infinity) end]

    assert {:error, %{kind: :output_too_large}} =
             body("for (;;) ctx.tools.call('t')", tools: tools, timeout: 60_000)

    assert {:error, %{kind: :output_too_large}} =
             body("for (;;) ctx.tools.call('t', 'x'.repeat(1e6))", tools: tools)
  end
end

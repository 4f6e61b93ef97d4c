defmodule Caxton.Sandbox.StoreCallsTest do
  # The test plays the store: it is told of each request, and decides when that request ends.
  use Caxton.Case, async: true

  import ExUnit.CaptureLog

  alias Caxton.Sandbox.{Call, Caps}

  @three_writes "for (const n of [1, 2, 3]) ctx.store.store('k', n);"

  # Starts a turn in a task, whose result is that of the call.
  defp turn(code, fields \\ []) do
    test = self()
    {timeout, fields} = Keyword.pop(fields, :timeout, 30_000)
    {:ok, module} = Caxton.compile("export async function init(ctx) { #{code} }")

    serve = fn request, job ->
      send(test, {:request, request, self(), job})

      receive do
        :done -> {:ok, nil}
        {:run, fun} -> fun.()
      end
    end

    call = %Call{
      mode: :turn,
      module: module,
      input: Caxton.Codec.encode!(%{name: :init}),
      state: Caxton.Codec.empty_map(),
      context: Caxton.Codec.encode!(%{name: "a", env: %{}}),
      caps: %Caps{timeout: timeout},
      serve: serve
    }

    Task.async(fn -> Call.run(struct!(call, fields)) end)
  end

  defp next_write(value) do
    assert_receive {:request, ["store", "store", "k", ^value, _opts], worker, _job}
    worker
  end

  defp finish_in_order(task, values) do
    for value <- values do
      worker = next_write(value)
      refute_received {:request, _request, _worker, _job}
      assert Task.yield(task, 10) == nil
      send(worker, :done)
    end

    Task.await(task)
  end

  test "writes that nobody awaits run in order before the call returns" do
    assert {:ok, _value, _usage} = finish_in_order(turn(@three_writes), 1..3)
  end

  test "they also run when the guest throws" do
    task = turn("#{@three_writes} throw new Error('no')")
    assert {:error, %{kind: :js_error}, _usage} = finish_in_order(task, 1..3)
  end

  test "they all run after a throw, although they are more than are served at once" do
    task = turn("for (let n = 1; n <= 70; n++) ctx.store.store('k', n); throw new Error('no')")
    for value <- 1..70, do: send(next_write(value), :done)
    assert {:error, %{kind: :js_error}, _usage} = Task.await(task)
  end

  test "a tool or an ask that was requested just before a throw does not start" do
    task =
      turn("""
      ctx.tools.call('store');
      ctx.ask('other', {content: 1});
      ctx.store.store('k', 1);
      throw new Error('no')
      """)

    assert {:error, %{message: "Error: no"}, _usage} = finish_in_order(task, [1])
    refute_received {:request, _request, _worker, _job}
  end

  test "at the timeout, the write in flight is waited for, and the rest are dropped and reported" do
    for ending <- ["", "await ctx.store.retrieve('k')"] do
      name = unique()

      log =
        capture_log(fn ->
          task = turn(@three_writes <> ending, timeout: 300, metadata: [caxton_agent: name])
          worker = next_write(1)
          assert Task.yield(task, 400) == nil
          send(worker, :done)
          assert {:error, %{kind: :timeout}, _usage} = Task.await(task)
        end)

      assert log =~ ~s("#{name}": the call ran out of time, so at least 2 of its store writes)
      refute_received {:request, _request, _worker, _job}
    end
  end

  test "a write that hangs is killed before the call returns" do
    task = turn("ctx.store.store('k', 1)", timeout: 300)
    worker = next_write(1)

    assert {:error, %{kind: :timeout, message: message}, _usage} = Task.await(task, 30_000)
    assert message =~ "1 of its store writes did not finish"
    refute Process.alive?(worker)
  end

  test "no write begins after the driver has been killed" do
    task = turn(@three_writes)
    assert_receive {:request, _request, worker, job}
    monitor = Process.monitor(job.keeper)
    Task.shutdown(task, :brutal_kill)
    send(worker, :done)

    assert_receive {:DOWN, ^monitor, :process, _keeper, :normal}
    refute_received {:request, _request, _worker, _job}
  end

  test "a tool that nobody awaits does not hold the call up, and goes on after it" do
    task = turn("ctx.store.store('k', 1); ctx.tools.call('t')")
    assert {:ok, _value, _usage} = finish_in_order(task, [1])

    assert_receive {:request, ["tool", "t", nil | _undefined], worker, _job}
    assert Process.alive?(worker)
    send(worker, :done)
  end

  test "a host call knows its call's owner, its driver and the driver's callers" do
    test = self()

    for owner <- [nil, test] do
      task = turn("await ctx.store.retrieve('k')", owner: owner)
      assert_receive {:request, _request, worker, job}
      assert job.driver == task.pid
      assert job.owner == (owner || task.pid)

      send(worker, {:run, fn -> {:ok, inspect(send(test, Process.get(:"$callers")))} end})
      assert {:ok, _value, _usage} = Task.await(task)
      assert_received callers when is_list(callers)
      assert callers == [task.pid, test]
    end
  end

  test "a host call that exits gives the guest only the name of its reason" do
    task = turn("await ctx.store.retrieve('k')")
    assert_receive {:request, _request, worker, _job}
    send(worker, {:run, fn -> exit({:broken, "private"}) end})

    assert {:error, %{message: message}, _usage} = Task.await(task)
    assert message =~ "the host call exited: (exit) :broken"
    refute message =~ "private"
  end
end

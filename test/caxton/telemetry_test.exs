defmodule Caxton.TelemetryTest do
  use Caxton.Case

  import ExUnit.CaptureLog

  alias Caxton.Telemetry

  @trace "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"

  test "compile, run and tool spans have their measurements and errors" do
    listen(:spans)
    assert {:ok, 2} = body("return ctx.tools.call('two')", tools: [two: fn _ -> 2 end])

    assert_received {:event, [:caxton, :compile, :stop], %{duration: _},
                     %{format: :javascript, error: nil}}

    assert_received {:event, [:caxton, :run, :start], %{system_time: _},
                     %{telemetry_span_context: context}}

    assert_received {:event, [:caxton, :run, :stop], %{fuel: fuel, memory: memory},
                     %{telemetry_span_context: ^context}}

    assert fuel > 0 and memory > 1_000_000
    assert_received {:event, [:caxton, :tool, :stop], _, %{tool: "two", error: nil}}

    assert {:error, _} = body("await ctx.tools.call('bad')", tools: [bad: fn _ -> raise "no" end])
    assert_received {:event, [:caxton, :tool, :stop], _, %{tool: "bad", error: :tool_error}}
    assert_received {:event, [:caxton, :run, :stop], _, %{error: %RuntimeError{kind: :js_error}}}
  end

  test "a run that raises ends its span with an exception" do
    {:ok, module} = Caxton.compile("export default () => 1")
    listen(:spans)
    catch_error(Caxton.run(%{module | id: "damaged"}, nil))

    assert_received {:event, [:caxton, :run, :start], _, %{telemetry_span_context: context}}

    assert_received {:event, [:caxton, :run, :exception], %{duration: _},
                     %{telemetry_span_context: ^context, kind: :error, stacktrace: [_ | _]}}

    refute_received {:event, [:caxton, :run, :stop], _, _}
  end

  test "any span that throws ends with an exception, which the logger writes by its name" do
    :ok = Telemetry.attach_logger()
    on_exit(&Telemetry.detach_logger/0)
    listen(:spans)
    reason = {:broken, "private"}

    log =
      capture_log(fn ->
        assert catch_throw(Telemetry.span(:compile, %{}, fn -> throw(reason) end)) == reason
      end)

    assert_received {:event, [:caxton, :compile, :exception], _, %{kind: :throw, reason: ^reason}}
    assert log =~ ~s|[warning] Caxton: compile.exception reason="(throw) :broken" duration=|
    refute log =~ "private"
    assert Telemetry.exception(nil, :exit, :killed, []) == :ok
  end

  test "the spans of a tool that is killed end with exceptions, from the inside out" do
    store = unique_atom("store")

    start_supervised!(
      {Caxton.Store, name: store, store: {Caxton.Stores.Redis, command: held_tool()}}
    )

    tools = [read: fn _ -> Caxton.Store.retrieve(store, "k") end]
    listen(:spans)

    caller = Task.async(fn -> body("await ctx.tools.call('read')", tools: tools) end)
    assert_receive {:held, _tool, _command}
    Task.shutdown(caller, :brutal_kill)

    assert_receive {:event, [:caxton, first, :exception], _, %{kind: :exit, reason: :killed}}
    assert_receive {:event, [:caxton, second, :exception], _, %{kind: :exit, reason: :killed}}
    assert [first, second] == [:store, :tool]
  end

  test "a turn's span has its time in the queue, and every event is in the catalogue" do
    listen(:spans) && listen()

    name =
      agent!(
        "export const onMessage = (msg, ctx) => (ctx.metrics.gauge('depth', 3), ctx.store.store('k', 1))",
        tenant: "t"
      )

    Agent.suspend(name)
    :ok = Agent.send(name, performative: :inform, conversation_id: "c")
    Process.sleep(20)
    Agent.resume(name)

    assert_receive {:event, [:caxton, :turn, :stop], %{queue_time: waited, fuel: fuel},
                    %{agent: ^name, cause: :message} = metadata}

    assert %{tenant: "t", error: nil, message: %{conversation_id: "c"}} = metadata
    assert System.convert_time_unit(waited, :native, :millisecond) in 20..60_000 and fuel > 0

    assert_receive {:event, [:caxton, :guest, :metric], %{value: 3},
                    %{agent: ^name, kind: :gauge, name: "depth"}}

    {:messages, events} = Process.info(self(), :messages)

    assert Enum.any?(
             events,
             &match?({:event, [:caxton, :store, :stop], _, %{operation: :put, keys: 1}}, &1)
           )

    assert Enum.uniq(for {:event, event, _, _} <- events, do: event) -- Telemetry.events() == []
  end

  test "a trace follows asks, sends, tools, protocols and replies, whatever a guest says" do
    platform = platform!(tools: [trace: fn _, context -> context.traceparent end])

    last =
      agent!(
        "export const onMessage = async (msg, ctx) => [msg.params.traceparent, await ctx.tools.call('trace')]",
        platform: platform,
        tools: ["trace"]
      )

    me = register!(platform: platform)

    first = """
    export async function onMessage(msg, ctx) {
      const params = { traceparent: "00-#{String.duplicate("1", 32)}-#{String.duplicate("1", 16)}-01" };
      ctx.send("#{me}", { params });
      return [(await ctx.ask("#{last}", { params })).content, (await ctx.protocols.query("#{last}")).content].flat();
    }
    """

    first = agent!(first, platform: platform)
    Telemetry.put_traceparent(@trace)

    assert {:ok, %{content: [@trace, @trace, @trace, @trace], params: %{"traceparent" => @trace}}} =
             Agent.ask({platform, first}, [])

    assert_received {:caxton, %{params: %{"traceparent" => @trace}}}

    Telemetry.put_traceparent("00-#{String.duplicate("0", 32)}-00f067aa0ba902b7-01")
    assert content!({platform, last}) == [nil, nil]
  end

  test "a handler of a turn's start gives its messages their parent" do
    :telemetry.attach_many(
      :tracer,
      [[:caxton, :turn, :start]],
      fn _, _, _, _ -> Telemetry.put_traceparent(@trace) end,
      nil
    )

    on_exit(fn -> :telemetry.detach(:tracer) end)

    assert {:ok, %{performative: :failure, params: %{"traceparent" => @trace}}} =
             Agent.ask(agent!("export const onMessage = () => a.b"), [])
  end

  test "a guest's metrics commit with its turn, and are bounded" do
    name = agent!("export const onMessage = (msg, {metrics}) => eval(msg.content) ?? null")
    content!(name, "for (let n = 0; n < 32; n++) metrics.counter('c' + n)")

    for {code, cause} <- [
          {"metrics.counter('more')", "32 metrics"},
          {"metrics.gauge('c1', 1)", "is a counter"},
          {"metrics.counter('c1', -1)", "go down"},
          {"metrics.gauge('a\\n', 1)", "a name"},
          {"metrics.counter('c1', '1')", "a number"}
        ] do
      assert {:ok, %{performative: :failure, content: %{"message" => message}}} =
               Agent.ask(name, content: code)

      assert message =~ cause
    end
  end

  test "the logger writes one safe line for an event, and no content" do
    :ok = Telemetry.attach_logger()
    on_exit(&Telemetry.detach_logger/0)
    name = agent!("export const onMessage = () => { throw new Error('one\\ntwo\\x1b[2J') }")

    log =
      capture_log(fn ->
        Agent.ask(name, content: "private") && Agent.send("nobody", content: "private")
      end)

    assert log =~ ~r/\[warning\] Caxton: turn .*agent="#{name}".*one\\ntwo.* duration=\d+µs/u

    assert log =~
             ~s(dead_letter platform=Caxton.Platform receiver="nobody" reason=:unknown_receiver)

    refute log =~ "private" or log =~ "\e[2J"
  end
end

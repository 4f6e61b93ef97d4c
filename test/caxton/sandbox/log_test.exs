defmodule Caxton.Sandbox.LogTest do
  use Caxton.Case, async: true

  import ExUnit.CaptureLog

  alias Caxton.Sandbox.{Call, Caps}

  test "a line names its agent and tenant, while the error keeps the bare line" do
    mark = unique("mark")
    {:ok, module} = Caxton.compile("export default (mark) => { console.info(mark); throw 1 }")
    metadata = [caxton_agent: "a\nb", caxton_tenant: "acme"]
    call = %Call{mode: :json, module: module, input: mark, caps: %Caps{}, serve: nil}

    {result, log} = with_log(fn -> Call.run(%{call | metadata: metadata}) end)
    assert {:error, %{logs: [^mark]}, %{logs: [info: ^mark]}} = result
    assert log =~ ~s(Caxton: agent "a\\nb" of tenant "acme" logged: #{mark})
  end

  test "a line above max_log_level is logged at that level, wherever the cap is set" do
    runtime = unique_atom("runtime")
    start_supervised!({Caxton.Runtime, name: runtime, default_max_log_level: :info})

    for run <- [
          &body(&1, max_log_level: :info),
          &body(&1, runtime: runtime),
          &Caxton.compile("#{&1}; export default () => 1", max_log_level: :info),
          &Caxton.compile("#{&1}; export default () => 1", runtime: runtime),
          &agent!("export function init() { #{&1} }", max_log_level: :info),
          &Caxton.Testing.start!(source: "export function init() { #{&1} }", max_log_level: :info)
        ] do
      mark = unique("mark")

      log =
        capture_log(fn -> run.("console.error('#{mark} high'); console.debug('#{mark} low')") end)

      assert log =~ ~r/\[info\] +Caxton: .* logged: #{mark} high/
      assert log =~ ~r/\[debug\] +Caxton: .* logged: #{mark} low/
    end
  end

  test "bytes that are not text are escaped, and do not end the line" do
    assert Caxton.Log.escape(<<"a", 255, "b\n">>) == "a\\xFFb\\n"
  end
end

defmodule Caxton.Sandbox.AttemptTest do
  # What a guest sees of retries, and how it stops them.

  use Caxton.Case, async: true

  import Caxton.Wasm

  alias Caxton.{Codec, Runtime}
  alias Caxton.Sandbox.Call

  describe "ctx.attempt" do
    @source """
    let turns = 0;
    export const onTimer = (name, ctx) => { ctx.state = [ctx.attempt, ++turns] };
    """

    test "is the context's, or 1" do
      module = compile!(@source)

      for {context, attempt} <- [{%{}, 1}, {%{attempt: 2}, 2}, {%{attempt: 1_000}, 1_000}] do
        assert {:ok, {state, _effects, _globals}, _usage} = turn(module, context)
        assert Codec.decode!(state) == [attempt, 1]
      end
    end

    test "is each turn's own when globals are kept" do
      module = compile!(@source)
      turns = [{%{}, [1, 1]}, {%{attempt: 3}, [3, 2]}, {%{}, [1, 3]}]

      Enum.reduce(turns, nil, fn {context, expected}, globals ->
        assert {:ok, {state, _effects, globals}, _usage} =
                 turn(module, context, mode: :kept_turn, globals: globals)

        assert Codec.decode!(state) == expected
        globals
      end)
    end
  end

  describe "retry?" do
    test "is false for what is thrown or rejected with a retry of false" do
      for code <- [
            "throw final",
            "await null; throw final",
            "return Promise.reject(final)",
            "Promise.reject(final)",
            "await new Promise(() => setTimeout(() => { throw final }, 1))",
            "throw new (class extends Error { get retry() { return false } })('declined')"
          ] do
        assert %{kind: :js_error, message: "Error: declined", retry?: false} = failure(code)
      end

      assert %{kind: :js_error, retry?: false} = failure("throw { retry: false }")
      assert failure("throw final").stack =~ "main.js:"
    end

    test "is true for anything else" do
      for retry <- ["true", "0", "null", "undefined", "'false'", "new Boolean(false)"] do
        assert %{kind: :js_error, retry?: true} = failure("final.retry = #{retry}; throw final")
      end

      for thrown <- ["null", "undefined", "false", "'text'", "new Error('a', { cause: final })"] do
        assert %{kind: :js_error, retry?: true} = failure("throw #{thrown}")
      end
    end

    test "and the message each survive a getter of the other that throws" do
      trap = &"throw Object.defineProperty(final, '#{&1}', { get() { throw final } })"

      assert %{kind: :js_error, message: "Error: declined", retry?: true} =
               failure(trap.("retry"))

      assert %{kind: :js_error, retry?: false} = failure(trap.("message"))

      revoked = "const { proxy, revoke } = Proxy.revocable({}, {}); revoke(); throw proxy"
      assert %{kind: :js_error, retry?: true} = failure(revoked)
    end

    @tag :external
    test "follows the options of the ABI's fail" do
      for {arguments, stack, retry?} <- [
            {~s("no"), nil, true},
            {~s("no", "at a"), "at a", true},
            {~s("no", "at a", {}), "at a", true},
            {~s("no", "at a", {"retry": true}), "at a", true},
            {~s("no", "at a", {"retry": null}), "at a", true},
            {~s("no", "at a", {"a": {"retry": false}}), "at a", true},
            {~s("no", "at a", {"retry": false}), "at a", false},
            {~s("no", null, {"a": [{"retry": 1}], "retry": false}), nil, false},
            {~s("no", {"retry": false}), nil, false}
          ] do
        assert {:error, error, _usage} = turn(requesting(~s(["fail", #{arguments}])), %{})

        assert {arguments, error} ==
                 {arguments,
                  %RuntimeError{kind: :js_error, message: "no", stack: stack, retry?: retry?}}
      end
    end
  end

  # Each program fails with its attempt as the message, and does so for good after the first.
  @programs [
    {"rust", "src/lib.rs",
     """
     use caxton::{Agent, Context, Json, Message, NoRetry, Result};
     struct Failing;
     impl Agent for Failing {
         fn on_message(_: Message, _: &mut Context) -> Result<Option<Json>> { Ok(None) }
         fn on_timer(_: &str, ctx: &mut Context) -> Result {
             match ctx.attempt()? {
                 1 => Err("1")?,
                 attempt => Err(NoRetry(attempt.to_string().into()))?,
             }
         }
     }
     caxton::export!(Failing);
     """},
    {"go", "main.go",
     """
     package main
     import ("caxton"; "fmt")
     func init() {
       caxton.Register(caxton.Agent{OnTimer: func(_ string, ctx caxton.Context) error {
         attempt, _ := ctx.Attempt()
         err := fmt.Errorf("%d", attempt)
         if attempt == 1 { return err }
         return fmt.Errorf("%w", caxton.NoRetry(err))
       }})
     }
     func main() {}
     """},
    {"python", "app.py",
     """
     import caxton
     class Failing(caxton.Agent):
         def on_timer(self, name, ctx):
             raise (ValueError if ctx.attempt == 1 else caxton.NoRetry)(ctx.attempt)
     WitWorld = caxton.export(Failing())
     """},
    {"c", "agent.c",
     """
     #include "caxton.h"
     static void failing(caxton_event event) {
       char text[16];
       snprintf(text, sizeof text, "%d", caxton_attempt());
       if (caxton_attempt() == 1) caxton_fail(text);
       caxton_fail_no_retry(text);
     }
     CAXTON_AGENT(failing)
     """},
    {"assemblyscript", "assembly/agent.ts",
     """
     import { attempt, failNoRetry } from "../caxton";
     export { caxton_abi_version } from "../caxton";
     export function caxton_turn(): void {
       if (attempt() == 1) throw new Error("1");
       failNoRetry(attempt().toString());
     }
     """}
  ]

  for {language, file, program} <- @programs do
    @tag external: true, tmp_dir: true, timeout: 900_000, sdk: language
    test "the #{language} SDK reads the attempt, and stops the retries", %{tmp_dir: dir} do
      path = build!("#{dir}/a", unquote(language), "echo", [{unquote(file), unquote(program)}])
      {:ok, module} = Caxton.load(File.read!(path))
      env = %{attempt: "8", other: ~s("attempt":9)}

      assert {:error, %{kind: :js_error, retry?: true} = first, _usage} =
               turn(module, %{env: env})

      assert first.message =~ ~r/\b1$/

      assert {:error, %{kind: :js_error, retry?: false} = later, _usage} =
               turn(module, %{env: env, attempt: 12})

      assert later.message =~ ~r/\b12$/
    end
  end

  defp turn(module, context, fields \\ []) do
    call = %Call{
      mode: :turn,
      module: module,
      input: Codec.encode!(%{name: :timer, argument: "due"}),
      state: Codec.empty_map(),
      context: Codec.encode!(Map.merge(%{name: "agent", env: %{}}, context)),
      caps: Runtime.caps!(Runtime),
      serve: nil
    }

    Call.run(struct!(call, fields))
  end

  defp compile!(source) do
    {:ok, module} = Caxton.compile(source)
    module
  end

  defp failure(code) do
    module =
      compile!("""
      export async function onTimer() {
        const final = Object.assign(new Error("declined"), { retry: false });
        #{code};
      }
      """)

    assert {:error, %RuntimeError{} = error, _usage} = turn(module, %{})
    error
  end

  defp requesting(request) do
    wasm =
      wat("""
      (module
        (import "caxton" "call" (func $call (param i32 i32) (result i32)))
        (memory (export "memory") 1) (data (i32.const 0) #{inspect(request)})
        (func (export "caxton_abi_version") (result i32) (i32.const 1))
        (func (export "caxton_turn")
          (drop (call $call (i32.const 0) (i32.const #{byte_size(request)})))))
      """)

    {:ok, module} = Caxton.load(wasm)
    module
  end
end

defmodule Caxton.EvalTest do
  use Caxton.Case, async: true

  alias Caxton.{CompileError, Result, RuntimeError}

  defp value(source, input \\ %{n: 2}, opts \\ []) do
    with {:ok, %Result{value: value}} <- Caxton.eval(source, input, opts), do: value
  end

  for {form, source} <- [
        "a return": "if (input.n > 5) return 0;\nreturn input.n * 2",
        "a last expression": "if (input.n > 5) return 0;\ninput.n * 2 // twice",
        "a last branch": "if (input.n > 5) 0; else input.n * 2",
        "an await": "await new Promise((done) => setTimeout(done, 1, input.n * 2))",
        "a promise": "async function main() { return input.n * 2 }\nmain()",
        "an arrow": "({n}) => n * 2",
        "a function with no name": "async function ({n}) { return n * 2 }",
        "one definition":
          "'use strict';\nconst factor = 2;\nfunction twice({n}) { return n * factor }",
        "a definition with helpers": "const add = (a) => a + a;\nconst go = ({n}) => add(n);",
        "a recursive arrow": "const go = ({n}) => n ? 2 + go({n: n - 1}) : 0",
        "a default export":
          "const seen = new Map(); seen.set(1, 2);\nexport default ({n}) => n * 2",
        "a named export": "export const other = () => 0, handler = async ({n}) => n * 2;",
        "module.exports": "module.exports = ({n}) => n * 2;",
        "exports.handler": "exports.handler = async ({n}) => n * 2;",
        "an exported object": "function go({n}) { return n * 2 }\nmodule.exports = {go};",
        "sloppy code": "total = 0; for (i = 0; i < 2; i++) with (input) total += n; total",
        "a function in a block": "{ function twice(n) { return n * 2 } }\ntwice(input.n)",
        "its own input": "const input = {n: 2}, ctx = 2; input.n * ctx",
        "an import": "import {randomBytes} from 'node:crypto';\nreturn randomBytes(4).length",
        "a require": "require('crypto').randomBytes(4).length",
        "a fence": "```js\r\nreturn input.n * 2\r\n```\r\n",
        "a fence amid text":
          "Here it is:\n```sh\nls\n```\n```ts\n(input.n as number) * 2\n```\nDone.",
        "a fence that is cut off": "  ~~~ JavaScript title=a.js\nreturn input.n * 2",
        "a fence with carriage returns": "```\r// twice\rinput.n * 2\r```",
        "a fence in a template": "const text = `\n\\`\\`\\`\n~~~\n`; input.n * 2",
        types:
          "interface In { n: number }\nconst twice = ({n}: In): number => n * 2;\ntwice(input)",
        "type arguments": "new Set<number>([1, 2, 3, 4]).size",
        "a comparison": "const a = 1, b = 2; a<b && 3>(b) ? 4 : 0"
      ] do
    test "a snippet can be #{form}" do
      assert value(unquote(source)) == 4
    end
  end

  test "a function that the snippet calls itself is not called again" do
    for source <- [
          "function go() { console.log('once') }\ngo();",
          "const go = () => console.log('once');\nconst done = [1].map(() => go());"
        ] do
      assert {:ok, %Result{value: nil, logs: ["once"]}} = Caxton.eval(source)
    end

    assert value("") == nil
    assert {:error, %RuntimeError{message: message}} = value("function a() {}\nfunction b() {}")
    assert message =~ "several functions (a, b)"
  end

  test "its value is converted as JSON.stringify would, but for sets, maps and big integers" do
    source = """
    ({set: new Set([1, new Set([2])]), map: new Map([[1, NaN]]), big: 2n ** 64n, gone: undefined,
      list: [undefined, () => 1, -Infinity], call() {}, date: new Date(NaN), boxed: Object("a"), re: /a/})
    """

    assert value(source) ==
             %{
               "set" => [1, [2]],
               "map" => %{"1" => nil},
               "big" => 2 ** 64,
               "list" => [nil, nil, nil],
               "date" => nil,
               "boxed" => "a",
               "re" => %{}
             }

    for {source, cause} <- [
          {"const s = new Set(); s.add(s)", "circular"},
          {"[Promise.resolve()]", "await it"}
        ] do
      assert {:error, %RuntimeError{kind: :invalid_output, message: message}} = value(source)
      assert message =~ cause
    end
  end

  test "it has tools and the environment, and its calls are listed with secrets masked" do
    tools = [key: fn _ -> {:secret, "s3cr3t-value"} end, sign: &byte_size(&1["key"])]
    source = "process.env.UNIT + await tools.sign({key: await tools.key(), note: undefined})"

    assert {:ok, %Result{value: "n=12", calls: [%{tool: "key"}, sign]}} =
             Caxton.eval(source, nil, tools: tools, env: %{"UNIT" => "n="})

    assert %{tool: "sign", args: %{"key" => masked} = args, outcome: {:ok, 12}} = sign
    assert map_size(args) == 1 and masked != "s3cr3t-value"
  end

  test "errors have the line and the column of the text as it was typed" do
    assert {:error, %RuntimeError{stack: stack}} =
             value("```ts\ntype T = {\n};\nconst a: T | null = null; a!.b\n```")

    assert stack =~ ~r/main\.js:4:(27|29|30)\b/
    assert {:error, %CompileError{line: 3, column: 15}} = value("\n```js\nconst é = 1 + ;\n```")
    assert {:error, %CompileError{line: 2, column: 9}} = value("let a: number;\nlet b = ;")
    assert {:error, %CompileError{message: message}} = value("import fs from 'fs'; let a: 1; fs")
    assert message =~ "one of Node's modules"
  end

  test "a compiled snippet runs whole and afresh on each call, also after it was stored" do
    source = "globalThis.calls = (globalThis.calls ?? 0) + 1; [calls, input as string]"
    {:ok, module} = Caxton.compile(source, form: :snippet)
    stored = :erlang.binary_to_term(:erlang.term_to_binary(module))
    assert {:ok, ["default"]} = Caxton.Sandbox.Loader.restore(stored, %Caxton.Sandbox.Caps{})
    for text <- ~w(a b), do: assert(Caxton.run(stored, text) == {:ok, [1, text]})
  end

  test "the caps hold, and small ones are enough for a small snippet" do
    assert value("input.n", %{n: 2}, fuel: 300_000, max_input: 10, max_memory: 1_400_000) == 2
    assert {:error, %RuntimeError{kind: :fuel_exhausted}} = value("for (;;);", nil, fuel: 10 ** 6)
    assert {:error, %RuntimeError{kind: :timeout}} = value("for (;;);", nil, timeout: 200)
    assert {:error, %CompileError{}} = value("let a: 1 = " <> String.duplicate("(", 200_000))
  end

  describe "a runtime's modules" do
    setup do
      modules = %{
        "@acme/rules" =>
          "import {round} from 'numbers'; export const tax = (n) => round(n * 1.2);",
        "numbers" => "module.exports = {round: Math.round, calls: []};",
        "unused" => "throw new Error('loaded'); export {};"
      }

      start_supervised!({Caxton.Runtime, name: :with_modules, modules: modules})
      [opts: [runtime: :with_modules]]
    end

    test "can be imported and required, and keep nothing between calls", %{opts: opts} do
      assert value("import {tax} from '@acme/rules'; tax(input.n)", %{n: 11}, opts) == 13
      assert value("require('@acme/rules').tax(11)", nil, opts) == 13
      for _ <- 1..2, do: assert(value("import n from 'numbers'; n.calls.push(1)", nil, opts) == 1)
      assert {:error, %CompileError{}} = value("import n from 'numbers'; n")
    end

    test "go with a compiled module to any runtime, and serve agents", %{opts: opts} do
      {:ok, module} = Caxton.compile("export {tax as default} from '@acme/rules'", opts)
      assert Caxton.run(module, 11) == {:ok, 13}
      source = "import {tax} from '@acme/rules'; export const onMessage = (m) => tax(m.content)"
      assert content!(agent!(source, opts), 11) == 13
    end

    test "must have package names" do
      assert_raise ArgumentError, ~r/package names/, fn ->
        Caxton.Runtime.child_spec(modules: %{"caxton" => "export {}"})
      end
    end
  end
end

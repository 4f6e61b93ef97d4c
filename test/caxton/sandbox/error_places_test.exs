defmodule Caxton.Sandbox.ErrorPlacesTest do
  # What an error says of where it arose and why. The lines are those that Node gives.
  use Caxton.Case, async: true

  alias Caxton.CompileError

  # Each of these fails on the line that ends with a comment.
  @failing [
    "const tax = 2;\n\nreturn order.customer.name; //",
    "return order\n  .lines\n  .first //\n  .sku;",
    "return order\n  ?.lines\n  .first; //",
    "return order.lines[ //\n  0\n];",
    "order.customer.name = //\n  String(\n    order\n  );",
    "order.totals.net += 1; //",
    "const a = 1;\nconst { name } = order.customer; //",
    "const a = 1;\nconst [first] = order.lines; //",
    "const a = 1;\nfor (const line of order.lines) { //\n  a;\n}",
    "const a = 1;\nreturn this.order; //",
    "return {\n  id: order.id,\n  name: order.customer.name, //\n  tax: 2,\n};",
    "return `a\n${order.customer.name}`; //",
    "if (order.id ||\n  order.customer.name) //\n  return 1;",
    "return [1]\n  .map((n) => n)\n  .sum( //\n    order,\n    order.id,\n  );",
    "return JSON.parse( //\n  String(\n    order\n  )\n);",
    "order.save(...[ //\n  order,\n]);",
    "return new order.Kind( //\n  order,\n);",
    "const a = 1;\nawait null;\n(await order).customer.name; //",
    "const a = 1;\nthrow new Error( //\n  `no ${order.id}`,\n);"
  ]

  defp marked_line(source) do
    1 + (source |> String.split("\n") |> Enum.find_index(&String.ends_with?(&1, "//")))
  end

  test "a failed read, write or call is reported on its own line" do
    for statements <- @failing do
      source = "export default async function (order) {\n#{statements}\n}"
      assert {:error, %RuntimeError{kind: :js_error, stack: stack}} = js(source, %{})
      [_frame, line] = Regex.run(~r/main\.js:(\d+)/, stack)
      assert {source, String.to_integer(line)} == {source, marked_line(source)}
    end
  end

  test "a mistake in the source is reported on its own line" do
    for mistake <- [
          ~S"const pattern = /^(\d+$/; //",
          "const pattern = /a/gg; //",
          "const pattern = /[b-a]/; //",
          "let a = 2; //",
          "export { missing }; //",
          "export { a as default }; //",
          "class A {\n  m() { return this.#missing; } //\n}",
          "break; //",
          "const b = 08.5n; //",
          "const text = 'open; //"
        ] do
      source = "const a = 1;\nexport default a;\n\n#{mistake}\n\nconst z = 1;"
      assert {:error, %CompileError{line: line}} = Caxton.compile(source)
      assert {source, line} == {source, marked_line(source)}
    end
  end

  test "a failed call names what was called" do
    for {call, message} <- [
          {"line.price.toFixed(2)", "line.price.toFixed is not a function"},
          {"line.total(line.price ? 1 : 2, line.id ?? [line.a && 3])",
           "line.total is not a function"},
          {"line.price.trim().sum()", "line.price.trim(...).sum is not a function"},
          {"line[key](1, 2, 3, 4, 5)", "line[key] is not a function"},
          {"line.price[0]()", "line.price[0] is not a function"},
          {"line?.price?.()", "line.price is not a function"},
          {"line.total(...key)", "line.total is not a function"},
          {"line.total(await key)", "line.total is not a function"},
          {"line.total`a`", "line.total is not a function"},
          {"key(line)", "key is not a function"},
          {"key(...key)", "key is not a function"},
          {"(() => key())()", "key is not a function"},
          {"line()", "line is not a function"},
          {"Math.sum(1)", "Math.sum is not a function"},
          {"new (class { #f; m() { this.#f() } })().m()", "this.#f is not a function"},
          {"new line.Kind(1)", "line.Kind is not a constructor"},
          {"[1].map(line.total)", "undefined is not a function"},
          {"line.total(#{String.duplicate("key, ", 5_000)})", "not a function"}
        ] do
      source = "export default async (line) => { const key = 'total'; return #{call} }"
      assert {:error, error} = js(source, %{price: "19.99"})
      assert error.message =~ ~r/^TypeError: .*#{Regex.escape(message)}$/
    end
  end

  test "an error tells of the errors that it wraps" do
    for {thrown, message} <- [
          {"await Promise.any([Promise.reject(new Error('depot shut')), Promise.reject('no van')])",
           ~r/^AggregateError.* \[Error: depot shut; no van\]$/},
          {"new Error('a', {cause: new RangeError('b', {cause: {status: 503}})})",
           ~r/^Error: a \(caused by RangeError: b \(caused by \{ status: 503 \}\)\)$/},
          {"new SuppressedError(new Error('closing'), new Error('working'), 'both')",
           ~r/\[Error: closing; Error: working\]$/},
          {"((error) => (error.cause = error))(new Error('loop'))",
           ~r/^Error: loop \(caused by \.\.\.\)$/},
          {"new AggregateError(Array(5000).fill('x'.repeat(5000)).map(Error))",
           ~r/^AggregateError \[Error: x/}
        ] do
      assert {:error, %RuntimeError{kind: :js_error} = error} = body("throw #{thrown}")
      assert error.message =~ message
    end
  end

  test "a module that only exports a named function says how to have it called" do
    for source <- [
          "export function run(input) { return 1 }",
          "const run = async () => 1; export { run }"
        ] do
      assert {:error, %RuntimeError{kind: :js_error, message: message}} = js(source)
      assert message =~ "export default run"
    end
  end

  test "a script that exports a helper still runs" do
    helper = "export const twice = (n) => 2 * n;"
    assert js(helper <> "Javy.IO.writeSync(1, new TextEncoder().encode(twice(2)))") == {:ok, 4}
    assert js(helper <> "Javy.IO.readSync(0, new Uint8Array(9))") == {:ok, nil}
    assert js(helper <> "console.log(twice(2))") == {:ok, nil}
    assert js("export const version = 1") == {:ok, nil}
  end

  test "a generator or an iterator in the output is named, with what to do" do
    for {value, message} <- [
          {"(function* () {})()",
           "is a Generator, which is not JSON data; collect its values with [..."},
          {"(async function* () {})()",
           "is an AsyncGenerator, which is not JSON data; collect its"},
          {"new Map().keys()", "is a Map Iterator, which is not JSON data; collect its"},
          {"[1].values().map((n) => n)",
           "is an Iterator Helper, which is not JSON data; collect its"}
        ] do
      assert {:error, %RuntimeError{kind: :invalid_output} = error} = body("return {a: #{value}}")
      assert error.message =~ message
    end
  end
end

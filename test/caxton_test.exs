defmodule CaxtonTest do
  use Caxton.Case, async: true

  alias Caxton.CompileError

  doctest Caxton

  @echo_script """
  const chunks = [];
  for (let n, buffer; (n = Javy.IO.readSync(0, (buffer = new Uint8Array(7)))) > 0; ) chunks.push(buffer.subarray(0, n));
  for (const chunk of chunks) Javy.IO.writeSync(1, chunk);
  """

  describe "a script" do
    test "reads JSON from stdin and writes JSON to stdout" do
      value = %{
        "text" => "é\n\"😀",
        "numbers" => [1, -0.5, 2 ** 70],
        "none" => nil,
        "empty" => [[], %{}]
      }

      assert js(@echo_script, value) == {:ok, value}
    end

    test "reads and writes bytes with encoding: :raw" do
      assert js(@echo_script, <<0, 255, 1>>, encoding: :raw) == {:ok, <<0, 255, 1>>}
    end

    test "runs anew on each call, and not when it is compiled" do
      assert {:ok, _} = Caxton.compile("for (;;);")

      {:ok, module} =
        Caxton.compile("Javy.IO.writeSync(1, new TextEncoder().encode(Math.random()))")

      assert Caxton.run(module, nil) != Caxton.run(module, nil)
    end

    test "may have exports that are not entry points, and waits for its timers" do
      assert js(
               "export const n = 2; setTimeout(() => Javy.IO.writeSync(1, new TextEncoder().encode(n)), 2)"
             ) ==
               {:ok, 2}
    end

    test "gives nil for no output, and an error for output that is not JSON" do
      assert js("1 + 1") == {:ok, nil}

      assert {:error, %{kind: :invalid_output, message: message}} =
               js("Javy.IO.writeSync(1, new Uint8Array([123]))")

      assert message =~ "not JSON"
    end

    test "reaches its environment by import" do
      source =
        ~s|import { ctx } from "caxton"; Javy.IO.writeSync(1, new TextEncoder().encode(JSON.stringify(ctx.env)))|

      assert js(source, nil, env: [a: "1"]) == {:ok, %{"a" => "1"}}
    end
  end

  describe "a module" do
    test "gets and gives a Uint8Array with encoding: :raw" do
      assert js("export default (bytes) => bytes.reverse()", <<1, 2, 255>>, encoding: :raw) ==
               {:ok, <<255, 2, 1>>}

      assert {:error, %{kind: :invalid_input}} =
               js("export default (bytes) => bytes", %{}, encoding: :raw)

      assert {:error, %{kind: :invalid_output}} =
               js("export default () => ({})", "", encoding: :raw)
    end

    test "says so when its default export is no function" do
      assert {:error, %{kind: :js_error, message: message}} = js("export default 42")
      assert message =~ "default export"
    end

    test "has its top level run once, under caps" do
      assert {:error, %RuntimeError{kind: :fuel_exhausted}} =
               Caxton.compile("for (;;); export default 1", fuel: 9_000_000)

      assert {:error, %RuntimeError{kind: :timeout}} =
               Caxton.compile("for (;;); export default 2", timeout: 20)

      assert {:error, %RuntimeError{kind: :js_error, stack: stack}} =
               Caxton.compile("\nthrow new Error(); export default 1")

      assert stack =~ "main.js:2"
    end

    test "is held to the caps of each compile, though it is cached" do
      source = "let n = 0; while (n < 1e5) n++; export default () => n"
      assert {:ok, _} = Caxton.compile(source)
      assert {:error, %{kind: :fuel_exhausted}} = Caxton.compile(source, fuel: 1_000_000)
    end
  end

  describe "a stored module" do
    test "runs on a node that has not seen it, whatever engine compiled it" do
      {:ok, module} = Caxton.compile("export default (n) => n + 1")

      stored =
        Base.encode64(
          :erlang.term_to_binary(%{module | engine_sha256: String.duplicate("0", 64)})
        )

      assert other_node("""
             Caxton.Runtime.start_link()
             IO.inspect(Caxton.run(:erlang.binary_to_term(Base.decode64!("#{stored}")), 1))
             """) =~ "{:ok, 2}"
    end

    test "is refused if it is damaged, or from a later version" do
      {:ok, module} = Caxton.compile("export default () => 1")

      assert {:error, %CompileError{message: "the module is damaged" <> _}} =
               Caxton.run(%{module | id: <<1::256>>}, nil)

      assert {:error, %CompileError{message: "the module has format version 9" <> _}} =
               Caxton.run(%{module | version: 9}, nil)
    end
  end

  describe "source" do
    test "may be saved in any of the usual ways" do
      text = "#!/usr/bin/env node\r\nexport default () => 'é😀'\r\n"

      for mark <- ["", "\uFEFF"], encoding <- [:utf8, {:utf16, :little}, {:utf16, :big}] do
        assert js(:unicode.characters_to_binary(mark <> text, :utf8, encoding)) == {:ok, "é😀"}
      end
    end

    test "that is not text gets an error that names the cause" do
      for {source, cause} <- [
            {"1;\n'caf\xE9'", "line 2 has the byte 0xE9"},
            {:zlib.gzip("1"), "gzip"},
            {<<0xFF, 0xFE, ?a>>, "UTF-16"},
            {<<0, 0, 0, 7>>, "not text"},
            {"let a\0\0\0", "NUL"}
          ] do
        assert {:error, %CompileError{message: message}} = Caxton.compile(source)
        assert message =~ cause
      end
    end

    test "with a syntax error names its line and column" do
      assert {:error, %CompileError{line: 3, column: 7, message: "SyntaxError" <> _}} =
               Caxton.compile("1;\r\n\r\n  let = = 2")

      assert {:error, %CompileError{line: 1, column: 17}} =
               Caxton.compile("const é = f(1, 2; // é")
    end

    test "is bounded in size and in nesting" do
      assert {:error, %CompileError{message: message}} =
               Caxton.compile(String.duplicate(" ", 101), max_input: 100)

      assert message =~ "max_input"
      assert {:error, %{kind: :stack_overflow}} = Caxton.compile(String.duplicate("[", 1_000_000))
    end
  end

  test "a wrong option raises, and suggests the nearest" do
    {:ok, module} = Caxton.compile("export default () => 1")

    assert_raise ArgumentError, "unknown option :timout, did you mean :timeout?", fn ->
      Caxton.run(module, 1, timout: 1)
    end

    assert_raise ArgumentError, ~r/:fuel must be a positive integer or :infinity, got: -1/, fn ->
      Caxton.run(module, 1, fuel: -1)
    end

    assert_raise ArgumentError, ~r/:env must be/, fn -> Caxton.run(module, 1, env: [a: 1.5]) end

    assert_raise ArgumentError, ~r/runtime :nowhere is not running/, fn ->
      Caxton.run(module, 1, runtime: :nowhere)
    end

    assert_raise ArgumentError, ~r/did you mean :default_fuel/, fn ->
      Caxton.Runtime.start_link(fuel: 1)
    end
  end
end

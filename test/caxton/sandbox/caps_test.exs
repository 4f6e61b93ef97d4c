defmodule Caxton.Sandbox.CapsTest do
  use Caxton.Case, async: true

  @small [max_memory: 16 * 1024 * 1024]

  test "a guest cannot catch a breach" do
    for {code, opts, kind} <- [
          {"for (;;);", [fuel: 1_000_000], :fuel_exhausted},
          {"for (;;);", [timeout: 20, fuel: :infinity], :timeout},
          {"/^(x+x+)+y$/.test('x'.repeat(64))", [timeout: 20], :timeout},
          {"for (;;) await 0", [timeout: 20], :timeout},
          {"await new Promise((done) => setTimeout(done, 1e12))", [timeout: 20], :timeout},
          {"await new Promise(() => setInterval(() => {}, 0))", [timeout: 20], :timeout},
          {"await new Promise(function again() { setTimeout(again) })", [timeout: 20], :timeout},
          {"const a = []; for (;;) a.push([a.length])", @small, :oom},
          {"new ArrayBuffer(1e9)", @small, :oom},
          {"'x'.repeat(5e8)", @small, :oom},
          {"const f = () => f() + 1; f()", [], :stack_overflow},
          {"({ get a() { return this.a } }).a", [], :stack_overflow},
          {"JSON.parse('['.repeat(1e6))", [], :stack_overflow},
          {"let a = []; for (let i = 0; i < 2e5; i++) a = [a]; a.flat(Infinity)", [],
           :stack_overflow},
          {"let p = {}; for (let i = 0; i < 2e5; i++) p = new Proxy(p, {}); p.a", [],
           :stack_overflow}
        ] do
      assert {^code, {:error, %{kind: ^kind}}} =
               {code, body("try { #{code} } catch {} return 'caught'", opts)}
    end
  end

  test "recursion goes as deep as in Node" do
    assert js("const f = (n) => n && f(n - 1) + 1; export default f", 10_000) == {:ok, 10_000}
  end

  test "cyclic garbage is collected, even when it is large or the heap is nearly full" do
    assert body(
             "for (let i = 0; i < 500; i++) { const o = {b: new Uint8Array(1e6)}; o.o = o } return 1",
             @small
           ) ==
             {:ok, 1}

    assert body(
             "const kept = new Uint8Array(12e6); for (let i = 0; i < 2e5; i++) { const o = {}; o.o = o } return 1",
             @small
           ) == {:ok, 1}
  end

  test "a cap below the engine's own memory is :oom" do
    assert {:error, %{kind: :oom, message: message}} = body("return 1", max_memory: 65_536)
    assert message =~ "max_memory"
  end

  test "input and output are measured as JSON" do
    value = %{"a" => [1, nil, "xy"]}
    size = byte_size(~s({"a":[1,null,"xy"]}))
    assert body("return input", input: value, max_input: size, max_output: size) == {:ok, value}

    assert {:error, %{kind: :input_too_large}} =
             body("return input", input: value, max_input: size - 1)

    assert {:error, %{kind: :output_too_large}} =
             body("return input", input: value, max_output: size - 1)
  end

  test "bytes and streams are capped too" do
    assert {:error, %{kind: :input_too_large}} =
             body("return input", input: "abc", encoding: :raw, max_input: 2)

    assert {:error, %{kind: :output_too_large}} =
             body("return input", input: "abc", encoding: :raw, max_output: 2)

    assert {:error, %{kind: :output_too_large}} =
             js("for (;;) Javy.IO.writeSync(1, new Uint8Array(65536))")
  end

  test "a value that is small in memory and vast when written out is refused, both ways" do
    assert {:error, %{kind: :output_too_large}} =
             body("let a = [1]; for (let i = 0; i < 99; i++) a = [a, a]; return a",
               max_output: 99_999
             )

    assert {:error, %{kind: :input_too_large}} =
             body("return 1", input: Enum.reduce(1..99, [1], fn _, a -> [a, a] end))
  end

  test "one call's timeout does not end another's" do
    patient =
      Task.async(fn ->
        body("const end = Date.now() + 150; while (Date.now() < end); return 1")
      end)

    for _ <- 1..5, do: assert({:error, %{kind: :timeout}} = body("for (;;);", timeout: 10))
    assert Task.await(patient) == {:ok, 1}
  end

  test "quick calls go on among endless loops, and every loop ends" do
    loops =
      for _ <- 1..200, do: Task.async(fn -> body("for (;;);", timeout: 300, fuel: :infinity) end)

    for n <- 1..100, do: assert(body("return input", input: n) == {:ok, n})

    assert [:timeout] =
             loops |> Task.await_many(30_000) |> Enum.map(&elem(&1, 1).kind) |> Enum.uniq()
  end

  test "nothing that a call wrote is there in the next, however it ended" do
    {:ok, module} =
      Caxton.compile("""
      const seen = new Uint8Array(300_000);
      export default (how) => {
        const clean = seen.every((byte) => byte === 0) && globalThis.mark === undefined && [].mark === undefined;
        seen.fill(7);
        globalThis.mark = Array.prototype.mark = how;
        if (how === "throw") throw 1;
        if (how === "spin") for (;;);
        if (how === "grow") for (const all = []; ; ) all.push(new Uint8Array(1e6).fill(7));
        if (how === "recurse") (function f() { f() })();
        return clean;
      };
      """)

    for how <- ~w(return throw spin grow recurse), _ <- 1..3 do
      Caxton.run(module, how, fuel: 400_000_000, max_memory: 8_000_000)
      assert Caxton.run(module, "look") == {:ok, true}
    end
  end
end

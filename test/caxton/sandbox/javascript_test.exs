defmodule Caxton.Sandbox.JavaScriptTest do
  use Caxton.Case, async: true

  import ExUnit.CaptureLog

  @sleep "const sleep = (ms, value) => new Promise((done) => setTimeout(done, ms, value));"

  describe "the event loop" do
    test "runs microtasks before timers, and timers in order" do
      code = """
      #{@sleep} const seen = [];
      for (const delay of [60, 30, 0]) setTimeout(() => seen.push(delay), delay);
      clearTimeout(setTimeout(() => seen.push("cleared")));
      queueMicrotask(() => seen.push("microtask"));
      await new Promise((done) => { let n = 0; const id = setInterval(() => ++n === 3 && done(clearInterval(id)), 40); });
      return seen;
      """

      assert body(code, now: 0) == {:ok, ["microtask", 0, 30, 60]}
    end

    test "has top-level await, and carries a top level's timers into the call" do
      assert js(
               "#{@sleep} const a = await sleep(1, 1), b = sleep(5, 2); export default async () => a + await b"
             ) ==
               {:ok, 3}
    end

    test "ends with the result, whatever timers are left, and takes thenables" do
      assert body(
               "#{@sleep} setInterval(() => {}, 1); return Promise.race([sleep(1, 'won'), sleep(1e9)])"
             ) ==
               {:ok, "won"}

      assert js("export default () => ({ then: (done) => done(7) })") == {:ok, 7}
    end

    test "burns no fuel while it waits" do
      assert body("#{@sleep} return sleep(50, 1)", fuel: 200_000) == {:ok, 1}
    end

    test "fails on a rejection that nobody handles, and only then" do
      assert {:error, %{kind: :js_error, message: "Error: lost"}} =
               body("Promise.reject(new Error('lost')); return 1")

      assert {:error, %{kind: :js_error, message: "Error: lost"}} =
               js("Promise.reject(new Error('lost'))")

      assert body(
               "#{@sleep} const p = Promise.reject(7); await sleep(1); return p.catch((e) => e)"
             ) == {:ok, 7}
    end

    test "fails on a throw in a timer or a microtask, and on a promise that can never settle" do
      for start <- ["setTimeout", "queueMicrotask"] do
        assert {:error, %{message: "Uncaught 5"}} =
                 body("#{@sleep} #{start}(() => { throw 5 }); await sleep(5)")
      end

      assert {:error, %{kind: :js_error, message: "a promise can never settle" <> _}} =
               body("await new Promise(() => {})")
    end
  end

  describe "errors" do
    test "carry the message, the user's own frames and the logs" do
      source =
        "function price() {\n  console.log('pricing', {a: [1n]});\n  new URL('nope');\n}\nexport default () => price()"

      assert {:error, error} = js(source)
      assert error.message == "TypeError: Invalid URL"
      assert error.stack =~ "at price (main.js:3"
      refute error.stack =~ "caxton:"
      assert error.logs == ["pricing { a: [ 1n ] }"]
    end

    test "describe whatever was thrown" do
      assert {:error, %{message: "Uncaught { code: 7 }"}} = body("throw {code: 7}")

      assert {:error, %{kind: :js_error}} =
               body("throw new Proxy({}, { getPrototypeOf() { throw 1 } })")

      assert {:error, %{kind: :js_error, message: message}} =
               body("throw new Error('é'.repeat(1e6) + '\\ud800')")

      assert byte_size(message) < 10_000 and String.valid?(message)
    end

    test "say what to do about what a guest lacks" do
      for {code, advice} <- [
            {"require('fs')", "esbuild"},
            {"fetch('/')", "the host's option `fetch:`"},
            {"process.env.A", "ctx.env"},
            {"await import('node:fs')", "Node's modules"},
            {"await crypto.subtle.digest('MD5', new Uint8Array())", "SHA-256"}
          ] do
        assert {:error, %{kind: :js_error, message: message}} = body(code)
        assert message =~ advice
      end

      for name <- ["lodash", "./host.js", "caxton:host.js"] do
        assert {:error, %Caxton.CompileError{message: message}} =
                 Caxton.compile("import x from '#{name}'")

        assert message =~ "bundle it"
      end

      assert body("return [typeof require, typeof fetch]") ==
               {:ok, ~w(undefined undefined)}
    end
  end

  describe "console" do
    test "goes to Logger with metadata, and stays on one line" do
      mark = unique("mark")

      log =
        capture_log([metadata: [:caxton_module]], fn ->
          body("console.warn('%s\\n\\x1b[2J', input)", input: mark)
        end)

      assert log =~
               ~r/caxton_module=(\w{12}) \[warning\] Caxton: module \1 logged: #{mark}\\n\\u001B\[2J/
    end

    test "is bounded for each call, and survives a breach" do
      assert {:error, %{kind: :fuel_exhausted, logs: logs}} =
               body("for (;;) console.log('x')", fuel: 50_000_000)

      assert length(logs) == 101 and List.last(logs) =~ "left out"

      assert {:error, %{logs: logs}} =
               body("for (let i = 0; i < 20; i++) console.log('é'.repeat(1e6)); throw 1")

      assert IO.iodata_length(logs) < 48 * 1024
    end
  end

  describe "the world" do
    @sample "return [Math.random(), crypto.randomUUID(), [...crypto.getRandomValues(new Uint32Array(2))]]"

    test "is new for each call" do
      {{:ok, one}, {:ok, other}} = {body(@sample), body(@sample)}
      assert Enum.all?(Enum.zip(one, other), fn {a, b} -> a != b end)
      assert {:ok, now} = body("return Date.now()")
      assert_in_delta now, System.os_time(:millisecond), 60_000
    end

    test "is fixed by seed and now" do
      assert body(@sample, seed: -7) == body(@sample, seed: -7)
      assert body(@sample, seed: -7) != body(@sample, seed: 7)

      clock =
        "#{@sleep} return [new Date(), performance.now(), await sleep(20), new Date(), performance.now()]"

      assert body(clock, now: ~U[2026-01-02 03:04:05Z]) ==
               {:ok, ["2026-01-02T03:04:05.000Z", 0, nil, "2026-01-02T03:04:05.020Z", 20]}
    end

    test "has only the environment that it is given" do
      assert body("return ctx.env") == {:ok, %{}}

      assert body("return ctx.env", env: %{"A" => "1", b: "2"}) ==
               {:ok, %{"A" => "1", "b" => "2"}}
    end
  end

  test "a webhook's signature can be checked" do
    signature = Base.encode64(:crypto.mac(:hmac, :sha256, "secret", "payload"))

    code = """
    const bytes = (text) => new TextEncoder().encode(text);
    const key = await crypto.subtle.importKey("raw", bytes("secret"), {name: "HMAC", hash: "SHA-256"}, false, ["verify"]);
    const signature = Uint8Array.from(atob(input), (c) => c.charCodeAt(0));
    return Promise.all(["payload", "forged"].map((text) => crypto.subtle.verify("HMAC", key, signature, bytes(text))));
    """

    assert body(code, input: signature) == {:ok, [true, false]}
  end

  test "a stack follows an inline source map, and a wrong map leaves it as it was" do
    stack = fn map ->
      comment = "//# sourceMappingURL=data:application/json;base64,#{Base.encode64(map)}"

      assert {:error, %{kind: :js_error, stack: stack}} =
               js("export default () => null.x;\n#{comment}\n")

      stack
    end

    assert stack.(~s({"sources": ["a.ts"], "mappings": "AAgBE"})) =~ "a.ts:17:3"

    for map <- [
          "{",
          "[]",
          ~s({"sources": [1], "mappings": "AAAA"}),
          ~s({"sources": ["a"], "mappings": "AKAA,////////"})
        ],
        do: assert(stack.(map) =~ "main.js:1")
  end
end

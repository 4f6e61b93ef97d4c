defmodule Caxton.Sandbox.AnswersTest do
  # Ordinary JavaScript that QuickJS or our own built-ins could get wrong. The values are Node's.
  # `node_test.exs` compares many more with Node itself.
  use Caxton.Case, async: true

  test "dates are read as Node reads them" do
    dates = [
      {"2026-03-04 17:45:00-08:00", "2026-03-05T01:45:00.000Z"},
      {"2026-03-04 17:45:00.123456+05:30", "2026-03-04T12:15:00.123Z"},
      {"Wed, 04 Mar 2026 17:45:00 -0800", "2026-03-05T01:45:00.000Z"},
      {"3/4/2026, 5:45:00 PM", "2026-03-04T17:45:00.000Z"},
      {"2026-03-04\r", "2026-03-04T00:00:00.000Z"},
      {"2026-03-04t05:06:07z", "2026-03-04T05:06:07.000Z"},
      {"2026-02-28T24:00:00.000Z", "2026-03-01T00:00:00.000Z"},
      {"2026-02-28T24:00:00.001Z", nil},
      {"2026-00-28T10:00:00.000Z", nil},
      {"0000-00-00 00:00:00", nil},
      {"0000-00-00", nil},
      {"2026-13-01", nil},
      {"2026-03-04T25:00", nil},
      {"soon", nil}
    ]

    {texts, expected} = Enum.unzip(dates)

    assert body("return input.map((text) => new Date(text).toJSON())", input: texts) ==
             {:ok, expected}
  end

  test "a long string that was joined equals the same text in one piece" do
    token = String.duplicate("7", 9_000)

    source = """
    const joined = "1" + input.token;
    return [joined == input.whole, input.whole != joined, [joined] == input.whole, joined > BigInt(input.whole) - 1n];
    """

    assert body(source, input: %{token: token, whole: "1" <> token}) ==
             {:ok, [true, false, true, true]}
  end

  test "regexps have the v flag" do
    assert body(~S"return input.match(/[\p{L}--[a-z]]+/gv)", input: "Zoë 12") == {:ok, ["Z", "ë"]}
  end

  test "RegExp has the parts of the guest's last match, which the engine's own matches leave alone" do
    source = ~S"""
    const before = RegExp.$1;
    /(\w+)-(\d+)/.test("<AB-42>");
    /no/.test("match");
    console.log("%s", { "a b": 1 }, (1234.5).toLocaleString());
    RegExp.input = RegExp.input;
    const parts = [RegExp.$1, RegExp.$2, RegExp.$3, RegExp.lastMatch, RegExp.lastParen, RegExp.leftContext, RegExp["$'"]];
    return [before, ...parts, "a1b2".replace(/(\d)/g, () => RegExp.$1)];
    """

    assert body(source) == {:ok, ["", "AB", "42", "", "AB-42", "42", "<", ">", "a2b2"]}
  end

  test "a regexp that has been customised is still asked" do
    source = ~S"""
    class Never extends RegExp { exec() { return null; } }
    const own = Object.defineProperty(/a/g, "global", { value: false });
    const frozen = (() => { try { return Object.freeze(/a/g).test("a"); } catch (error) { return error.name; } })();
    const answers = [new Never("a").test("a"), "aa".replace(own, "b"), own.flags, frozen];
    const again = /a/g;
    answers.push("aba".replace(again, () => (again.compile("b"), "x")));
    RegExp.prototype.exec = () => null;
    return [...answers, /a/.test("a"), "a".replace(/a/, "b"), "bab".split(/a/)];
    """

    assert body(source) == {:ok, [false, "ba", "", "TypeError", "xbx", false, "a", ["bab"]]}
  end

  test "shortening an array that has holes removes all that lies past its end" do
    source = """
    const list = Array.from({length: 52}, (_, n) => n);
    for (let n = 19; n < 49; n++) delete list[n];
    list.reverse().length = 5;
    return Object.keys(list);
    """

    assert body(source) == {:ok, ["0", "1", "2"]}
  end

  test "sorting is stable, and survives a comparator that throws or empties the array" do
    source = """
    const numbers = () => Array.from({length: 50}, (_, n) => (n * 37) % 50);
    const broken = numbers();
    let calls = 0;
    try { broken.sort((a, b) => { if (++calls > 60) throw 0; return a - b; }); } catch {}
    const emptied = numbers();
    emptied.sort((a, b) => ((emptied.length = 0), a - b));
    return [numbers().sort((a, b) => (a % 3) - (b % 3)), broken, emptied[49]];
    """

    numbers = for n <- 0..49, do: rem(n * 37, 50)

    assert body(source) ==
             {:ok, [Enum.sort_by(numbers, &rem(&1, 3)), numbers, 49]}
  end

  test "the engine's own functions print as native code, and a script's as its source" do
    assert {:ok, [own, "(n) => n"]} = body("return [structuredClone, (n) => n].map(String)")
    assert own =~ "[native code]"
  end

  test "toJSON is told its key" do
    assert body("const key = {toJSON: (key) => key}; return {net: key, list: [1, key]}") ==
             {:ok, %{"net" => "net", "list" => [1, "1"]}}

    assert body("return {toJSON: (key) => [key]}") == {:ok, [""]}
  end

  test "half of a surrogate pair goes out as U+FFFD, in a value, a key, a log line and an error" do
    source =
      "const half = input.slice(0, 4); console.log(half); return {[half]: input.slice(4) + half}"

    assert {:ok, result} = body(source, input: "Hi 🙏!", details: true)
    assert {result.value, result.logs} == {%{"Hi \uFFFD" => "\uFFFD!Hi \uFFFD"}, ["Hi \uFFFD"]}

    assert {:error, %{message: "Error: Hi \uFFFD"}} =
             body("throw new Error(input.slice(0, 4))", input: "Hi 🙏")
  end

  test "a polyfill can replace any method and any global that the engine adds" do
    source = """
    const fixed = [];
    const constants = ["undefined", "NaN", "Infinity"];
    const check = (owner, key) => {
      const { writable, configurable, value } = Object.getOwnPropertyDescriptor(owner, key);
      if (!constants.includes(key) && (owner === globalThis || typeof value === "function") && value && !(writable && configurable)) fixed.push(key);
    };
    for (const name of Object.getOwnPropertyNames(globalThis)) {
      check(globalThis, name);
      for (const owner of [globalThis[name], globalThis[name]?.prototype].filter((owner) => Object(owner) === owner))
        for (const key of Object.getOwnPropertyNames(owner)) if (key !== "prototype") check(owner, key);
    }
    BigInt.prototype.toLocaleString = () => "mine";
    return [fixed, 1n.toLocaleString()];
    """

    assert body(source) == {:ok, [[], "mine"]}
  end

  test "memory that small objects of one size have freed serves others" do
    source = """
    for (const size of [1, 3, 8, 20, 50, 1]) {
      const ring = Array.from({length: 300_000 / (size + 10)}, () => Array(size).fill(0));
      ring.push(ring);
    }
    for (let n = 0; n < 40; n++) {
      class Holder { a = 1; b = 2; }
      Holder.prototype.bytes = new Uint8Array(1_000_000);
      [new Holder(), new Holder(), new Holder()];
    }
    return true;
    """

    assert body(source, max_memory: 12 * 1024 * 1024) == {:ok, true}
  end

  test "names and operators are read as the grammar says" do
    source = ~S"""
    const a\u0062 = 2, \u0063d = 3, aé = 4;
    const has = new (class { #x; in(o) { return #x in o == false | 4; } })().in({});
    return [ab + cd * a\u00e9 ** 2, 1 | 2 ^ 3 & 6 == 6 << 0, 20 - 5 - 3 + 8 / 2 % 3, 1 < 2 == 2 > 1, has];
    """

    assert body(source) == {:ok, [50, 3, 13, true, 5]}
  end
end

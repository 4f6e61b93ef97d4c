defmodule Caxton.Sandbox.GrowthTest do
  # Four times the work may take about four times the fuel. Fuel does not depend on the machine.
  use Caxton.Case, async: true

  # `n` is the size, `ids` is a list of that many numbers, and `text` has that many words.
  @work [
    append:
      "const url = new URL('https://a.example'); for (const id of ids) url.searchParams.append('id', id); url.href",
    set:
      "const url = new URL('https://a.example'); for (const id of ids) url.searchParams.set(id, 1); url.href",
    get:
      "const query = new URLSearchParams(ids.map((id) => [id, 1])); for (const id of ids) query.get(id), query.has(id)",
    delete:
      "const query = new URLSearchParams(ids.map((id) => [id, 1])); for (const id of ids) query.delete(id)",
    query:
      "const query = new URLSearchParams(text.replaceAll(' ', '=1&')); query.sort(); [...query.keys(), `${query}`]",
    url: "new URL(`https://a.example/${text.replaceAll(' ', '/../é')}?${text}`).href",
    sort_by_locale:
      "ids.map((id) => `user${id}@shop.example`).sort((a, b) => a.localeCompare(b))",
    sort_numeric:
      "ids.map((id) => `Étage ${id}`).sort((a, b) => a.localeCompare(b, 'en', {numeric: true}))",
    compare_long: "`é${text}a`.localeCompare(`É${text}b`); `${text}a`.localeCompare(`${text}b`)",
    format_numbers: "ids.toLocaleString()",
    format_dates: "ids.map((id) => new Date(id).toLocaleString())",
    parse_dates: "Date.parse(`(${text}) 2026-03-04`); ids.map((id) => Date.parse(`3/4/${id}`))",
    clone: "structuredClone([ids.map((id) => ({id})), new Map(ids.entries()), new Set(ids)])",
    encode: "new TextDecoder().decode(new TextEncoder().encode(text))",
    encode_into:
      "const small = new Uint8Array(8); for (const id of ids) new TextEncoder().encodeInto(text, small)",
    decode_invalid: "new TextDecoder().decode(new Uint8Array(n * 10).fill(0xff))",
    decode_stream:
      "const decoder = new TextDecoder(); for (const id of ids) decoder.decode(Uint8Array.of(id), {stream: true})",
    base64: "atob(btoa(text))",
    digest: "await crypto.subtle.digest('SHA-256', new TextEncoder().encode(text))",
    random: "ids.map(() => crypto.randomUUID())",
    log: "console.log(text, ids); console.log('%d '.repeat(n), ...ids)",
    timers: "await Promise.all(ids.map((id) => new Promise((done) => setTimeout(done, id % 3))))",
    cleared_timers:
      "ids.map((id) => setTimeout(() => {}, id)).forEach(clearTimeout); await new Promise(setTimeout)",
    rejections: "await Promise.allSettled(ids.map((id) => Promise.reject(id)))",
    output:
      "return [ids.map((id) => ({id})), Object.fromEntries(ids.entries()), text + '\\ud800'.repeat(n)]",
    shift: "while (ids.length) ids.shift()",
    queue: "for (let i = 0; i < 3 * n; i++) ids.push(ids.shift())",
    unshift: "const list = []; for (const id of ids) list.unshift(id)",
    splice_front: "while (ids.length) ids.splice(0, 10)",
    splice_ends: "for (let i = 0; i < n; i++) ids.splice(1, 0, i), ids.splice(-2, 1)",
    anchored: "for (const id of ids) /^x/.test(text)",
    replace:
      "text.replace(/\\s+/g, ' ').replace(/(?<first>w)(\\d)/g, '$2$<first>').replace(/w/g, (w) => w)",
    split: "text.split(/\\s+/); text.match(/\\d+/g); [...text.matchAll(/\\d+/g)]",
    join: "let all = ''; for (const id of ids) all += id; all.length"
  ]

  @setup """
  const n = input;
  const ids = Array.from({length: n}, (_, i) => (i * 7919) % 100003);
  const text = ids.map((id) => `w${id}`).join(" ");
  """

  defp fuel(work, size) do
    opts = [
      input: size,
      details: true,
      fuel: :infinity,
      timeout: 60_000,
      now: DateTime.from_unix!(0)
    ]

    {:ok, %{fuel: with_work}} = body(@setup <> work, opts)
    {:ok, %{fuel: without}} = body(@setup, opts)
    with_work - without
  end

  for {name, work} <- @work do
    test "#{name} grows linearly" do
      # Sorting takes a little more than four times as much, and quadratic work 16 times.
      assert fuel(unquote(work), 8_000) / fuel(unquote(work), 2_000) < 6
    end
  end

  test "ordinary sizes fit small caps" do
    mails = for n <- 1..1_000, do: "user#{rem(n * 7919, 100_003)}@shop.example"
    sort = "return input.sort((a, b) => a.localeCompare(b)).length"
    assert body(sort, input: Enum.take(mails, 15), fuel: 500_000) == {:ok, 15}
    assert body(sort, input: mails, fuel: 50_000_000) == {:ok, 1_000}

    opts = [
      input: String.duplicate("some word ", 200_000),
      max_memory: 24 * 1024 * 1024,
      timeout: 60_000
    ]

    for replacement <- ["' '", "'$&'", "(space) => space"] do
      assert body("return input.replace(/\\s+/g, #{replacement}).length", opts) ==
               {:ok, 2_000_000}
    end
  end
end

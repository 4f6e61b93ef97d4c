defmodule Caxton.Sandbox.IntlTest do
  # `node_test.exs` compares the formats themselves with Node's.
  use Caxton.Case, async: true

  @berlin [locale: "de-DE", time_zone: "Europe/Berlin"]
  @noon "new Date('2026-07-04T12:00:00Z')"

  test "the defaults are en-US and UTC, and a call can set others" do
    code = """
    const {locale, timeZone} = Intl.DateTimeFormat().resolvedOptions();
    return [locale, timeZone, (1234.5).toLocaleString(), #{@noon}.toLocaleString(), #{@noon}.getHours()];
    """

    assert body(code) == {:ok, ["en-US", "UTC", "1,234.5", "7/4/2026, 12:00:00 PM", 12]}

    assert body(code, @berlin) ==
             {:ok, ["de-DE", "Europe/Berlin", "1.234,5", "4.7.2026, 14:00:00", 14]}
  end

  test "the call's locale orders ASCII too" do
    code = "return ['aa', 'z', 'b'].sort((a, b) => a.localeCompare(b))"
    assert body(code) == {:ok, ~w(aa b z)}
    assert body(code, locale: "da") == {:ok, ~w(b z aa)}
  end

  test "a skipped local time and a repeated one take the offset from before the change" do
    code = "return [new Date(2026, 2, 29, 2, 30), new Date(2026, 9, 25, 2, 30)]"

    assert body(code, @berlin) ==
             {:ok, ["2026-03-29T01:30:00.000Z", "2026-10-25T00:30:00.000Z"]}
  end

  test "a formatter from the top level follows each call, and no call shapes the next" do
    {:ok, module} =
      Caxton.compile("""
      const money = new Intl.NumberFormat(undefined, {style: "currency", currency: "EUR"});
      const atLoad = #{@noon}.getHours();
      export default () => [money.format(5), atLoad, #{@noon}.getHours()];
      """)

    assert Caxton.run(module, nil, @berlin) == {:ok, ["5,00\u00A0€", 12, 14]}
    assert Caxton.run(module, nil) == {:ok, ["€5.00", 12, 12]}
  end

  @tag :tmp_dir
  test "a durable agent keeps its locale and zone across a restart", %{tmp_dir: folder} do
    opts = [
      name: platform = unique_atom("platform"),
      store: {Caxton.Stores.SQLite, path: "#{folder}/db"}
    ]

    start_supervised!({Caxton.Platform, opts})
    source = "export const onMessage = () => #{@noon}.toLocaleString()"
    name = agent!(source, [platform: platform, durable: true] ++ @berlin)
    stop_supervised!(platform)
    start_supervised!({Caxton.Platform, opts})
    assert content!({platform, name}) == "4.7.2026, 14:00:00"
  end

  test "an unknown locale or zone is refused as an option" do
    for {option, expected} <- [
          {[locale: "en_US"], "a language tag"},
          {[locale: "tlh"], "for which there is data"},
          {[locale: :de], "a language tag"},
          {[time_zone: "Mars/Olympus"], "an IANA time zone"},
          {[time_zone: <<255>>], "an IANA time zone"}
        ] do
      assert_raise ArgumentError, ~r/#{expected}/, fn -> body("return 1", option) end
    end
  end

  test "what cannot be honoured throws, and names the cause" do
    for {code, cause} <- [
          {"new Intl.DateTimeFormat('he', {calendar: 'hebrew'})", "hebrew"},
          {"new Intl.DateTimeFormat('en', {dayPeriod: 'long'})", "dayPeriod"},
          {"new Intl.NumberFormat('de', {style: 'unit', unit: 'byte'})", "byte"},
          {"Intl.supportedValuesOf('currency')", "calendar and timeZone"},
          {"'é'.repeat(1e6).localeCompare('e')", "1048576 bytes"},
          {"[...new Intl.Segmenter('en', {granularity: 'word'}).segment('a'.repeat(1e4))]",
           "8192"}
        ] do
      assert {:error, %{kind: :js_error, message: "RangeError: " <> message}} = body(code)
      assert message =~ cause
    end
  end

  test "the host's work costs the same fuel each time, and the cap stops it" do
    {:ok, module} =
      Caxton.compile("""
      const text = "é".repeat(1e5);
      export default (count) => { while (count--) text.localeCompare(text + "a") };
      """)

    fuel = fn count ->
      {:ok, result} = Caxton.run(module, count, details: true)
      result.fuel
    end

    assert fuel.(10) == fuel.(10)
    assert fuel.(11) - fuel.(10) > 4_000_000
    assert {:error, %{kind: :fuel_exhausted}} = Caxton.run(module, -1, fuel: 100_000_000)
  end

  test "a loop of requests is stopped by its timeout" do
    assert {:error, %{kind: :timeout}} =
             body("for (;;) new Date().toLocaleString('fr')", fuel: :infinity, timeout: 100)
  end

  test "a small max_output does not limit what is formatted" do
    assert body("return (1e30).toLocaleString('de-DE').length", max_output: 8) == {:ok, 41}
  end
end

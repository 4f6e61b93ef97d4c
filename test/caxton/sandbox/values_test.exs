defmodule Caxton.Sandbox.ValuesTest do
  use Caxton.Case, async: true

  alias Caxton.{Codec, Schema, Store}
  alias Caxton.FIPA.SL

  @script "const b = new Uint8Array(1 << 20); Javy.IO.writeSync(1, b.subarray(0, Javy.IO.readSync(0, b)))"

  defp echo(value), do: body("return input", input: value)
  defp nest(depth), do: Enum.reduce(1..depth, 1, fn _, inner -> [inner] end)

  # ExUnit seeds `:rand` for each test from its own seed, so `mix test --seed` repeats a failure.
  defp random_value(0), do: random_leaf(:rand.uniform(7))

  defp random_value(depth) do
    items =
      for _ <- 1..Enum.random([0, 1, 2, 3, 3, 40])//1, do: random_value(:rand.uniform(depth) - 1)

    if :rand.uniform(2) == 1, do: items, else: Map.new(items, &{random_leaf(1), &1})
  end

  defp random_leaf(1) do
    for _ <- 1..Enum.random([0, 1, 2, 9, 300])//1, into: "" do
      <<Enum.random(Enum.random([0..127, ?0..?9, 128..255, 256..0xD7FF, 0xE000..0x10FFFF]))::utf8>>
    end
  end

  defp random_leaf(2),
    do: Enum.random([-1, 1]) * :rand.uniform(2 ** Enum.random([4, 31, 53, 64, 200]))

  defp random_leaf(3),
    do: Enum.random([-1, 1]) * (2 ** Enum.random([31, 32, 53, 63, 64]) + Enum.random(-1..1))

  defp random_leaf(4), do: :rand.normal() * :math.pow(10, Enum.random(-300..300))

  defp random_leaf(5),
    do: Enum.random(["__proto__", "toJSON", "then", "constructor", "é", "Ã©", "01", "4294967295"])

  defp random_leaf(_), do: Enum.random([nil, true, false])

  test "random values come back as they went in, through a module and through a script" do
    for source <- ["export default (x) => x", @script], _ <- 1..500 do
      value = random_value(3)
      assert js(source, value) == {:ok, value}
    end
  end

  test "random values are what JSON.stringify sees" do
    source =
      "export default (x) => JSON.stringify(x, (_, v) => (typeof v === 'bigint' ? JSON.rawJSON(`${v}`) : v))"

    for _ <- 1..300,
        value = [random_value(2)],
        not (inspect(value, limit: :infinity) =~ ~r/e\d/) do
      {:ok, text} = js(source, value)
      assert Codec.from_json(text) == {:ok, value}
    end
  end

  test "keys that JavaScript treats specially are plain data" do
    value = %{
      "__proto__" => %{"polluted" => true},
      "toJSON" => 1,
      "then" => 2,
      "Ã©" => 3,
      "é" => 4
    }

    assert body("return [input, input.polluted, {}.polluted]", input: value) ==
             {:ok, [value, nil, nil]}
  end

  test "integers beyond 2^53 are BigInts" do
    types =
      body("return input.map((n) => typeof n)",
        input: [2 ** 53, -(2 ** 53), 2 ** 53 + 1, -(2 ** 64)]
      )

    assert types == {:ok, ~w(number number bigint bigint)}
    assert body("return [5n, 2n ** 100n, 1e21, -0, 0.5]") === {:ok, [5, 2 ** 100, 1.0e21, 0, 0.5]}
  end

  test "atoms, dates and times go in as strings" do
    paris = %{
      ~U[2026-01-02 03:04:05.120Z]
      | time_zone: "Europe/Paris",
        utc_offset: 3600,
        std_offset: 3600
    }

    moments = [
      ~D[2026-01-02],
      ~D[-0044-03-15],
      ~T[03:04:05.000006],
      ~N[2026-01-02 03:04:05],
      DateTime.utc_now(),
      paris
    ]

    assert echo(moments) == {:ok, Enum.map(moments, & &1.__struct__.to_iso8601(&1))}
    assert echo(%{1 => :a, ключ: :é}) == {:ok, %{"1" => "a", "ключ" => "é"}}
  end

  test "undefined is nil, and toJSON, classes and proxies are honoured" do
    code =
      "return [undefined, {a: undefined}, [, 1], new Date(0), new (class { a = 1 })(), new Proxy([1], {}), Object.create(null)]"

    assert body(code) ==
             {:ok,
              [nil, %{"a" => nil}, [nil, 1], "1970-01-01T00:00:00.000Z", %{"a" => 1}, [1], %{}]}
  end

  test "input that cannot cross is refused with its path" do
    for {value, cause} <- [
          {self(), "pid"},
          {{1, 2}, "tuple"},
          {<<255>>, "not UTF-8"},
          {<<1::3>>, "bitstring"},
          {[1 | 2], "improper"},
          {URI.parse("a"), "%URI{}"},
          {%{{} => 1}, "key"},
          {%{:k => 1, "k" => 2}, "twice"},
          {10 ** 10_000, "digits"},
          {nest(255), "nested more than 256"}
        ] do
      assert {:error, %{kind: :invalid_input, message: "input.a[1]" <> rest}} =
               echo(%{a: [0, value]})

      assert rest =~ cause
    end
  end

  test "output that cannot cross is refused with its path" do
    for {code, cause} <- [
          {"() => 1", "function"},
          {"Symbol()", "symbol"},
          {"NaN", "NaN"},
          {"-1 / 0", "Infinity"},
          {"new Map()", "Object.fromEntries"},
          {"new Set()", "Set"},
          {"new Error()", "an Error"},
          {"new Date(NaN)", "invalid Date"},
          {"new Uint8Array(1)", "Uint8Array"},
          {"Promise.resolve()", "await"},
          {"10n ** 10000n", "digits"},
          {"((o) => (o.o = o))({})", "circular"},
          {"[input]", "nested more than 256"}
        ] do
      assert {:error, %{kind: :invalid_output, message: "output.a[1]" <> rest}} =
               body("return {a: [0, #{code}]}", input: nest(254))

      assert rest =~ cause
    end
  end

  test "values nest 256 deep, and may be megabytes long" do
    large = for n <- 1..30_000, do: %{"n" => n, "text" => String.duplicate("é", 20)}

    for value <- [nest(256), large, Map.new(1..50_000, &{"k#{&1}", &1})] do
      assert echo(value) == {:ok, value}
    end

    assert js(@script, nest(256)) == {:ok, nest(256)}
  end

  describe "a key that serde_json treats specially" do
    @private ["$serde_json::private::Number", "$serde_json::private::RawValue"]

    test "is plain data in a script's output, a store and a schema" do
      platform = platform!()

      for key <- @private, inner <- ["5", "x", 0.5, %{key => "1"}] do
        value = %{key => inner}
        assert js(@script, value) == {:ok, value}

        assert Store.store(platform, "k", value) == :ok
        assert Store.retrieve(platform, "k") == {:ok, value}

        {:ok, json} = Codec.to_json(value)
        {:ok, exact} = Schema.compile(%{const: value})
        {:ok, number} = Schema.compile(%{type: "number"})

        {:ok, text} =
          Schema.compile(%{
            "$schema" => "http://json-schema.org/draft-07/schema#",
            "contentMediaType" => "application/json"
          })

        assert Schema.check(exact, value) == :ok
        assert Schema.check(number, value) != :ok
        assert Schema.check(text, json) == :ok
        assert Schema.check(text, "{") != :ok
      end
    end

    test "is no number in SL" do
      for key <- @private do
        assert {:error, message} = SL.encode(%{key => "5"})
        assert message =~ ~s(no "@type")

        frame = %{"@type" => "f", key => nil, "n" => 1.0e21}
        assert {:ok, text} = SL.encode(frame)
        assert SL.decode(text) == {:ok, %{"@type" => "f", "n" => 1.0e21}}
      end
    end

    test "is plain data in a token's claims and keys, and is no expiry time" do
      for key <- @private do
        for expiry <- [4_000_000_000, 4_000_000_000.5] do
          claims = %{
            key => "x",
            "iss" => "i",
            "aud" => "a",
            "exp" => expiry,
            "n" => %{key => "5"}
          }

          assert {:ok, json} = verify_token(claims, [%{key => "x"}])
          assert Codec.from_json(json) == {:ok, claims}
        end

        assert {:error, _} = verify_token(%{iss: "i", aud: "a", exp: %{key => "4000000000"}}, [])
      end
    end

    defp verify_token(claims, other_keys) do
      secret = String.duplicate("s", 32)
      signed = "#{token_part(%{alg: "HS256"})}.#{token_part(claims)}"
      signature = base64url(:crypto.mac(:hmac, :sha256, secret, signed))
      keys = other_keys ++ [%{kty: "oct", k: base64url(secret)}]

      {:ok, rules} =
        Codec.to_json(%{algorithms: ["HS256"], issuer: "i", audience: "a", keys: keys})

      Caxton.Native.verify_jwt("#{signed}.#{signature}", rules)
    end

    defp token_part(data) do
      {:ok, json} = Codec.to_json(data)
      base64url(json)
    end

    defp base64url(bytes), do: Base.url_encode64(bytes, padding: false)
  end

  test "JSON has room for an envelope around the deepest value, and a value alone has none" do
    assert {:ok, json} = Codec.to_json(nest(264), 8)
    assert Codec.from_json(json) == {:ok, nest(264)}
    assert {:error, %{kind: :invalid_input}} = Codec.from_json("[#{json}]")
    assert {:error, %{kind: :invalid_input}} = Codec.to_json(nest(257))

    deeper = "'['.repeat(257) + ']'.repeat(257)"

    assert {:error, %{kind: :invalid_output}} =
             js("Javy.IO.writeSync(1, new TextEncoder().encode(#{deeper}))")
  end

  test "guest data makes no atom" do
    name = unique("never-an-atom")
    assert {:ok, %{^name => ^name}} = body("return {[input]: input}", input: name)
    assert_raise ArgumentError, fn -> String.to_existing_atom(name) end
  end
end

defmodule Caxton.FIPATest do
  use Caxton.Case, async: true

  alias Caxton.{DecodeError, FIPA}
  alias Caxton.FIPA.{AID, SL}

  doctest FIPA
  doctest SL

  defp ok!({:ok, value}), do: value

  defp lines(file) do
    for line <- File.stream!("test/fixtures/jade/#{file}"), do: ok!(Caxton.Codec.from_json(line))
  end

  defp time(nil), do: nil

  defp time(iso) do
    {:ok, time, 0} = DateTime.from_iso8601(iso)
    time
  end

  defp expected(fields) do
    labels =
      for name <- ~w(language encoding ontology protocol conversation_id reply_with in_reply_to)a,
          do: {name, fields["#{name}"]}

    struct!(
      %Message{
        performative: Message.Fields.performative!(fields["performative"]),
        sender: fields["sender"] && aid(fields["sender"]),
        receiver: aids(fields["receivers"]),
        reply_to: aids(fields["reply_to"]),
        content:
          if(text = fields["content_base64"], do: Base.decode64!(text), else: fields["content"]),
        reply_by: time(fields["reply_by"]),
        params: fields["user"]
      },
      labels
    )
  end

  defp aids(list), do: if(list != [], do: Enum.map(list, &aid/1))

  defp aid(aid),
    do: %AID{
      name: aid["name"],
      addresses: aid["addresses"],
      resolvers: aids(aid["resolvers"]) || [],
      params: aid["user"] || %{}
    }

  test "each message that JADE wrote has the fields that JADE reads, and survives a round trip" do
    recorded = lines("messages.jsonl")
    assert length(recorded) > 70

    for %{"name" => name, "wire_base64" => wire, "fields" => fields} <- recorded do
      assert {name, FIPA.decode(Base.decode64!(wire))} == {name, {:ok, expected(fields)}}
      assert {name, FIPA.decode(FIPA.encode(expected(fields)))} == {name, {:ok, expected(fields)}}
    end
  end

  test "unusual input is read as JADE reads it, but where JADE leaves the specification" do
    own = %{
      "bytelen_utf8_byte_count" => {:content, "héllo"},
      "bytelen_utf8_byte_count_last" => {:content, "héllo"},
      "sexpr_content" => {:content, "(a b)"},
      "number_content" => {:content, "42"},
      "sexpr_conversation_id" => {:conversation_id, ~s[(a (b 1) "c d")]},
      "receiver_without_set" => {:receiver, [%AID{name: "b@p"}]},
      "date_no_millis" => {:reply_by, ~U[2030-01-02 03:04:05.000Z]},
      "unknown_performative" => {:performative, :query},
      "no_space_after_string" => {:language, "l"}
    }

    for %{"name" => name, "wire_base64" => wire, "jade_reads" => fields} <-
          lines("parser-probes.jsonl") do
      decoded = FIPA.decode(Base.decode64!(wire))

      case own[name] || name do
        {field, value} ->
          assert {:ok, %{^field => ^value}} = decoded

        refused when refused in ~w(param_without_x trailing_text) ->
          assert {:error, %DecodeError{}} = decoded

        "date_relative" ->
          assert DateTime.diff(ok!(decoded).reply_by, DateTime.utc_now()) in 1..60

        _same ->
          assert {name, decoded} == {name, {:ok, expected(fields)}}
      end
    end
  end

  test "an error has its position and its cause" do
    for {text, position, cause} <- [
          {"", 0, "ends too soon"},
          {"(infrom)", 1, "no performative"},
          {"(inform :contnet a)", 8, "X-"},
          {~s[(inform :content "a)], 17, "closing quote"},
          {~s[(inform :content #99999999999999999999"a)], 17, "shorter"},
          {"(inform :reply-by 20300230T000000000Z)", 18, "date"},
          {"(inform :sender (agent-identifier))", 16, ":name"},
          {"(inform :X-JADE-Encoding Base64 :content ???)", 41, "Base64"},
          {"(inform :content " <> String.duplicate("(", 100_000), 80, "nested"}
        ] do
      assert {:error, %DecodeError{position: ^position, detail: detail}} = FIPA.decode(text)
      assert detail =~ cause
    end
  end

  test "what JADE lacks is written as what it has" do
    written = &ok!(FIPA.decode(FIPA.encode(&1)))

    assert %{performative: :query_ref, language: "json", content: ~S({"a":"\u00e9\ud83d\ude00"})} =
             written.(performative: :query, content: %{a: "é😀"})

    assert %{performative: :inform, content: "((on 1))", params: %{"n" => "[1]"}} =
             written.(
               performative: :inform_done,
               language: "fipa-sl0",
               content: %{"@type" => "on", "@args" => [1]},
               params: %{n: [1]}
             )

    for {fields, cause} <- [
          {[params: %{"a b" => "c"}], ~r/"a b"/},
          {[receiver: {:topic, "t"}], ~r/a name/},
          {%Caxton.Message{reply_by: "soon"}, ~r/reply_by must be/},
          {[sender: %FIPA.AID{name: "a", addresses: "x"}], ~r/addresses to be a list/},
          {[sender: %FIPA.AID{name: "a", resolvers: nil}], ~r/resolvers to be a list/},
          {[content: {1}], ~r/tuple/}
        ],
        do: assert_raise(ArgumentError, cause, fn -> FIPA.encode(fields) end)

    for fields <- [
          %{"sender" => "a", "language" => "json"},
          %Caxton.Message{sender: "a", language: :json, params: nil}
        ],
        do:
          assert(
            {:ok, %{sender: %{name: "a"}, language: "json"}} = FIPA.decode(FIPA.encode(fields))
          )
  end

  test "JADE's SL survives a round trip, and what SL cannot say is named" do
    for path <- [_ | _] = Path.wildcard("test/fixtures/jade/sl/*") do
      assert {:ok, data} = SL.decode(File.read!(path))
      assert SL.decode(ok!(SL.encode(data))) == {:ok, data}
    end

    assert {:ok, %{"@type" => "iota", "term" => %{"@variable" => "x"}}} =
             SL.decode(File.read!("test/fixtures/jade/sl/df_subscribe.sl"))

    assert SL.decode("(0x1f 0X1F -0x1F 0x 0x-1)") == {:ok, [31, 31, -31, "0x", "0x-1"]}
    assert {:error, "content.a[1] is null" <> _} = SL.encode(%{"@type" => "f", a: [1, nil]})
    assert {:error, %DecodeError{position: 9}} = SL.decode("((f :a 1 :a 2))")
  end

  test "an ontology's sets, dates and own types are written and read" do
    ontology =
      Caxton.Ontology.new("o", %{
        kind: %{properties: %{type: %{type: "string"}}},
        order: %{
          properties: %{
            dueAt: %{format: "date-time"},
            tags: %{uniqueItems: true, items: %{type: "string"}},
            kind: %{"$ref": "kind"}
          }
        }
      })

    order = %{
      "type" => "order",
      "dueAt" => "2030-01-01T00:00:00.000Z",
      "tags" => ["7"],
      "kind" => %{"@type" => "kind", "type" => "order"}
    }

    assert SL.encode(order, ontology: ontology) ==
             {:ok,
              ~s[((order :dueAt 20300101T000000000Z :kind (kind :type order) :tags (set "7")))]}

    assert SL.decode(
             "((Order :DUEAT 20300101T000000000Z :kind (kind :type order) :tags (set 7)))",
             ontology: ontology
           ) ==
             {:ok, order}
  end
end

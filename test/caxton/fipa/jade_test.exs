defmodule Caxton.FIPA.JadeTest do
  # Against JADE itself: test/fixtures/jade/Peer.java.
  use Caxton.Case

  alias Caxton.{Directory, Ontology, Protocol, Servers}
  alias Caxton.FIPA.Transport

  @moduletag :external
  @platform :with_jade
  @echo "export const onMessage = (msg) => msg.content"

  setup_all do
    shop =
      Ontology.new("shop", %{
        book: %{required: ["title"], properties: %{title: %{type: "string"}}},
        quote: %{
          "x-sl": "action",
          properties: %{book: %{"$ref": "book"}, until: %{type: "string", format: "date-time"}}
        },
        costs: %{
          "x-sl": ["book", "price"],
          properties: %{book: %{"$ref": "book"}, price: %{type: "number"}}
        }
      })

    {port, dir} = {Servers.free_port(), Path.expand("tmp/jade")}
    start_supervised!({Caxton.Platform, name: @platform, ontologies: [shop]})

    start_supervised!(
      {Transport,
       platform: @platform, name: "caxton", port: 0, peers: [jade: "http://127.0.0.1:#{port}/acc"]}
    )

    classpath =
      System.get_env("CAXTON_JADE_CLASSPATH") ||
        raise "JADE is not here; scripts/test --all fetches it"

    assert {_, 0} =
             System.cmd("javac", ["-cp", classpath, "-d", dir, "test/fixtures/jade/Peer.java"],
               stderr_to_stdout: true
             )

    Servers.start(
      [
        "java",
        "--add-exports=java.xml/com.sun.org.apache.xerces.internal.jaxp=ALL-UNNAMED",
        "-cp",
        "#{classpath}:#{dir}",
        "Peer",
        "#{Servers.free_port()}",
        "#{port}",
        Transport.address(@platform),
        dir
      ],
      port
    )

    eventually(
      fn ->
        match?(
          {:ok, %{content: "ready"}},
          Agent.ask({@platform, "driver@jade"}, [ontology: "order", content: "hello"],
            timeout: 500
          )
        )
      end,
      60
    )

    :ok
  end

  defp order(words) do
    assert {:ok, %{content: outcome}} =
             Agent.ask({@platform, "driver@jade"}, [ontology: "order", content: words],
               timeout: 30_000
             )

    outcome
  end

  defp exported!(source, opts \\ []),
    do: agent!(source, [platform: @platform, exported: true] ++ opts)

  test "a request each way" do
    for content <- [
          "say \"hi\" \\\" (twice) \\",
          %{"text" => "é \"😀\"\n", "n" => [1, 2.5, nil]},
          <<0, 255, 34>>
        ],
        do: assert(content!({@platform, "echo@jade"}, content) == content)

    relay =
      "export const onMessage = async (msg, ctx) => (await ctx.ask('echo@jade', {content: [1]})).content"

    assert content!({@platform, agent!(relay, platform: @platform)}) == [1]
    name = exported!(@echo)
    assert order("request #{name}") == "INFORM #{name}@caxton ping"
  end

  test "an unknown receiver each way, and a hidden agent is one" do
    assert {:ok,
            %{
              performative: :failure,
              sender: "ams@jade",
              content: %{"error" => "unknown_receiver", "receiver" => "nobody@jade"}
            }} = Agent.ask({@platform, "nobody@jade"}, [])

    for name <- ["nobody", agent!(@echo, platform: @platform)],
        do: assert(order("request #{name}") == "FAILURE ams@caxton #{name}@caxton")
  end

  test "a contract net with JADE as the initiator" do
    bidder =
      &"export const onMessage = (msg) => ({cfp: msg.content?.kg * #{&1}, 'accept-proposal': 'shipped'})[msg.performative]"

    [dear, cheap] = [exported!(bidder.(4)), exported!(bidder.(3))]
    assert order("net #{dear} #{cheap} nobody") == ~s(#{cheap}@caxton "shipped")
  end

  test "a contract net with JADE as a bidder" do
    local = agent!("export const onMessage = () => '9'", platform: @platform)
    choose = &Enum.min_by(&1, fn bid -> bid.content end)

    assert {:ok,
            %{
              bids: [_, _],
              results: [%{sender: "bidder@jade", content: "hauled"}],
              declined: %{"nobody@jade" => _}
            }} =
             Protocol.contract_net(["bidder@jade", "nobody@jade", local], "2 kg",
               choose: choose,
               platform: @platform,
               timeout: 20_000
             )
  end

  test "a DF search each way, and only exported agents are listed" do
    assert [%{agent: "bidder@jade", name: "haulage"}] =
             Directory.search([name: "haulage", at: "jade"], platform: @platform)

    searcher =
      agent!("export const onMessage = (msg, ctx) => ctx.search({name: 'HAULAGE', at: 'jade'})",
        platform: @platform
      )

    assert [%{"agent" => "bidder@jade"}] = content!({@platform, searcher})

    [one, two] =
      Enum.sort(
        for _ <- 1..2,
            do:
              exported!(@echo, capabilities: [[name: "print", cost: 2, properties: %{size: "A4"}]])
      )

    agent!(@echo, platform: @platform, capabilities: ["print"])
    assert order("search PRINT") == "[#{one}@caxton+ #{two}@caxton+]"
    assert order("search none") == "[]"
    assert order("agents") == "#{one}@caxton #{two}@caxton ams@caxton df@caxton"
  end

  test "JADE registers with our DF, and subscribes to it" do
    assert order("subscribe binding") == "sent"
    assert order("register binding") == "echo@jade"
    assert order("notice") == "[echo@jade+]"
    assert order("register binding") =~ "already-registered"
    assert content!({@platform, {:capability, "binding"}}, "by capability") == "by capability"

    assert order("modify gilding") == "echo@jade"
    assert order("notice") == "[echo@jade-]"
    assert [%{name: "gilding"}] = Directory.search([agent: "echo@jade"], platform: @platform)
    assert order("deregister gilding") == "done"
    assert order("deregister gilding") =~ "not-registered"

    name = exported!(@echo, capabilities: ["binding"])
    assert order("notice") == "[#{name}@caxton+]"
    Agent.stop({@platform, name})
    assert order("notice") == "[#{name}@caxton-]"
  end

  test "the guide's agent registers with JADE's DF" do
    [_, source] = Regex.run(~r/```js\n(\/\/ printer.js.*?)```/s, File.read!("docs/jade.md"))
    name = exported!(source)
    # It registers on a timer, after its start has returned.
    %{agent: found} =
      eventually(fn ->
        List.first(Directory.search([name: "printing", at: "jade"], platform: @platform))
      end)

    assert content!({@platform, found}, "a page") == "printed a page"
    assert found == "#{name}@caxton"
  end

  test "a JavaScript agent answers a JADE ontology" do
    seller = """
    export const onMessage = ({content: {type, book, until}}) =>
      ({type: "costs", book: {title: `${type} ${book.title} ${until}`}, price: 7.5})
    """

    assert order("quote #{exported!(seller)}") ==
             ~S[quote The "1984" (set) 1970-01-02T00:00:00.000Z 7.5]
  end
end

defmodule Caxton.OntologyTest do
  use Caxton.Case, async: true

  alias Caxton.Ontology

  doctest Ontology

  @order %{type: "object", required: ["qty"], properties: %{qty: %{type: "integer", minimum: 1}}}
  @counter "export const onMessage = (m, ctx) => ({qty: ctx.state.n = (ctx.state.n ?? 0) + 1})"

  test "content that does not fit is not understood, and never reaches the handler" do
    platform = platform!(ontologies: [Ontology.new("shop", order: @order)])

    [open, strict] =
      for spoken <- [[], ["shop"]],
          do: {platform, agent!(@counter, platform: platform, ontologies: spoken)}

    for {agent, ontology} <- [{open, "shop"}, {strict, "shop"}, {strict, nil}] do
      assert {:ok, %{performative: :not_understood, content: fault}} =
               Agent.ask(agent, ontology: ontology, content: %{qty: 0})

      assert %{
               "path" => "/qty",
               "schema" => "order",
               "message" => "the content at /qty does not fit" <> _
             } = fault
    end

    assert {:ok, %{performative: :not_understood}} =
             Agent.ask(strict, ontology: "other", content: %{qty: 1})

    assert {:ok, %{content: %{"qty" => 1}}} =
             Agent.ask(strict, ontology: "shop", content: %{qty: 5})

    assert {:ok, %{content: %{"qty" => 1}}} =
             Agent.ask(open, ontology: "other", content: "anything")
  end

  test "a reply is checked too" do
    platform = platform!(ontologies: [Ontology.new("shop", order: @order)])

    agent =
      {platform, agent!("export const onMessage = () => ({qty: 'many'})", platform: platform)}

    assert {:ok, %{performative: :not_understood, content: %{"path" => "/qty"}}} =
             Agent.ask(agent, ontology: "shop", content: %{qty: 1})
  end

  test "ontologies join, unless they disagree" do
    base = Ontology.new("base", order: @order)

    joined =
      Ontology.join("more", [base, base, [batch: %{type: "array", items: %{"$ref" => "order"}}]])

    assert Ontology.check(joined, [%{qty: 1}]) == :ok
    assert {:error, %{path: "/1/qty"}} = Ontology.check(joined, [%{qty: 1}, %{qty: 0.5}])

    assert_raise ArgumentError, ~r/disagree about the schema "order"/, fn ->
      Ontology.join("x", [base, [order: true]])
    end
  end

  test "nothing is fetched, and a wrong schema is refused" do
    {:ok, listener} = :gen_tcp.listen(0, ip: {127, 0, 0, 1})
    {:ok, port} = :inet.port(listener)

    for address <- ["http://127.0.0.1:#{port}/schema", "file://#{Path.expand("package.json")}"] do
      assert_raise ArgumentError, ~r/never fetched/, fn ->
        Ontology.new("x", a: %{"$ref" => address})
      end
    end

    assert :gen_tcp.accept(listener, 0) == {:error, :timeout}

    assert_raise ArgumentError, ~r/"a" is not valid/, fn ->
      Ontology.new("x", a: %{type: "text"})
    end
  end

  test "hostile content gets an answer" do
    ontology =
      Ontology.new("x",
        tree: %{
          anyOf: [
            %{type: "number", maximum: 5},
            %{type: "string", pattern: "^(a+)+$"},
            %{type: "array", items: %{"$ref" => "#"}}
          ]
        }
      )

    assert Ontology.check(ontology, Enum.reduce(1..256, 1, fn _, inner -> [inner] end)) == :ok

    for content <- [10 ** 400, 10 ** 30, String.duplicate("a", 100_000) <> "!"],
        do: assert({:error, _} = Ontology.check(ontology, content))
  end
end

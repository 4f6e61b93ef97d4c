defmodule Caxton.CodeModeTest do
  use Caxton.Case, async: true

  alias Caxton.{CodeMode, Tool}

  doctest CodeMode
  doctest Tool

  defp run(tool, code), do: tool.callback.(%{"code" => code})

  test "declarations follow the schemas, and a description stays a comment" do
    schema = %{
      "$defs": %{node: %{type: "object", properties: %{next: %{"$ref": "#/$defs/node"}}}},
      type: "object",
      required: ["sku"],
      properties: %{
        "a-b": %{type: ["integer", "null"]},
        first: %{"$ref": "#/$defs/node"},
        sku: %{type: "array", items: %{enum: ["A", 1]}, description: "Which."}
      }
    }

    stock =
      {& &1,
       schema: schema,
       output_schema: %{type: "array", items: %{type: "string"}},
       description: "Ends */ here\n}"}

    declarations = Tool.declarations("get-stock": stock, ping: & &1)

    assert declarations == """
           declare const tools: {
             /** Ends *\\/ here } */
             "get-stock"(args: {
               "a-b"?: number | null;
               first?: {
                 next?: unknown;
               };
               /** Which. */
               sku: Array<"A" | 1>;
             }): Promise<string[]>;
             ping(args?: unknown): Promise<unknown>;
           };
           """

    assert {:ok, _module} = Caxton.compile(declarations, language: :typescript)
  end

  test "a schema of nil is refused, and does not turn the check off" do
    assert_raise ArgumentError, ~r/schema is valid/, fn ->
      Tool.declarations(ping: {& &1, schema: nil})
    end
  end

  test "the model reads its own errors and logs, and long output is cut" do
    tool = CodeMode.tool(tools: [ping: & &1], fuel: 50_000_000)
    assert tool.description =~ "ping(args?: unknown)"
    assert run(tool, "console.log('hi'); tools.ping([1])") == {:ok, "[1]\n\nLogs:\nhi"}

    for {code, text} <- [
          {"\nnull.a", "main.js:2"},
          {"\nlet = ;", "line 2"},
          {"tools.pong()", "it has ping"},
          {"for (;;);", "fuel_exhausted"}
        ] do
      assert {:ok, "Error" <> message} = run(tool, code)
      assert message =~ text
    end

    assert {:ok, text} = run(tool, "'é'.repeat(100_000)")
    assert String.valid?(text) and byte_size(text) < 16_100 and text =~ "[truncated"
    assert {:ok, "Error" <> _how} = tool.callback.(%{})
  end

  test "with many tools, the model searches for them" do
    tools = for n <- 1..300, do: {"tool#{n}", {fn _ -> n end, description: "Counts to #{n}."}}
    tool = CodeMode.tool(tools: [{"search", fn _ -> "mine" end} | tools])
    assert byte_size(tool.description) < 1_500 and tool.description =~ "search_tools(query"

    code = """
    const [{name}] = await tools.search_tools("counts 277");
    [await tools[name](), await tools.search(), (await tools.describe(name)).includes("Counts to 277.")]
    """

    assert run(tool, code) == {:ok, ~s([277,"mine",true])}
  end
end

defmodule Caxton.DemoTest do
  use ExUnit.Case, async: true

  @moduletag :tmp_dir

  defp demo(arguments) do
    code =
      ~s|Application.ensure_all_started(:caxton_ex); Code.require_file("examples/orders/demo.exs")|

    System.cmd(
      "elixir",
      ["-pa", Application.app_dir(:caxton_ex, "ebin"), "-e", code, "--" | arguments],
      stderr_to_stdout: true
    )
  end

  test "ships its sample, while the rogue is stopped by its caps" do
    assert {output, 0} = demo([])

    for text <- ["fuel_exhausted", "oom", "stack_overflow", ~s(booking: "post-2"), "µs"],
        do: assert(output =~ text)
  end

  test "reads a file as Windows saves it, and names the line of each bad record", %{
    tmp_dir: folder
  } do
    good = ~s({"id": 9007199254740993, "country": "de", "items": [{"qty": 1, "kg": 2}]})
    text = Enum.join(["\uFEFF" <> good, "", "{oops", String.replace(good, "1,", "0,")], "\r\n")

    File.write!(
      file = Path.join(folder, "orders.jsonl"),
      :unicode.characters_to_binary(text, :utf8, {:utf16, :little})
    )

    assert {output, 1} = demo([file])

    for text <- [
          ~s(Order "9007199254740993"),
          "line 3: SyntaxError",
          "line 4: TypeError: items[0].qty"
        ],
        do: assert(output =~ text)
  end
end

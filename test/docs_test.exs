defmodule Caxton.DocsTest do
  # Runs each page's Elixir blocks in order, beside its JavaScript blocks that begin with a file name.
  # A block under `<!-- not run -->` needs an app around it, and is only parsed.
  use Caxton.Case

  @moduletag :tmp_dir

  for page <- ["README.md" | Path.wildcard("docs/*.md")],
      File.read!(page) =~ ~r/^```(elixir|js)$/m do
    test "the examples in #{page} work", %{tmp_dir: folder} do
      blocks =
        Regex.scan(
          ~r/^(<!-- not run -->\n)?```(elixir|js)\n(.*?)^```$/ms,
          File.read!(unquote(page)),
          capture: :all_but_first
        )

      for [_, "js", source] <- blocks do
        assert {:ok, _} = Caxton.compile(source)

        with [_, name] <- Regex.run(~r/\A\/\/ (\S+\.js)\n/, source),
             do: File.write!(Path.join(folder, name), source)
      end

      for [_, "elixir", code] <- blocks, do: assert({:ok, _} = Code.string_to_quoted(code))
      before = Agent.list()

      File.cd!(folder, fn ->
        Code.eval_string(Enum.join(for(["", "elixir", code] <- blocks, do: code), "\n"), [],
          file: unquote(page)
        )
      end)

      Enum.each(Agent.list() -- before, &Agent.stop/1)
    end
  end
end

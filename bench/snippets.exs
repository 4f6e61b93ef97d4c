import Measure

input = order()

# Each text is new, so no call finds its program in the cache.
for {name, code} <- [
      {"JavaScript", "const keys = Object.keys(input);\nreturn keys.length"},
      {"TypeScript", "const keys: string[] = Object.keys(input);\nreturn keys.length"}
    ] do
  count = map_size(input)

  eval = fn ->
    {:ok, %{value: ^count}} = Caxton.eval("#{code} // #{System.unique_integer()}", input)
  end

  eval.()
  row("A new snippet of #{name}, from text to result", latency(2_000, eval))
end

# Usage: elixir reset_echo.exs RESET. For each number on stdin, this runs that many echoes with that
# way to reset memory, and prints the microseconds.
Code.require_file("measure.exs", __DIR__)

reset = String.to_atom(hd(System.argv()))
Application.put_env(:caxton_ex, :memory_reset, reset)
{:ok, _} = Application.ensure_all_started(:caxton_ex)
{:ok, _} = Caxton.Runtime.start_link()
if Caxton.Native.memory_reset() != reset, do: raise("this system cannot reset by #{reset}")

echo = Measure.compile!("export default (x) => x")
order = Measure.order()

for line <- IO.stream(:stdio, :line) do
  times =
    line
    |> String.trim()
    |> String.to_integer()
    |> Measure.times(fn -> {:ok, ^order} = Caxton.run(echo, order) end)

  IO.puts("[#{Enum.join(times, ",")}]")
end

defmodule Measure.Rival do
  @moduledoc false
  # A program that times the same work in another system. It ends with its input.

  @doc "Gives a function from a number of calls to their times."
  @spec start(String.t(), [String.t()]) :: (pos_integer() -> [number()])
  def start(program, arguments) do
    path =
      System.find_executable(program) || raise "#{program} is not on the PATH; run scripts/bench"

    port =
      Port.open({:spawn_executable, path}, [
        :binary,
        :exit_status,
        :stderr_to_stdout,
        line: 8_000_000,
        args: arguments
      ])

    fn count ->
      Port.command(port, "#{count}\n")
      times(port, [])
    end
  end

  defp times(port, said) do
    receive do
      {^port, {:data, {:eol, "[" <> _ = json}}} ->
        {:ok, times} = Caxton.Codec.from_json(json)
        times

      {^port, {:data, {_end, line}}} ->
        times(port, [said, line, ?\n])

      {^port, {:exit_status, status}} ->
        raise "the rival program ended with status #{status}:\n#{said}"
    end
  end
end

defmodule Mix.Tasks.Caxton.Run do
  @shortdoc "Runs a file in the sandbox"

  @moduledoc """
  Runs a file of JavaScript or WebAssembly once, and prints its output as JSON. An agent's output
  is its messages and its state. What the guest logs goes to standard error.

      mix caxton.run mapper.js --input '{"a": 1}'

  #{Mix.Caxton.Local.docs()}
  """

  use Mix.Task

  alias Mix.Caxton.{CLI, Local}

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args) do
    CLI.run(__MODULE__, args, Local.switches(), {1..1, "FILE [--input JSON]"}, &run_file/2)
  end

  defp run_file(opts, [path]) do
    run = Local.prepare!(path, opts)

    case run.() do
      {:ok, output, usage} ->
        Local.log(for {_level, line} <- usage.logs, do: line)
        CLI.print(opts, output, CLI.json(output))

      {:error, error} ->
        Local.fail!(error)
    end
  end
end

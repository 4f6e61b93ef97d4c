defmodule Mix.Tasks.Caxton.Run do
  @shortdoc "Runs a file in the sandbox"

  @moduledoc """
  Runs a file of JavaScript or WebAssembly once, and prints its output as JSON. For an agent, that is its messages and its
  state. What the guest logs goes to standard error.

      mix caxton.run mapper.js --input '{"a": 1}'

  #{Mix.Caxton.Local.docs()}
  """

  use Mix.Task

  alias Mix.Caxton.{CLI, Local}

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args) do
    CLI.run(__MODULE__, args, Local.switches(), {1..1, "FILE [--input JSON]"}, fn opts, [path] ->
      case Local.prepare!(path, opts).() do
        {:ok, output, usage} ->
          Local.log(Enum.map(usage.logs, &elem(&1, 1)))
          CLI.print(opts, output, CLI.json(output))

        {:error, error} ->
          Local.fail!(error)
      end
    end)
  end
end

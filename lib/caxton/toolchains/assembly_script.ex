defmodule Caxton.Toolchains.AssemblyScript do
  @moduledoc false

  @behaviour Caxton.Toolchain

  alias Caxton.Toolchains.Command

  @impl true
  @spec info() :: Caxton.Toolchain.info()
  def info, do: %{language: "assemblyscript", description: "asc", capabilities: ~w(optimize)}

  @impl true
  @spec detect?(Path.t()) :: boolean()
  def detect?(dir), do: Command.first(dir, ["asconfig.json"]) != nil

  @impl true
  @spec check(Path.t()) :: :ok | {:error, String.t()}
  def check(dir), do: Command.check_node_tool(dir, "asc")

  @impl true
  @spec build(Path.t(), Path.t(), keyword()) :: :ok | {:error, String.t()}
  def build(dir, output, opts),
    do:
      Command.run_node_tool(dir, "asc", [
        "--optimizeLevel",
        "#{opts[:optimize]}",
        "--outFile",
        output
      ])
end

defmodule Caxton.Toolchains.AssemblyScript do
  @moduledoc false
  # Builds AssemblyScript with asc.

  @behaviour Caxton.Toolchain

  alias Caxton.Toolchains.{Command, Npm}

  @impl true
  @spec info() :: Caxton.Toolchain.info()
  def info, do: %{language: "assemblyscript", description: "asc", capabilities: ~w(optimize)}

  @impl true
  @spec detect?(Path.t()) :: boolean()
  def detect?(dir), do: Command.has_file?(dir, "asconfig.json")

  @impl true
  @spec check(Path.t()) :: :ok | {:error, String.t()}
  def check(dir), do: Npm.check_tool(dir, "asc")

  @impl true
  @spec build(Path.t(), Path.t(), keyword()) :: :ok | {:error, String.t()}
  def build(dir, output, opts) do
    args = ["--optimizeLevel", "#{opts[:optimize]}", "--outFile", output]
    Npm.run_tool(dir, "asc", args)
  end
end

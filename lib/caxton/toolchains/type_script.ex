defmodule Caxton.Toolchains.TypeScript do
  @moduledoc false
  # Builds TypeScript with esbuild, which strips the types and does not check them.

  @behaviour Caxton.Toolchain

  alias Caxton.Toolchains.{JavaScript, Npm}

  @impl true
  @spec info() :: Caxton.Toolchain.info()
  def info do
    %{language: "typescript", description: "esbuild", capabilities: ~w(optimize npm source-maps)}
  end

  @impl true
  @spec detect?(Path.t()) :: boolean()
  def detect?(dir), do: JavaScript.entry(dir, "ts") != nil

  @impl true
  @spec check(Path.t()) :: :ok | {:error, String.t()}
  def check(dir), do: Npm.check_tool(dir, "esbuild")

  @impl true
  @spec build(Path.t(), Path.t(), keyword()) :: :ok | {:error, String.t()}
  def build(dir, output, opts), do: JavaScript.bundle(dir, "ts", output, opts)
end

defmodule Caxton.Toolchains.Go do
  @moduledoc false

  @behaviour Caxton.Toolchain

  alias Caxton.Toolchains.Command

  @impl true
  @spec info() :: Caxton.Toolchain.info()
  def info, do: %{language: "go", description: "Go's wasip1 port", capabilities: ~w(optimize)}

  @impl true
  @spec detect?(Path.t()) :: boolean()
  def detect?(dir), do: Command.first(dir, ["go.mod"]) != nil

  @impl true
  @spec check(Path.t()) :: :ok | {:error, String.t()}
  def check(dir) do
    minor =
      with {:ok, version} <- Command.output("go", ["version"], cd: dir),
           [_, minor] <- Regex.run(~r/go1\.(\d+)/, version) do
        String.to_integer(minor)
      else
        _ -> 0
      end

    Command.need(minor >= 24, "install Go 1.24 or later: https://go.dev/dl")
  end

  @impl true
  @spec build(Path.t(), Path.t(), keyword()) :: :ok | {:error, String.t()}
  def build(dir, output, opts) do
    level = if opts[:optimize] == 0, do: "-gcflags=all=-N -l", else: "-ldflags=-s"
    args = ~w(build -buildmode=c-shared -buildvcs=false -trimpath) ++ [level, "-o", output, "."]
    Command.run("go", args, cd: dir, env: [{"GOOS", "wasip1"}, {"GOARCH", "wasm"}])
  end
end

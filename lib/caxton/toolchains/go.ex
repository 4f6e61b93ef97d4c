defmodule Caxton.Toolchains.Go do
  @moduledoc false
  # Builds Go with its own compiler, for the wasip1 port.

  @behaviour Caxton.Toolchain

  alias Caxton.Toolchains.Command

  @impl true
  @spec info() :: Caxton.Toolchain.info()
  def info, do: %{language: "go", description: "Go's wasip1 port", capabilities: ~w(optimize)}

  @impl true
  @spec detect?(Path.t()) :: boolean()
  def detect?(dir), do: Command.has_file?(dir, "go.mod")

  @impl true
  @spec check(Path.t()) :: :ok | {:error, String.t()}
  def check(dir) do
    case minor_version(dir) do
      {:ok, minor} when minor >= 24 -> :ok
      _missing_or_old -> {:error, "install Go 1.24 or later: https://go.dev/dl"}
    end
  end

  defp minor_version(dir) do
    with {:ok, version} <- Command.output("go", ["version"], cd: dir) do
      case Regex.run(~r/go1\.(\d+)/, version) do
        [_match, minor] -> {:ok, String.to_integer(minor)}
        nil -> :error
      end
    end
  end

  @impl true
  @spec build(Path.t(), Path.t(), keyword()) :: :ok | {:error, String.t()}
  def build(dir, output, opts) do
    level = if opts[:optimize] == 0, do: "-gcflags=all=-N -l", else: "-ldflags=-s"
    args = ~w(build -buildmode=c-shared -buildvcs=false -trimpath) ++ [level, "-o", output, "."]
    Command.run("go", args, cd: dir, env: [{"GOOS", "wasip1"}, {"GOARCH", "wasm"}])
  end
end

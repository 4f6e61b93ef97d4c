defmodule Caxton.Toolchains.Python do
  @moduledoc false
  # Builds Python into a component with componentize-py.

  @behaviour Caxton.Toolchain

  alias Caxton.Toolchains.Command

  @impl true
  @spec info() :: Caxton.Toolchain.info()
  def info do
    %{language: "python", description: "componentize-py", capabilities: ~w(component clean)}
  end

  @impl true
  @spec detect?(Path.t()) :: boolean()
  def detect?(dir), do: Command.has_file?(dir, "app.py")

  @impl true
  @spec check(Path.t()) :: :ok | {:error, String.t()}
  def check(_dir) do
    Command.check_installed("componentize-py", "run: pip install componentize-py")
  end

  @impl true
  @spec build(Path.t(), Path.t(), keyword()) :: :ok | {:error, String.t()}
  def build(dir, output, _opts) do
    args = ~w(--wit-path wit --world agent componentize app --output) ++ [output]
    Command.run("componentize-py", args, cd: dir)
  end

  @impl true
  @spec clean(Path.t()) :: :ok | {:error, String.t()}
  def clean(dir) do
    File.rm_rf!(Path.join(dir, "__pycache__"))
    :ok
  end
end

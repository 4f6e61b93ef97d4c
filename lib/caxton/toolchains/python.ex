defmodule Caxton.Toolchains.Python do
  @moduledoc false

  @behaviour Caxton.Toolchain

  alias Caxton.Toolchains.Command

  @impl true
  @spec info() :: Caxton.Toolchain.info()
  def info,
    do: %{language: "python", description: "componentize-py", capabilities: ~w(component clean)}

  @impl true
  @spec detect?(Path.t()) :: boolean()
  def detect?(dir), do: Command.first(dir, ["app.py"]) != nil

  @impl true
  @spec check(Path.t()) :: :ok | {:error, String.t()}
  def check(_dir),
    do:
      Command.need(System.find_executable("componentize-py"), "run: pip install componentize-py")

  @impl true
  @spec build(Path.t(), Path.t(), keyword()) :: :ok | {:error, String.t()}
  def build(dir, output, _opts),
    do:
      Command.run(
        "componentize-py",
        ~w(--wit-path wit --world agent componentize app --output) ++ [output],
        cd: dir
      )

  @impl true
  @spec clean(Path.t()) :: :ok | {:error, String.t()}
  def clean(dir) do
    File.rm_rf!(Path.join(dir, "__pycache__"))
    :ok
  end
end

defmodule Caxton.Toolchains.Executable do
  @moduledoc false
  # Implements the callbacks of `Caxton.Toolchain` by running the executable at `path`.

  alias Caxton.Codec
  alias Caxton.Toolchains.Command

  @spec info(Path.t()) :: Caxton.Toolchain.info()
  def info(path) do
    with {:ok, text} <- Command.output(path, ["info"], stderr_to_stdout: false),
         {:ok, answer} <- Codec.from_json(text),
         {:ok, info} <- cast_info(answer, path) do
      info
    else
      _invalid ->
        Mix.raise(
          ~s(the toolchain #{path} must be an executable that answers "info" with ) <>
            ~s({"language": text}, and optionally "description": text and "capabilities": [text])
        )
    end
  end

  defp cast_info(%{"language" => language} = answer, path) do
    description = answer["description"] || path
    capabilities = answer["capabilities"] || []

    if is_list(capabilities) and
         Enum.all?([language, description | capabilities], &is_binary/1) do
      {:ok, %{language: language, description: description, capabilities: capabilities}}
    else
      :error
    end
  end

  defp cast_info(_answer, _path), do: :error

  @spec detect?(Path.t(), Path.t()) :: boolean()
  def detect?(path, dir) do
    # This raises for a wrong path, which would otherwise look like a toolchain that said no.
    info(path)
    Command.run(path, ["detect", dir]) == :ok
  end

  @spec check(Path.t(), Path.t()) :: :ok | {:error, String.t()}
  def check(path, dir), do: Command.run(path, ["check", dir])

  @spec build(Path.t(), Path.t(), Path.t(), keyword()) :: :ok | {:error, String.t()}
  def build(path, dir, output, opts) do
    Command.run(path, ["build", dir, output, "#{opts[:optimize]}"])
  end

  @spec clean(Path.t(), Path.t()) :: :ok | {:error, String.t()}
  def clean(path, dir), do: Command.run(path, ["clean", dir])
end

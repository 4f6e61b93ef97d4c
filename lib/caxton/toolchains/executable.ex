defmodule Caxton.Toolchains.Executable do
  @moduledoc false
  # The callbacks of `Caxton.Toolchain`, for one that is a program.

  alias Caxton.Codec
  alias Caxton.Toolchains.Command

  @spec info(Path.t()) :: Caxton.Toolchain.info()
  def info(path) do
    with {:ok, text} <- Command.output(path, ["info"], stderr_to_stdout: false),
         {:ok, %{"language" => language} = info} <- Codec.from_json(text),
         {description, capabilities} when is_list(capabilities) <-
           {info["description"] || path, info["capabilities"] || []},
         true <- Enum.all?([language, description | capabilities], &is_binary/1) do
      %{language: language, description: description, capabilities: capabilities}
    else
      _ ->
        Mix.raise(
          ~s(the toolchain #{path} must be an executable that answers "info" with ) <>
            ~s({"language": text}, and optionally "description": text and "capabilities": [text])
        )
    end
  end

  @spec detect?(Path.t(), Path.t()) :: boolean()
  def detect?(path, dir) do
    # Raises for a wrong path, which would otherwise be passed over in silence.
    info(path)
    Command.run(path, ["detect", dir]) == :ok
  end

  @spec check(Path.t(), Path.t()) :: :ok | {:error, String.t()}
  def check(path, dir), do: Command.run(path, ["check", dir])

  @spec build(Path.t(), Path.t(), Path.t(), keyword()) :: :ok | {:error, String.t()}
  def build(path, dir, output, opts),
    do: Command.run(path, ["build", dir, output, "#{opts[:optimize]}"])

  @spec clean(Path.t(), Path.t()) :: :ok | {:error, String.t()}
  def clean(path, dir), do: Command.run(path, ["clean", dir])
end

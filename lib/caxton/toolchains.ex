defmodule Caxton.Toolchains do
  @moduledoc false
  # Finds toolchains, and builds with them.

  alias Caxton.{Options, Toolchain}

  alias Caxton.Toolchains.{
    AssemblyScript,
    C,
    Command,
    Executable,
    Go,
    JavaScript,
    Python,
    Rust,
    TypeScript
  }

  @typedoc "A module that implements `Caxton.Toolchain`, or the path of an executable."
  @type t :: module() | Path.t()

  # The script languages come late, because a project in any language may hold some scripts.
  @bundled [Rust, Go, AssemblyScript, TypeScript, Python, C, JavaScript]
  @source_extensions ~w(.c .cc .cpp .cxx .go .h .hh .hpp .json .mod .py .rs .toml .ts .tsx .wit)

  @doc "Returns the toolchains in order of priority."
  @spec all() :: [t()]
  def all, do: Application.get_env(:caxton_ex, :toolchains, []) ++ @bundled

  @spec info(t()) :: Toolchain.info()
  def info(toolchain), do: call(toolchain, :info, [])

  @spec check(t(), Path.t()) :: :ok | {:error, String.t()}
  def check(toolchain, dir), do: call(toolchain, :check, [dir])

  @spec clean(t(), Path.t()) :: :ok | {:error, String.t()}
  def clean(path, dir) when is_binary(path), do: call(path, :clean, [dir])

  def clean(module, dir) do
    if function_exported?(Code.ensure_loaded!(module), :clean, 1),
      do: module.clean(dir),
      else: :ok
  end

  @doc "Finds the toolchain for `language`, or detects it from the project if that is `nil`."
  @spec pick(Path.t(), String.t() | nil) :: {:ok, t()} | {:error, String.t()}
  def pick(dir, language) do
    cond do
      not File.dir?(dir) -> {:error, "#{dir} is not a folder"}
      language == nil -> detect(dir)
      true -> find(language)
    end
  end

  defp detect(dir) do
    if toolchain = Enum.find(all(), &call(&1, :detect?, [dir])) do
      {:ok, toolchain}
    else
      {:error, "no toolchain knows #{dir}; give --lang, one of #{Enum.join(languages(), ", ")}"}
    end
  end

  defp find(language) do
    if toolchain = Enum.find(all(), &(info(&1).language == language)) do
      {:ok, toolchain}
    else
      {:error,
       "no toolchain is for #{inspect(language)}#{Options.suggest(language, languages())}"}
    end
  end

  defp languages, do: all() |> Enum.map(&info(&1).language) |> Enum.uniq() |> Enum.sort()

  @doc "Builds the project. `output` is replaced in one step, and only if the build succeeds."
  @spec build(t(), Path.t(), Path.t(), Toolchain.level()) :: :ok | {:error, String.t()}
  def build(toolchain, dir, output, level) do
    draft = Path.join(Path.dirname(output), ".#{System.pid()}-#{Path.basename(output)}")

    try do
      with :ok <- check_output(toolchain, dir, output),
           :ok <- make_folder(Path.dirname(output)),
           :ok <- check(toolchain, dir),
           :ok <- call(toolchain, :build, [dir, draft, [optimize: level]]) do
        install(draft, output)
      end
    after
      File.rm(draft)
    end
  end

  defp install(draft, output) do
    case File.rename(draft, output) do
      :ok -> :ok
      {:error, reason} -> {:error, "the build gave no #{output}: #{:file.format_error(reason)}"}
    end
  end

  @doc "Returns an error if `output` is one of the project's sources."
  @spec check_output(t(), Path.t(), Path.t()) :: :ok | {:error, String.t()}
  def check_output(toolchain, dir, output) do
    if File.regular?(output) and inside?(output, dir) and source?(toolchain, dir, output) do
      {:error, "#{output} is a source of the project, and the output would replace it"}
    else
      :ok
    end
  end

  # Compares each folder above `path` with `dir`, because either may be reached through a link.
  defp inside?(path, dir) do
    path
    |> Path.dirname()
    |> Path.split()
    |> Enum.scan(fn name, parent -> Path.join(parent, name) end)
    |> Enum.any?(&Command.same_file?(&1, dir))
  end

  defp source?(toolchain, dir, path) do
    Path.extname(path) in @source_extensions or
      (toolchain in [JavaScript, TypeScript] and JavaScript.source?(dir, path))
  end

  @spec make_folder(Path.t()) :: :ok | {:error, String.t()}
  def make_folder(path) do
    case File.mkdir_p(path) do
      :ok ->
        :ok

      {:error, reason} ->
        {:error, "cannot make the folder #{path}: #{:file.format_error(reason)}"}
    end
  end

  defp call(path, callback, args) when is_binary(path) do
    apply(Executable, callback, [Path.expand(path) | args])
  end

  defp call(module, callback, args), do: apply(module, callback, args)
end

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

  @type t :: module() | Path.t()

  # The scripts come last, since a project of any language may hold some.
  @bundled [Rust, Go, AssemblyScript, TypeScript, Python, C, JavaScript]
  @sources ~w(.c .cc .cpp .cxx .go .h .hh .hpp .json .mod .py .rs .toml .ts .tsx .wit)

  @spec all() :: [t()]
  def all, do: Application.get_env(:caxton_ex, :toolchains, []) ++ @bundled

  @spec call(t(), atom(), list()) :: term()
  def call(path, name, args) when is_binary(path),
    do: apply(Executable, name, [Path.expand(path) | args])

  def call(module, name, args) do
    if name == :clean and not function_exported?(Code.ensure_loaded!(module), :clean, 1),
      do: :ok,
      else: apply(module, name, args)
  end

  @spec pick(Path.t(), String.t() | nil) :: {:ok, t()} | {:error, String.t()}
  def pick(dir, language) do
    fits? = if language, do: &(language(&1) == language), else: &call(&1, :detect?, [dir])

    cond do
      not File.dir?(dir) ->
        {:error, "#{dir} is not a folder"}

      toolchain = Enum.find(all(), fits?) ->
        {:ok, toolchain}

      language ->
        {:error,
         "no toolchain is for #{inspect(language)}#{Options.suggest(language, languages())}"}

      true ->
        {:error, "no toolchain knows #{dir}; give --lang, one of #{Enum.join(languages(), ", ")}"}
    end
  end

  @doc "`output` changes only if the build succeeds, and then all at once."
  @spec build(t(), Path.t(), Path.t(), Toolchain.level()) :: :ok | {:error, String.t()}
  def build(toolchain, dir, output, level) do
    draft = Path.join(Path.dirname(output), ".#{System.pid()}-#{Path.basename(output)}")

    try do
      with :ok <- spare(toolchain, dir, output),
           :ok <- folder(Path.dirname(output)),
           :ok <- call(toolchain, :check, [dir]),
           :ok <- call(toolchain, :build, [dir, draft, [optimize: level]]),
           {:error, reason} <- File.rename(draft, output),
           do: {:error, "the build gave no #{output}: #{:file.format_error(reason)}"}
    after
      File.rm(draft)
    end
  end

  @doc "An error if `output` is one of the project's sources."
  @spec spare(t(), Path.t(), Path.t()) :: :ok | {:error, String.t()}
  def spare(toolchain, dir, output) do
    folders = Enum.scan(Path.split(Path.dirname(output)), &Path.join(&2, &1))

    if File.regular?(output) and Enum.any?(folders, &Command.same?(&1, dir)) and
         (Path.extname(output) in @sources or
            (toolchain in [JavaScript, TypeScript] and JavaScript.source?(dir, output))),
       do: {:error, "#{output} is a source of the project, and the output would replace it"},
       else: :ok
  end

  @spec folder(Path.t()) :: :ok | {:error, String.t()}
  def folder(path) do
    with {:error, reason} <- File.mkdir_p(path),
         do: {:error, "cannot make the folder #{path}: #{:file.format_error(reason)}"}
  end

  defp language(toolchain), do: call(toolchain, :info, []).language
  defp languages, do: all() |> Enum.map(&language/1) |> Enum.uniq() |> Enum.sort()
end

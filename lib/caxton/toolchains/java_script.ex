defmodule Caxton.Toolchains.JavaScript do
  @moduledoc false
  # Builds JavaScript. A project with a package.json is bundled by esbuild, and any other project
  # is a single file that is checked and copied.

  @behaviour Caxton.Toolchain

  alias Caxton.Toolchains.{Command, Npm}

  @esbuild_flags ~w(--bundle --format=esm --external:caxton --sourcemap=inline
                    --sources-content=false --log-level=error)

  @impl true
  @spec info() :: Caxton.Toolchain.info()
  def info do
    %{
      language: "javascript",
      description: "esbuild, if there is a package.json",
      capabilities: ~w(optimize npm source-maps)
    }
  end

  @impl true
  @spec detect?(Path.t()) :: boolean()
  def detect?(dir), do: entry(dir, "js") != nil

  @impl true
  @spec check(Path.t()) :: :ok | {:error, String.t()}
  def check(dir), do: if(Npm.project?(dir), do: Npm.check_tool(dir, "esbuild"), else: :ok)

  @impl true
  @spec build(Path.t(), Path.t(), keyword()) :: :ok | {:error, String.t()}
  def build(dir, output, opts) do
    if Npm.project?(dir) do
      bundle(dir, "js", output, opts)
    else
      with {:ok, entry} <- fetch_entry(dir, "js"), do: copy(dir, entry, output)
    end
  end

  @doc "Returns the project's entry file with that extension, relative to `dir`."
  @spec entry(Path.t(), String.t()) :: Path.t() | nil
  def entry(dir, extension), do: Enum.find(entry_names(extension), &Command.has_file?(dir, &1))

  @doc "Returns whether `path` is one of the project's scripts, and not the output of a build."
  @spec source?(Path.t(), Path.t()) :: boolean()
  def source?(dir, path) do
    cond do
      Npm.project?(dir) or entry(dir, "ts") != nil ->
        Path.extname(path) in ~w(.cjs .js .jsx .mjs) and not bundle?(path)

      entry = entry(dir, "js") ->
        Command.same_file?(path, Path.join(dir, entry))

      true ->
        false
    end
  end

  # Every bundle that `bundle/4` writes has an inline source map.
  defp bundle?(path), do: String.contains?(File.read!(path), "//# sourceMappingURL=data:")

  @doc "Bundles the project with esbuild, starting from its entry file with that extension."
  @spec bundle(Path.t(), String.t(), Path.t(), keyword()) :: :ok | {:error, String.t()}
  def bundle(dir, extension, output, opts) do
    # The bundle is written inside the project, because its source map's paths are relative to it.
    draft = Path.join(dir, ".bundle-#{System.pid()}.js")
    minify = if opts[:optimize] == 3, do: ["--minify"], else: []
    flags = ["--outfile=#{draft}"] ++ @esbuild_flags ++ minify

    try do
      with {:ok, entry} <- fetch_entry(dir, extension),
           :ok <- Npm.run_tool(dir, "esbuild", [entry | flags]) do
        File.cp!(draft, output)
      end
    after
      File.rm(draft)
    end
  end

  defp copy(dir, entry, output) do
    File.cp!(Path.join(dir, entry), output)

    case Command.check_loadable(output) do
      :ok ->
        :ok

      {:error, why} ->
        {:error,
         "#{entry}: #{why}\nIf it imports other files or packages, add a package.json that " <>
           "has esbuild in its devDependencies, and this task will bundle them."}
    end
  end

  defp fetch_entry(dir, extension) do
    case entry(dir, extension) do
      nil -> {:error, "#{dir} has none of #{Enum.join(entry_names(extension), ", ")}"}
      entry -> {:ok, entry}
    end
  end

  defp entry_names(extension) do
    for name <- ~w(agent src/agent index src/index), do: "#{name}.#{extension}"
  end
end

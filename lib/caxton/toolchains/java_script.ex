defmodule Caxton.Toolchains.JavaScript do
  @moduledoc false

  @behaviour Caxton.Toolchain

  alias Caxton.Toolchains.Command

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
  def check(dir), do: if(alone?(dir), do: :ok, else: Command.check_node_tool(dir, "esbuild"))

  @impl true
  @spec build(Path.t(), Path.t(), keyword()) :: :ok | {:error, String.t()}
  def build(dir, output, opts) do
    if entry(dir, "js") && alone?(dir),
      do: copy(dir, entry(dir, "js"), output),
      else: bundle(dir, "js", output, opts)
  end

  @spec entry(Path.t(), String.t()) :: Path.t() | nil
  def entry(dir, extension), do: Command.first(dir, entries(extension))

  @doc "Whether a file of the project is a script of its own, and no earlier output. Each bundle has a source map."
  @spec source?(Path.t(), Path.t()) :: boolean()
  def source?(dir, path) do
    if alone?(dir) and entry(dir, "ts") == nil,
      do: Command.same?(path, Path.join(dir, entry(dir, "js") || "")),
      else:
        Path.extname(path) in ~w(.cjs .js .jsx .mjs) and
          not (File.read!(path) =~ "//# sourceMappingURL=data:")
  end

  @spec bundle(Path.t(), String.t(), Path.t(), keyword()) :: :ok | {:error, String.t()}
  def bundle(dir, extension, output, opts) do
    with :ok <-
           Command.need(
             entry(dir, extension),
             "#{dir} has none of #{Enum.join(entries(extension), ", ")}"
           ) do
      # A source map's paths start from the folder that the bundle is written to.
      draft = Path.join(dir, ".bundle-#{System.pid()}.js")

      args =
        ~w(--bundle --format=esm --external:caxton --sourcemap=inline --sources-content=false --log-level=error)

      minify = if opts[:optimize] == 3, do: ["--minify"], else: []

      with :ok <-
             Command.run_node_tool(dir, "esbuild", [
               entry(dir, extension),
               "--outfile=#{draft}" | args ++ minify
             ]) do
        File.cp!(draft, output)
        File.rm!(draft)
      end
    end
  end

  defp copy(dir, entry, output) do
    File.cp!(Path.join(dir, entry), output)

    with {:error, why} <- Command.loadable(output) do
      advice =
        if why =~ "esbuild",
          do:
            "\nWith a package.json that has esbuild in its devDependencies, this task bundles it."

      {:error, "#{entry}: #{why}#{advice}"}
    end
  end

  defp entries(extension),
    do: for(name <- ~w(agent src/agent index src/index), do: "#{name}.#{extension}")

  defp alone?(dir), do: Command.first(dir, ["package.json"]) == nil
end

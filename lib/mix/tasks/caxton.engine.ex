defmodule Mix.Tasks.Caxton.Engine do
  @shortdoc "Builds the JavaScript engine with your own Rust in it"

  @moduledoc """
  Builds the engine with extensions, for the `:plugin_path` of `Caxton.Runtime`.

      mix caxton.engine --extension native/semver --extension native/geo --output priv/engine.wasm

  Each extension is the folder of a crate. The output is `priv/engine.wasm` by default. The
  extensions' `globals.d.ts` files are joined into one file beside it. See [Plugins](plugins.md).
  """

  use Mix.Task

  alias Caxton.Toolchains.{Command, Rust}

  @native Path.expand("../../../native", __DIR__)

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args), do: Mix.Caxton.CLI.unless_help(__MODULE__, args, &perform/1)

  defp perform(args) do
    {opts, rest} = OptionParser.parse!(args, strict: [extension: :keep, output: :string])
    crates = for {:extension, crate} <- opts, do: Path.expand(crate)

    if rest != [] or crates == [] do
      Mix.raise("usage: mix caxton.engine --extension CRATE... [--output FILE]")
    end

    output = Path.expand(Keyword.get(opts, :output, "priv/engine.wasm"))
    dir = assemble(crates)
    Mix.Task.run("app.config")
    Mix.shell().info("Building the engine. The first build takes a few minutes.")
    File.mkdir_p!(Path.dirname(output))

    case Rust.build(dir, output, optimize: 3, env: build_env()) do
      :ok ->
        File.write!(Path.rootname(output) <> ".d.ts", Enum.map(crates, &type_declarations/1))
        Mix.shell().info("Built #{Path.relative_to_cwd(output)}")

      {:error, message} ->
        Mix.raise(message)
    end
  end

  # Copies the engine's source into the build folder, adds the extensions, and returns its crate.
  defp assemble(crates) do
    root = Path.join(Mix.Project.build_path(), "caxton_engine")
    File.rm_rf!(root)
    File.mkdir_p!(root)

    for part <- ~w(caxton_engine caxton_wire Cargo.toml) do
      File.cp_r!(Path.join(@native, part), Path.join(root, part))
    end

    dir = Path.join(root, "caxton_engine")
    extensions = Enum.with_index(crates, fn crate, index -> {"extension_#{index}", crate} end)
    File.write!(Path.join(dir, "Cargo.toml"), Enum.map(extensions, &dependency/1), [:append])
    File.write!(Path.join(dir, "src/extensions.rs"), register_function(extensions))
    dir
  end

  defp dependency({name, crate}) do
    path = String.replace(crate, ["\\", "\""], &("\\" <> &1))

    """

    [dependencies.#{name}]
    package = "#{package_name!(crate)}"
    path = "#{path}"
    """
  end

  defp register_function(extensions) do
    calls =
      Enum.map_join(extensions, "\n", fn {name, _crate} -> "    #{name}::register(ctx)?;" end)

    """
    pub fn register(ctx: &rquickjs::Ctx<'_>) -> rquickjs::Result<()> {
    #{calls}
        Ok(())
    }
    """
  end

  defp package_name!(crate) do
    with {:ok, manifest} <- File.read(Path.join(crate, "Cargo.toml")),
         [_match, name] <-
           Regex.run(~r/\[package\].*?^\s*name\s*=\s*["']([\w-]+)["']/ms, manifest) do
      name
    else
      _missing -> Mix.raise("#{crate} has no Cargo.toml that names a package")
    end
  end

  defp type_declarations(crate) do
    case File.read(Path.join(crate, "globals.d.ts")) do
      {:ok, text} -> text <> "\n"
      {:error, _has_none} -> ""
    end
  end

  defp build_env do
    [
      {"CAXTON_SOURCE_SHA256", String.duplicate("0", 64)},
      {"CARGO_TARGET_DIR", Command.cargo_folder("engine")}
      | quickjs_env()
    ]
  end

  # The build uses the wasi-sdk that WASI_SDK names. Without one, it is pointed at Debian's packages.
  defp quickjs_env do
    if System.get_env("WASI_SDK") == nil and System.find_executable("clang-19") do
      [
        {"CC_wasm32_wasip1", "clang-19"},
        {"AR_wasm32_wasip1", "llvm-ar-19"},
        {"CFLAGS_wasm32_wasip1", "--sysroot=/usr -isystem /usr/include/wasm32-wasi"}
      ]
    else
      []
    end
  end
end

defmodule Mix.Tasks.Caxton.Engine do
  @shortdoc "Builds the JavaScript engine with your own Rust in it"

  @moduledoc """
  Builds the engine with extensions, for the `:plugin_path` of `Caxton.Runtime`.

      mix caxton.engine --extension native/semver --extension native/geo --output priv/engine.wasm

  Each extension is the folder of a crate. Their `globals.d.ts` files are joined into one beside the output, which is
  `priv/engine.wasm` by default. See [Plugins](plugins.md).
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

    if rest != [] or crates == [],
      do: Mix.raise("usage: mix caxton.engine --extension CRATE... [--output FILE]")

    output = Path.expand(Keyword.get(opts, :output, "priv/engine.wasm"))
    dir = assemble(crates)
    Mix.Task.run("app.config")
    Mix.shell().info("Building the engine. The first build takes a few minutes.")
    File.mkdir_p!(Path.dirname(output))

    env = [
      {"CAXTON_SOURCE_SHA256", String.duplicate("0", 64)},
      {"CARGO_TARGET_DIR", Command.cargo_folder("engine")}
    ]

    with :ok <- Rust.check(dir),
         :ok <- Rust.build(dir, output, optimize: 3, env: env ++ quickjs()) do
      types =
        for crate <- crates,
            {:ok, text} <- [File.read(Path.join(crate, "globals.d.ts"))],
            do: [text, "\n"]

      File.write!(Path.rootname(output) <> ".d.ts", types)
      Mix.shell().info("Built #{Path.relative_to_cwd(output)}")
    else
      {:error, message} -> Mix.raise(message)
    end
  end

  defp assemble(crates) do
    root = Path.join(Mix.Project.build_path(), "caxton_engine")
    File.rm_rf!(root)
    File.mkdir_p!(root)

    for part <- ~w(caxton_engine caxton_wire Cargo.toml),
        do: File.cp_r!(Path.join(@native, part), Path.join(root, part))

    dir = Path.join(root, "caxton_engine")
    crates = Enum.with_index(crates, &{"extension_#{&2}", &1})

    dependencies =
      for {name, crate} <- crates do
        path = String.replace(crate, ["\\", "\""], &("\\" <> &1))
        ~s(\n[dependencies.#{name}]\npackage = "#{package(crate)}"\npath = "#{path}"\n)
      end

    File.write!(Path.join(dir, "Cargo.toml"), dependencies, [:append])

    File.write!(Path.join(dir, "src/extensions.rs"), """
    pub fn register(ctx: &rquickjs::Ctx<'_>) -> rquickjs::Result<()> {
    #{for {name, _crate} <- crates, do: "    #{name}::register(ctx)?;\n"}    Ok(())
    }
    """)

    dir
  end

  defp package(crate) do
    with {:ok, manifest} <- File.read(Path.join(crate, "Cargo.toml")),
         [_, name] <- Regex.run(~r/\[package\].*?^\s*name\s*=\s*["']([\w-]+)["']/ms, manifest) do
      name
    else
      _ -> Mix.raise("#{crate} has no Cargo.toml that names a package")
    end
  end

  # With wasi-sdk, rquickjs finds its own way. Otherwise it is pointed at Debian's packages.
  defp quickjs do
    if System.get_env("WASI_SDK") == nil and System.find_executable("clang-19") do
      headers = "-isystem /usr/include/wasm32-wasi"

      [
        {"RQUICKJS_SYS_NO_WASI_SDK", "1"},
        {"LIBCLANG_PATH", "/usr/lib/llvm-19/lib"},
        {"CC_wasm32_wasip1", "clang-19"},
        {"AR_wasm32_wasip1", "llvm-ar-19"},
        {"CFLAGS_wasm32_wasip1", "--sysroot=/usr #{headers} -mbulk-memory -mnontrapping-fptoint"},
        {"BINDGEN_EXTRA_CLANG_ARGS_wasm32_wasip1", "-nostdlibinc #{headers} -fvisibility=default"}
      ]
    else
      []
    end
  end
end

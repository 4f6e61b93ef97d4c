defmodule Caxton.Toolchains.Rust do
  @moduledoc false
  # Builds Rust with cargo, from rustup or from Debian's packages.

  @behaviour Caxton.Toolchain

  alias Caxton.Codec
  alias Caxton.Toolchains.Command

  @debian_builtins "/usr/lib/llvm-19/lib/clang/19/lib/wasi/libclang_rt.builtins-wasm32.a"
  @debian_files [
    "/usr/bin/cargo",
    "/usr/bin/wasm-ld-19",
    "/usr/lib/rustlib/src/rust",
    @debian_builtins
  ]

  @impl true
  @spec info() :: Caxton.Toolchain.info()
  def info do
    %{language: "rust", description: "cargo, for wasm32-wasip1", capabilities: ~w(optimize clean)}
  end

  @impl true
  @spec detect?(Path.t()) :: boolean()
  def detect?(dir), do: Command.has_file?(dir, "Cargo.toml")

  @impl true
  @spec check(Path.t()) :: :ok | {:error, String.t()}
  def check(dir) do
    with {:ok, _cargo} <- find_cargo(dir), do: :ok
  end

  @impl true
  @spec build(Path.t(), Path.t(), keyword()) :: :ok | {:error, String.t()}
  def build(dir, output, opts) do
    with {:ok, cargo} <- find_cargo(dir),
         {:ok, report} <- cargo_build(cargo, dir, opts),
         {:ok, module} <- built_module(report) do
      File.cp!(module, output)
    end
  end

  @impl true
  @spec clean(Path.t()) :: :ok | {:error, String.t()}
  def clean(dir) do
    with {:ok, cargo} <- find_cargo(dir) do
      args = ~w(clean --release --target wasm32-wasip1)
      Command.run(cargo.program, args, cd: dir, env: cargo.env)
    end
  end

  defp cargo_build(cargo, dir, opts) do
    args = ~w(build --release --target wasm32-wasip1 --message-format json-render-diagnostics)
    level = {"CARGO_PROFILE_RELEASE_OPT_LEVEL", "#{opts[:optimize]}"}
    env = [level | cargo.env] ++ Keyword.get(opts, :env, [])

    case Command.output(cargo.program, args ++ cargo.flags, cd: dir, env: env) do
      {:ok, report} -> {:ok, report}
      # Cargo mixes lines of JSON with the diagnostics that a person wants to read.
      {:error, report} -> {:error, String.replace(report, ~r/^\{"reason".*\n?/m, "")}
    end
  end

  # The project's own module is built after any of its dependencies'.
  defp built_module(report) do
    files = report |> String.split("\n") |> Enum.flat_map(&built_files/1)

    case Enum.filter(files, &(Path.extname(&1) == ".wasm")) do
      [] ->
        {:error,
         "cargo built no WebAssembly; " <>
           ~s(the crate must be a binary, or have crate-type = ["cdylib"])}

      modules ->
        {:ok, List.last(modules)}
    end
  end

  defp built_files(line) do
    case Codec.from_json(line) do
      {:ok, %{"filenames" => paths}} -> paths
      _other_line -> []
    end
  end

  defp find_cargo(dir) do
    cond do
      target_installed?(dir) ->
        {:ok, %{program: "cargo", flags: [], env: []}}

      Enum.all?(@debian_files, &File.exists?/1) ->
        {:ok, debian_cargo(dir)}

      true ->
        {:error,
         "install Rust from https://rustup.rs and run: rustup target add wasm32-wasip1; " <>
           "or on Debian run: apt-get install rustc-web cargo-web rust-web-src lld-19 " <>
           "libclang-rt-19-dev-wasm32 wasi-libc"}
    end
  end

  defp target_installed?(dir) do
    case Command.output("rustc", ~w(--print target-libdir --target wasm32-wasip1), cd: dir) do
      {:ok, libraries} -> File.dir?(String.trim(libraries))
      {:error, _why} -> false
    end
  end

  # Debian ships no standard library for this target, so cargo builds one from its source.
  defp debian_cargo(dir) do
    link_flags =
      "-C link-self-contained=no -L /usr/lib/wasm32-wasi -C link-arg=#{@debian_builtins}"

    %{
      program: "/usr/bin/cargo",
      flags: ["-Zbuild-std=std,panic_abort"],
      env: [
        {"RUSTC", "/usr/bin/rustc"},
        {"RUSTC_BOOTSTRAP", "1"},
        {"CARGO_TARGET_WASM32_WASIP1_LINKER", "wasm-ld-19"},
        {"CARGO_TARGET_WASM32_WASIP1_RUSTFLAGS", link_flags <> start_file_flag(dir)}
      ]
    }
  end

  # A binary needs the C runtime's `_start`, and a library does not.
  defp start_file_flag(dir) do
    if Command.has_file?(dir, "src/main.rs") do
      " -C link-arg=/usr/lib/wasm32-wasi/crt1-command.o"
    else
      ""
    end
  end
end

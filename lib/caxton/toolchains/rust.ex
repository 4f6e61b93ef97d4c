defmodule Caxton.Toolchains.Rust do
  @moduledoc false

  @behaviour Caxton.Toolchain

  alias Caxton.Toolchains.Command

  @impl true
  @spec info() :: Caxton.Toolchain.info()
  def info,
    do: %{
      language: "rust",
      description: "cargo, for wasm32-wasip1",
      capabilities: ~w(optimize clean)
    }

  @impl true
  @spec detect?(Path.t()) :: boolean()
  def detect?(dir), do: Command.first(dir, ["Cargo.toml"]) != nil

  @impl true
  @spec check(Path.t()) :: :ok | {:error, String.t()}
  def check(dir) do
    Command.need(
      cargo(dir),
      "install Rust from https://rustup.rs and run: rustup target add wasm32-wasip1; or on Debian run: apt-get " <>
        "install rustc-web cargo-web rust-web-src lld-19 libclang-rt-19-dev-wasm32 wasi-libc"
    )
  end

  @impl true
  @spec build(Path.t(), Path.t(), keyword()) :: :ok | {:error, String.t()}
  def build(dir, output, opts) do
    {cargo, flags, env} = cargo(dir)

    args =
      ~w(build --release --target wasm32-wasip1 --message-format json-render-diagnostics) ++ flags

    env =
      [{"CARGO_PROFILE_RELEASE_OPT_LEVEL", "#{opts[:optimize]}"} | env] ++
        Keyword.get(opts, :env, [])

    with {:ok, report} <- Command.output(cargo, args, cd: dir, env: env) do
      case artifacts(report) do
        [] ->
          {:error,
           ~s(cargo built no WebAssembly; the crate must be a binary, or have crate-type = ["cdylib"])}

        paths ->
          File.cp!(List.last(paths), output)
      end
    else
      {:error, report} -> {:error, String.replace(report, ~r/^\{"reason".*\n?/m, "")}
    end
  end

  @impl true
  @spec clean(Path.t()) :: :ok | {:error, String.t()}
  def clean(dir) do
    with :ok <- check(dir),
         {cargo, _flags, env} = cargo(dir),
         do: Command.run(cargo, ~w(clean --release --target wasm32-wasip1), cd: dir, env: env)
  end

  defp artifacts(report) do
    for line <- String.split(report, "\n"),
        {:ok, %{"filenames" => paths}} <- [Caxton.Codec.from_json(line)],
        path <- paths,
        Path.extname(path) == ".wasm",
        do: path
  end

  defp cargo(dir) do
    libraries = Command.output("rustc", ~w(--print target-libdir --target wasm32-wasip1), cd: dir)
    builtins = "/usr/lib/llvm-19/lib/clang/19/lib/wasi/libclang_rt.builtins-wasm32.a"

    cond do
      match?({:ok, _path}, libraries) and File.dir?(String.trim(elem(libraries, 1))) ->
        {"cargo", [], []}

      # Debian ships no standard library for this target, so it is built from its source.
      Enum.all?(
        ["/usr/bin/cargo", "/usr/bin/wasm-ld-19", "/usr/lib/rustlib/src/rust", builtins],
        &File.exists?/1
      ) ->
        {"/usr/bin/cargo", ["-Zbuild-std=std,panic_abort"],
         [
           {"RUSTC", "/usr/bin/rustc"},
           {"RUSTC_BOOTSTRAP", "1"},
           {"CARGO_TARGET_WASM32_WASIP1_LINKER", "wasm-ld-19"},
           {"CARGO_TARGET_WASM32_WASIP1_RUSTFLAGS",
            "-C link-self-contained=no -L /usr/lib/wasm32-wasi -C link-arg=#{builtins}#{start_file(dir)}"}
         ]}

      true ->
        nil
    end
  end

  defp start_file(dir),
    do:
      if(Command.first(dir, ["src/main.rs"]),
        do: " -C link-arg=/usr/lib/wasm32-wasi/crt1-command.o",
        else: ""
      )
end

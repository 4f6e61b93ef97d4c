defmodule Mix.Tasks.Compile.CaxtonNif do
  @moduledoc false
  # Builds native/ with cargo into priv/native/, always optimised: a debug wasmtime is too slow to use.

  use Mix.Task.Compiler

  @root Path.expand("..", __DIR__)
  @native Path.join(@root, "native")
  @library Path.join(@root, "priv/native/libcaxton_nif.so")
  @stamp @library <> ".source"

  @impl true
  @spec run([String.t()]) :: {:ok | :noop, []}
  def run(_args) do
    hashes = Map.new(Mix.Project.config()[:caxton_nif][:crates], &{&1, hash(&1)})

    if File.exists?(@library) and File.read(@stamp) == {:ok, inspect(hashes)} do
      {:noop, []}
    else
      build(hashes)
      File.write!(@stamp, inspect(hashes))
      Mix.Project.build_structure()
      {:ok, []}
    end
  end

  @impl true
  @spec clean() :: :ok
  def clean, do: Enum.each([@library, @stamp], &File.rm/1)

  defp hash(crate) do
    # Relative patterns, because the project's own path may hold a wildcard character.
    patterns = ["Cargo.*", "#{crate}/Cargo.toml", "#{crate}/src/**/*.rs"]
    files = Enum.flat_map(patterns, &:filelib.wildcard(to_charlist(&1), to_charlist(@native)))
    contents = for file <- Enum.sort(files), do: [file, File.read!(Path.join(@native, file))]
    Base.encode16(:erlang.md5([:erlang.system_info(:system_architecture), contents]))
  end

  defp build(hashes) do
    cargo = cargo()
    target = target_dir()
    # Linking takes minutes, and cargo would do it again for each copy of the same source.
    key = Base.encode16(:erlang.md5(inspect({hashes, System.get_env("RUSTFLAGS")})))
    last = Path.join([target, "caxton_nif", key])

    if not File.exists?(last) do
      built = link(cargo, target, hashes)
      File.rm_rf!(Path.dirname(last))
      install(built, last)
    end

    install(last, @library)
  end

  defp link(cargo, target, hashes) do
    IO.puts(:stderr, "Building the Caxton NIF with cargo. The first build takes a few minutes.")

    # Checkouts share the target folder and cargo goes by file times, so it could keep another checkout's build.
    for {crate, hash} <- hashes,
        built = Path.join(target, "#{crate}.source"),
        File.read(built) != {:ok, hash} do
      File.touch(Path.join([@native, crate, "src/lib.rs"]))
      File.mkdir_p!(target)
      File.write!(built, hash)
    end

    {_, status} =
      System.cmd(cargo, ~w(rustc --release --locked --package caxton_nif --) ++ link_args(),
        cd: @native,
        env: [{"CARGO_TARGET_DIR", target} | musl_env()],
        stderr_to_stdout: true,
        into: IO.binstream(:stderr, :line)
      )

    if status != 0,
      do:
        Mix.raise(
          "cargo could not build the Caxton NIF. It needs Rust 1.95 or later and a C compiler."
        )

    Path.join([target, "release", "libcaxton_nif." <> if(macos?(), do: "dylib", else: "so")])
  end

  # By renaming, because writing over a library that a running node has loaded crashes that node.
  defp install(built, path) do
    File.mkdir_p!(Path.dirname(path))
    partial = "#{path}.#{System.pid()}"
    File.cp!(built, partial)
    File.rename!(partial, path)
  end

  defp cargo do
    System.find_executable("cargo") ||
      System.find_executable(Path.join(System.user_home() || "", ".cargo/bin/cargo")) ||
      Mix.raise("""
      caxton_ex is being built from source, and cargo is not on the PATH.
      Install Rust 1.95 or later from https://rustup.rs, and a C compiler.\
      """)
  end

  # The same folder as in scripts/lib/common.sh.
  defp target_dir do
    caches =
      System.get_env("XDG_CACHE_HOME") ||
        Path.join(System.user_home() || Mix.Project.build_path(), ".cache")

    cache = System.get_env("CAXTON_BUILD_CACHE") || Path.join(caches, "caxton_ex_build")
    Path.expand(System.get_env("CARGO_TARGET_DIR") || Path.join(cache, "target"))
  end

  defp link_args,
    do: if(macos?(), do: ~w(-C link-arg=-undefined -C link-arg=dynamic_lookup), else: [])

  # Rust links musl statically unless told otherwise, and then cannot make a shared library.
  defp musl_env do
    musl? = to_string(:erlang.system_info(:system_architecture)) =~ "musl"

    if musl?,
      do: [{"RUSTFLAGS", "#{System.get_env("RUSTFLAGS")} -C target-feature=-crt-static"}],
      else: []
  end

  defp macos?, do: :os.type() == {:unix, :darwin}
end

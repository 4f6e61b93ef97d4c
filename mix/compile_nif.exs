defmodule Mix.Tasks.Compile.CaxtonNif do
  @moduledoc false
  # Builds native/ with cargo into priv/native/. The build is always optimised, because a debug
  # wasmtime is too slow to use.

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
    # The patterns are relative, because the project's own path may hold a wildcard character.
    patterns = ["Cargo.*", "#{crate}/Cargo.toml", "#{crate}/src/**/*.{rs,tsv}"]
    files = Enum.flat_map(patterns, &:filelib.wildcard(to_charlist(&1), to_charlist(@native)))
    contents = for file <- Enum.sort(files), do: [file, File.read!(Path.join(@native, file))]
    Base.encode16(:erlang.md5([:erlang.system_info(:system_architecture), contents]))
  end

  defp build(hashes) do
    cargo = find_cargo!()
    target = target_dir()
    # The last build is cached, because cargo would link each copy of the same source again, and
    # linking takes minutes.
    key = Base.encode16(:erlang.md5(inspect({hashes, System.get_env("RUSTFLAGS")})))
    cached = Path.join([target, "caxton_nif", key])

    if not File.exists?(cached) do
      built = cargo_build(cargo, target, hashes)
      File.rm_rf!(Path.dirname(cached))
      install(built, cached)
    end

    install(cached, @library)
  end

  defp cargo_build(cargo, target, hashes) do
    IO.puts(:stderr, "Building the Caxton NIF with cargo. The first build takes a few minutes.")
    Enum.each(hashes, fn {crate, hash} -> touch_if_changed(crate, hash, target) end)

    {_output, status} =
      System.cmd(cargo, ~w(rustc --release --locked --package caxton_nif --) ++ link_args(),
        cd: @native,
        env: [{"CARGO_TARGET_DIR", target} | musl_env()],
        stderr_to_stdout: true,
        into: IO.binstream(:stderr, :line)
      )

    if status != 0 do
      Mix.raise(
        "cargo could not build the Caxton NIF. It needs Rust 1.95 or later and a C compiler."
      )
    end

    extension = if macos?(), do: "dylib", else: "so"
    Path.join([target, "release", "libcaxton_nif.#{extension}"])
  end

  # Checkouts share the target folder, and cargo goes by file times. Without a touch, it could
  # keep a crate that was built from another checkout's source.
  defp touch_if_changed(crate, hash, target) do
    stamp = Path.join(target, "#{crate}.source")

    if File.read(stamp) != {:ok, hash} do
      File.touch(Path.join([@native, crate, "src/lib.rs"]))
      File.mkdir_p!(target)
      File.write!(stamp, hash)
    end
  end

  # The file is renamed into place, because overwriting a loaded library crashes its node.
  defp install(built, path) do
    File.mkdir_p!(Path.dirname(path))
    partial = "#{path}.#{System.pid()}"
    File.cp!(built, partial)
    File.rename!(partial, path)
  end

  defp find_cargo! do
    rustup_cargo = Path.join(System.user_home() || "", ".cargo/bin/cargo")

    case Enum.find_value(["cargo", rustup_cargo], &System.find_executable/1) do
      nil ->
        Mix.raise("""
        caxton_ex is being built from source, and cargo is not on the PATH.
        Install Rust 1.95 or later from https://rustup.rs, and a C compiler.\
        """)

      cargo ->
        cargo
    end
  end

  # This must be the same folder as in scripts/lib/common.sh.
  defp target_dir do
    caches =
      System.get_env("XDG_CACHE_HOME") ||
        Path.join(System.user_home() || Mix.Project.build_path(), ".cache")

    cache = System.get_env("CAXTON_BUILD_CACHE") || Path.join(caches, "caxton_ex_build")
    Path.expand(System.get_env("CARGO_TARGET_DIR") || Path.join(cache, "target"))
  end

  defp link_args do
    if macos?(), do: ~w(-C link-arg=-undefined -C link-arg=dynamic_lookup), else: []
  end

  # Rust links musl statically unless told otherwise, and then cannot make a shared library.
  defp musl_env do
    if to_string(:erlang.system_info(:system_architecture)) =~ "musl" do
      [{"RUSTFLAGS", "#{System.get_env("RUSTFLAGS")} -C target-feature=-crt-static"}]
    else
      []
    end
  end

  defp macos?, do: :os.type() == {:unix, :darwin}
end

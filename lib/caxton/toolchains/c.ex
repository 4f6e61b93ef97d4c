defmodule Caxton.Toolchains.C do
  @moduledoc false

  @behaviour Caxton.Toolchain

  alias Caxton.Toolchains.Command

  @impl true
  @spec info() :: Caxton.Toolchain.info()
  def info, do: %{language: "c", description: "clang, for C and C++", capabilities: ~w(optimize)}

  @impl true
  @spec detect?(Path.t()) :: boolean()
  def detect?(dir), do: sources(dir) != []

  @impl true
  @spec check(Path.t()) :: :ok | {:error, String.t()}
  def check(_dir) do
    Command.need(
      clang() && File.dir?(Path.join(sysroot(), "lib/wasm32-wasi")),
      "install wasi-sdk and set WASI_SDK to its folder, or on Debian run: apt-get install clang-19 lld-19 wasi-libc " <>
        "libclang-rt-19-dev-wasm32 libc++-19-dev-wasm32 libc++abi-19-dev-wasm32"
    )
  end

  @impl true
  @spec build(Path.t(), Path.t(), keyword()) :: :ok | {:error, String.t()}
  def build(dir, output, opts) do
    sources = sources(dir)

    with :ok <- Command.need(sources != [], "#{dir} and its src have no .c or .cpp file"),
         :ok <- compile(dir, sources, output, opts),
         do: Command.loadable(output)
  end

  defp compile(dir, sources, output, opts) do
    texts = Enum.map(sources, &File.read!(Path.join(dir, &1)))

    command? =
      Enum.any?(texts, &(&1 =~ ~r/\bint\s+main\s*\(/)) and
        not Enum.any?(texts, &(&1 =~ ~r/caxton(\.h|_turn)/))

    model = if command?, do: "command", else: "reactor"

    cpp =
      if Enum.all?(sources, &(Path.extname(&1) == ".c")),
        do: [],
        else: ~w(-fno-exceptions -lc++ -lc++abi)

    # With the stack first, running off it traps where it would otherwise overwrite data.
    flags =
      ~w(--target=wasm32-wasi -mexec-model=#{model} -Wall -I. -Wl,--stack-first,-z,stack-size=1048576)

    args =
      ["--sysroot=#{sysroot()}", "-O#{opts[:optimize]}", "-o", output | flags] ++ sources ++ cpp

    Command.run(clang(), if(opts[:optimize] > 0, do: ["-Wl,--strip-debug" | args], else: args),
      cd: dir
    )
  end

  defp sources(dir) do
    for folder <- [".", "./src"],
        {:ok, names} <- [File.ls(Path.join(dir, folder))],
        name <- Enum.sort(names),
        Path.extname(name) in ~w(.c .cc .cpp .cxx),
        do: "#{folder}/#{name}"
  end

  defp clang do
    names =
      if sdk = System.get_env("WASI_SDK"),
        do: [Path.join(sdk, "bin/clang")],
        else: ~w(clang-19 clang)

    Enum.find_value(names, &System.find_executable/1)
  end

  defp sysroot,
    do:
      if(sdk = System.get_env("WASI_SDK"), do: Path.join(sdk, "share/wasi-sysroot"), else: "/usr")
end

defmodule Caxton.Toolchains.C do
  @moduledoc false
  # Builds C and C++ with clang, from wasi-sdk or from Debian's packages.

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
    if clang() != nil and File.dir?(Path.join(sysroot(), "lib/wasm32-wasi")) do
      :ok
    else
      {:error,
       "install wasi-sdk and set WASI_SDK to its folder, or on Debian run: " <>
         "apt-get install clang-19 lld-19 wasi-libc libclang-rt-19-dev-wasm32 " <>
         "libc++-19-dev-wasm32 libc++abi-19-dev-wasm32"}
    end
  end

  @impl true
  @spec build(Path.t(), Path.t(), keyword()) :: :ok | {:error, String.t()}
  def build(dir, output, opts) do
    with :ok <- compile(dir, sources(dir), output, opts[:optimize]) do
      Command.check_loadable(output)
    end
  end

  defp compile(dir, [], _output, _level) do
    {:error, "#{dir} and its src have no .c or .cpp file"}
  end

  defp compile(dir, sources, output, level) do
    flags = [
      "--target=wasm32-wasi",
      "--sysroot=#{sysroot()}",
      "-mexec-model=#{exec_model(dir, sources)}",
      "-O#{level}",
      "-Wall",
      "-I.",
      # With the stack first in memory, an overflow traps instead of overwriting data.
      "-Wl,--stack-first,-z,stack-size=1048576"
    ]

    strip = if level > 0, do: ["-Wl,--strip-debug"], else: []

    args = strip ++ flags ++ ["-o", output | sources] ++ cpp_flags(sources)
    Command.run(clang(), args, cd: dir)
  end

  # A program that has a `main` and does not use the SDK is built as a WASI command.
  defp exec_model(dir, sources) do
    texts = Enum.map(sources, &File.read!(Path.join(dir, &1)))
    main? = Enum.any?(texts, &(&1 =~ ~r/\bint\s+main\s*\(/))
    agent? = Enum.any?(texts, &String.contains?(&1, ["caxton.h", "caxton_turn"]))
    if main? and not agent?, do: "command", else: "reactor"
  end

  defp cpp_flags(sources) do
    cpp? = Enum.any?(sources, &(Path.extname(&1) != ".c"))
    if cpp?, do: ~w(-fno-exceptions -lc++ -lc++abi), else: []
  end

  defp sources(dir) do
    for folder <- [".", "./src"],
        name <- Command.list_folder(Path.join(dir, folder)),
        Path.extname(name) in ~w(.c .cc .cpp .cxx) do
      "#{folder}/#{name}"
    end
  end

  defp clang do
    case System.get_env("WASI_SDK") do
      nil -> System.find_executable("clang-19") || System.find_executable("clang")
      sdk -> System.find_executable(Path.join(sdk, "bin/clang"))
    end
  end

  defp sysroot do
    case System.get_env("WASI_SDK") do
      nil -> "/usr"
      sdk -> Path.join(sdk, "share/wasi-sysroot")
    end
  end
end

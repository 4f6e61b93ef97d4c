defmodule Caxton.Wasm do
  @moduledoc false
  # Makes WebAssembly for tests and benchmarks.

  alias Caxton.Toolchains
  alias Caxton.Toolchains.Starter

  def wat(text) do
    script = "import sys, wasmtime; sys.stdout.buffer.write(wasmtime.wat2wasm(sys.argv[1]))"
    {wasm, 0} = python(script, [text])
    wasm
  end

  @doc "With the Python that has the packages of test/requirements.txt."
  def python(script, args), do: System.cmd(Caxton.Servers.program(:python), ["-c", script | args])

  @doc "Builds an SDK's example, with any `changes` to its files, and gives the result's path."
  def build!(dir, language, example, changes \\ []) do
    for {name, content} <- Starter.files(language, example) ++ changes do
      File.mkdir_p!(Path.dirname(Path.join(dir, name)))
      File.write!(Path.join(dir, name), content)
    end

    {:ok, toolchain} = Toolchains.pick(dir, nil)
    ^language = toolchain.info().language

    with {:error, message} <- Toolchains.build(toolchain, dir, dir <> ".out", 2),
         do: raise(message)

    dir <> ".out"
  end
end

defmodule Caxton.Sandbox.PluginTest do
  use Caxton.Case, async: false

  import Caxton.Wasm

  alias Caxton.{CompileError, IncompatibleProviderError}

  @moduletag :tmp_dir
  @moduletag timeout: 2_400_000

  @stock "priv/javy_plugin.wasm"
  @double """
  const buffer = new Uint8Array(1024);
  const n = JSON.parse(new TextDecoder().decode(buffer.subarray(0, Javy.IO.readSync(0, buffer))));
  console.log("not part of the output");
  if (n < 0) throw new Error("negative");
  while (n === 0);
  Javy.IO.writeSync(1, new TextEncoder().encode(JSON.stringify(2 * n)));
  """

  defp runtime!(plugin),
    do:
      tap(
        unique_atom("runtime"),
        &start_supervised!({Caxton.Runtime, name: &1, plugin_path: plugin})
      )

  defp mix(task, args),
    do: ExUnit.CaptureIO.capture_io(fn -> Mix.Task.rerun("caxton.#{task}", args) end)

  defp assert_doubles(module, opts \\ []) do
    assert Caxton.run(module, 21, opts) == {:ok, 42}

    assert {:error, %RuntimeError{kind: :js_error, message: message}} =
             Caxton.run(module, -1, opts)

    assert message =~ "negative"
    assert {:error, %{kind: :fuel_exhausted}} = Caxton.run(module, 0, [fuel: 50_000_000] ++ opts)
  end

  test "a stock Javy plugin runs scripts, and a module runs only on its own plugin" do
    runtime = runtime!(@stock)
    {:ok, module} = Caxton.compile(@double, plugin: @stock)
    assert Caxton.compile(@double, runtime: runtime) == {:ok, module}
    assert_doubles(module, runtime: runtime)
    assert content!(agent!(@double, runtime: runtime), 4) == 8
    assert {:error, %CompileError{}} = Caxton.compile("let = = 1", runtime: runtime)
    assert {:error, %CompileError{message: message}} = Caxton.eval("1", nil, runtime: runtime)
    assert message =~ "cannot run snippets"

    {:ok, plain} = Caxton.compile(@double)
    {ours, theirs} = {plain.engine_sha256, module.engine_sha256}

    assert Caxton.run(module, 1) ==
             {:error, %IncompatibleProviderError{expected: theirs, got: ours}}

    assert Caxton.run(plain, 1, runtime: runtime) ==
             {:error, %IncompatibleProviderError{expected: ours, got: theirs}}

    assert Caxton.run(plain, 1, runtime: runtime!("priv/caxton_engine.wasm")) == {:ok, 2}
  end

  test "what is not a plugin is refused" do
    assert_raise ArgumentError, ~r/plugin_path.*no such file/, fn ->
      Caxton.Runtime.start_link(plugin_path: "none")
    end

    assert_raise ArgumentError, ~r/Javy plugin/, fn -> Caxton.compile("1", plugin: "mix.exs") end
    assert {:error, %CompileError{}} = Caxton.compile("1", plugin: <<0, "asm", 1, 0, 0, 0>>)
  end

  @tag :external
  test "an extension gives guests its globals, and keeps the rest of the engine", %{tmp_dir: dir} do
    extensions = ~w(--extension examples/semver_extension --extension test/fixtures/extension)
    mix(:engine, extensions ++ ["--output", "#{dir}/engine.wasm"])
    assert File.read!("#{dir}/engine.d.ts") =~ "satisfies"

    runtime = runtime!("#{dir}/engine.wasm")
    source = "export const onMessage = (m) => semver.satisfies(m.content, '^1.2')"
    name = agent!(source, runtime: runtime)

    assert [content!(name, "1.4.0"), content!(name, "2.0.0")] == [true, false]
    assert {:ok, %{content: %{"error" => "js_error"}}} = Agent.ask(name, content: "one")

    {:ok, module} =
      Caxton.compile(
        """
        export default async () => {
          for (let n = 0; n < 50_000; n++) countingBuffer(200).transfer(n % 2 ? 300 : 200);
          const bytes = (buffer) => [...new Uint8Array(buffer)];
          const moved = [countingBuffer(3).transfer(5), countingBuffer(3).transfer(5).transfer(2)];
          return [bytes(countingBuffer(2)), ...moved.map(bytes), concatAtom(), "ctx" in await importFromRust("caxton")];
        }
        """,
        plugin: "#{dir}/engine.wasm"
      )

    assert Caxton.run(module, nil, runtime: runtime, max_memory: 4_194_304, timeout: 60_000) ==
             {:ok, [[0, 1], [0, 1, 2, 0, 0], [0, 1], "concat", true]}
  end

  for linking <- ~w(static dynamic) do
    @tag :javy
    test "#{linking} output runs here and on a stock wasmtime", %{tmp_dir: dir} do
      File.write!("#{dir}/agent.js", @double)
      mix(:build, [dir, "--javy", unquote(linking), "--output", "#{dir}/out/a.wasm"])
      plugins = Enum.filter(["#{dir}/out/a.plugin.wasm"], &File.exists?/1)
      wasm = File.read!("#{dir}/out/a.wasm")

      {:ok, module} = Caxton.load(wasm, for(plugin <- plugins, do: {:plugin, plugin}))
      assert_doubles(module)

      assert match?({:error, %CompileError{}}, Caxton.load(wasm)) ==
               (unquote(linking) == "dynamic")

      File.write!("#{dir}/in", "21")

      assert python(
               """
               import sys, wasmtime as w
               store, wasi = w.Store(), w.WasiConfig()
               wasi.stdin_file = sys.argv[1]
               wasi.inherit_stdout()
               store.set_wasi(wasi)
               linker = w.Linker(store.engine)
               linker.define_wasi()
               load = lambda path: linker.instantiate(store, w.Module.from_file(store.engine, path))
               for plugin in sys.argv[3:]: linker.define_instance(store, "caxton-portable-v1", load(plugin))
               load(sys.argv[2]).exports(store)["_start"](store)
               """,
               ["#{dir}/in", "#{dir}/out/a.wasm" | plugins]
             ) == {"42", 0}
    end
  end
end

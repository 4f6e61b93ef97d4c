defmodule Caxton.Sandbox.WasmTest do
  use Caxton.Case, async: true

  import Caxton.Wasm

  alias Caxton.CompileError

  @moduletag :external

  defp command(body, rest \\ "") do
    wat("""
    (module
      (import "wasi_snapshot_preview1" "fd_read" (func $read (param i32 i32 i32 i32) (result i32)))
      (import "wasi_snapshot_preview1" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
      (import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))
      (memory (export "memory") 1) #{rest}
      (func $main (export "_start") #{body}))
    """)
  end

  defp cat do
    command("""
    (i32.store (i32.const 0) (i32.const 64)) (i32.store (i32.const 4) (i32.const 60000))
    (drop (call $read (i32.const 0) (i32.const 0) (i32.const 1) (i32.const 4)))
    (drop (call $write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 8)))
    """)
  end

  # Adds one to a digit in its memory, and returns that.
  defp counter(version \\ 1) do
    wat("""
    (module
      (import "caxton" "call" (func $call (param i32 i32) (result i32)))
      (memory (export "memory") 1) (data (i32.const 0) "[\\"return\\",0]")
      (func $add (i32.store8 (i32.const 10) (i32.add (i32.load8_u (i32.const 10)) (i32.const 1))))
      (func (export "_initialize") (call $add))
      (func (export "caxton_abi_version") (result i32) (i32.const #{version}))
      (func (export "caxton_turn") (call $add) (drop (call $call (i32.const 0) (i32.const 12)))))
    """)
  end

  # Adds an entry to its table, and returns the size of the table.
  defp growing_table do
    wat("""
    (module
      (import "caxton" "call" (func $call (param i32 i32) (result i32)))
      (memory (export "memory") 1) (data (i32.const 0) "[\\"return\\",0]")
      (table 0 funcref) (elem declare func $size)
      (func $size (result i32) (table.size))
      (func (export "caxton_abi_version") (result i32) (i32.const 1))
      (func (export "caxton_turn")
        (drop (table.grow (ref.func $size) (i32.const 1)))
        (i32.store8 (i32.const 10)
          (i32.add (i32.const 48) (call_indirect (result i32) (i32.const 0))))
        (drop (call $call (i32.const 0) (i32.const 12)))))
    """)
  end

  defp start!(wasm, opts \\ []) do
    {:ok, module} = Caxton.load(wasm)
    name = unique()
    start_supervised!({Agent, [name: name, module: module] ++ opts})
    name
  end

  test "a WASI command reads stdin and writes stdout, in a call or as an agent" do
    {:ok, module} = Caxton.load(cat())
    assert Caxton.run(module, %{a: [1, "é"]}) == {:ok, %{"a" => [1, "é"]}}
    assert Caxton.run(module, <<0, 255>>, encoding: :raw) == {:ok, <<0, 255>>}

    assert {:error, %{kind: :output_too_large}} =
             Caxton.run(module, String.duplicate("a", 100), max_output: 50)

    assert content!(start!(cat()), %{n: 1}) == %{"n" => 1}
  end

  test "a passive data segment keeps its number among active ones, in every call" do
    body = """
    (memory.init $late (i32.const 18) (i32.const 0) (i32.const 2)) (data.drop $late)
    (i32.store (i32.const 0) (i32.const 16)) (i32.store (i32.const 4) (i32.const 5))
    (drop (call $write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 8)))
    """

    {:ok, module} =
      Caxton.load(
        command(body, ~s|(data (i32.const 16) "12") (data $late "34") (data (i32.const 20) "5")|)
      )

    for _ <- 1..2, do: assert(Caxton.run(module, nil) == {:ok, 12_345})
  end

  @tag :tmp_dir
  test "a stored module runs on another node, and a damaged one does not", %{tmp_dir: dir} do
    {:ok, module} = Caxton.load(cat())
    File.write!("#{dir}/module", :erlang.term_to_binary(module))

    assert other_node("""
           Caxton.Runtime.start_link()
           module = :erlang.binary_to_term(File.read!(#{inspect("#{dir}/module")}))
           IO.inspect(Caxton.run(%{module | source: module.source <> <<0>>}, 7))
           IO.inspect(Caxton.run(module, 7))
           """) =~ ~r/damaged.*\{:ok, 7\}/s
  end

  test "has the caps of JavaScript" do
    for {body, opts, kind} <- [
          {"(loop br 0)", [fuel: 100_000], :fuel_exhausted},
          {"(loop br 0)", [timeout: 50], :timeout},
          {"(loop (drop (memory.grow (i32.const 100))) br 0)", [], :oom},
          {"(call $main)", [], :stack_overflow},
          {"unreachable", [], :trap},
          {"(call $exit (i32.const 3))", [], :trap},
          {"(drop (call $write (i32.const 1) (i32.const -8) (i32.const 9) (i32.const 0))) unreachable",
           [], :trap}
        ] do
      {:ok, module} = Caxton.load(command(body))
      assert {^body, {:error, %RuntimeError{kind: ^kind}}} = {body, Caxton.run(module, nil, opts)}
    end

    assert {:error, %{kind: :fuel_exhausted}} =
             Caxton.load(command("", "(func $spin (loop br 0)) (start $spin)"), fuel: 100_000)

    assert {:error, %{kind: :oom}} =
             Caxton.load(
               wat(~s[(module (memory (export "memory") 60000) (func (export "_start")))])
             )
  end

  test "start-up is in the snapshot, and each turn begins there unless globals are kept" do
    {fresh, kept} = {start!(counter()), start!(counter(), globals: :keep)}
    assert for(_ <- 1..3, do: content!(fresh)) == [2, 2, 2]
    # Its init was a turn too.
    assert for(_ <- 1..3, do: content!(kept)) == [3, 4, 5]
  end

  describe "a snapshot keeps" do
    # Runs `start_up` as the start function, and then prints the digit that `digit` computes.
    defp after_start_up(start_up, digit) do
      body = """
      (i32.store8 (i32.const 16) (i32.add (i32.const 48) #{digit}))
      (i32.store (i32.const 0) (i32.const 16)) (i32.store (i32.const 4) (i32.const 1))
      (drop (call $write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 8)))
      """

      rest = """
      (table $other 1 funcref) (table $t 2 funcref)
      (func $one (result i32) (i32.const 1)) (func $two (result i32) (i32.const 2))
      (elem (table $t) (i32.const 0) func $one) (elem $twos func $two) (elem declare func $exit)
      (data $seven "\\07") (func $start #{start_up}) (start $start)
      """

      {:ok, module} = Caxton.load(command(body, rest))
      result = Caxton.run(module, nil)
      assert Caxton.run(module, nil) == result
      result
    end

    defp entry(index), do: "(call_indirect $t (result i32) (i32.const #{index}))"

    test "what start-up did to a table" do
      for {start_up, digit, expected} <- [
            {"(table.set $t (i32.const 0) (ref.func $two))", entry(0), 2},
            {"(table.set $t (i32.const 1) (ref.func $two))", entry(0), 1},
            {"(table.fill $t (i32.const 0) (ref.func $two) (i32.const 2))", entry(1), 2},
            {"(table.copy $t $t (i32.const 1) (i32.const 0) (i32.const 1))", entry(1), 1},
            {"(table.init $t $twos (i32.const 1) (i32.const 0) (i32.const 1))", entry(1), 2},
            {"(drop (table.grow $t (ref.func $two) (i32.const 5000)))", entry(5001), 2},
            {"(drop (table.grow $t (ref.null func) (i32.const 3)))", "(table.size $t)", 5},
            {"(table.set $t (i32.const 0) (ref.null func))",
             "(ref.is_null (table.get $t (i32.const 0)))", 1},
            {"(table.set $other (i32.const 0) (ref.func $exit))",
             "(ref.is_null (table.get $other (i32.const 0)))", 0}
          ] do
        assert {start_up, after_start_up(start_up, digit)} == {start_up, {:ok, expected}}
      end
    end

    test "the segments that start-up dropped, and no others" do
      data = """
      (block (result i32)
        (memory.init $seven (i32.const 32) (i32.const 0) (i32.const 1)) (i32.load (i32.const 32)))
      """

      element = """
      (block (result i32)
        (table.init $t $twos (i32.const 1) (i32.const 0) (i32.const 1)) #{entry(1)})
      """

      assert after_start_up("(elem.drop $twos)", data) == {:ok, 7}
      assert after_start_up("(data.drop $seven)", element) == {:ok, 2}
      assert {:error, %{kind: :trap}} = after_start_up("(data.drop $seven)", data)
      assert {:error, %{kind: :trap}} = after_start_up("(elem.drop $twos)", element)
    end

    test "the table of an agent that keeps its globals, in its clone too" do
      {:ok, module} = Caxton.load(growing_table())
      opts = [platform: platform!()]
      {:ok, _pid} = Agent.start([name: "kept", module: module, globals: :keep] ++ opts)

      # Its init is a turn too, and so are beforeClone and afterClone.
      assert for(_ <- 1..3, do: content!("kept", nil, opts)) == [2, 3, 4]
      assert {:ok, _pid} = Agent.clone({opts[:platform], "kept"}, "copy")
      assert content!("copy", nil, opts) == 7
    end
  end

  test "a component that is larger than the whole pool is refused, and is no overload" do
    instances = String.duplicate("(core instance (instantiate $m))", 3)
    wasm = wat("(component (core module $m (memory 1)) #{instances})")

    assert other_node("""
           Application.put_env(:caxton_ex, :pool_size, 2)
           Caxton.Runtime.start_link()
           IO.inspect(Caxton.load(Base.decode64!("#{Base.encode64(wasm)}")))
           """) =~ ~r/CompileError.*memories/s
  end

  test "a pool of one slot is enough to load a program and to keep its globals and tables" do
    wasm = Base.encode64(growing_table())

    assert other_node("""
           Application.put_env(:caxton_ex, :pool_size, 1)
           Caxton.Runtime.start_link()
           Caxton.Platform.start_link([])
           {:ok, module} = Caxton.load(Base.decode64!("#{wasm}"))
           {:ok, _pid} = Caxton.Agent.start(name: "kept", module: module, globals: :keep)
           IO.inspect(for _ <- 1..3, {:ok, reply} = Caxton.Agent.ask("kept", []), do: reply.content)
           """) =~ "[2, 3, 4]"
  end

  if :os.type() != {:unix, :linux} do
    @tag skip: "only on Linux does an image take a file descriptor"
  end

  test "a lack of file descriptors at load is an overload, and no fault of the WebAssembly" do
    code = """
    Application.put_env(:caxton_ex, :cache_dir, false)
    Caxton.Runtime.start_link()
    wasm = Base.decode64!("#{Base.encode64(counter())}")
    {:ok, _module} = Caxton.load(wasm)
    limits = Caxton.Sandbox.Engine.settings!()
    {:missing, pooled?} = Caxton.Native.compile_wasm(wasm, "", 1_000_000, nil)
    {:ok, machine_code} = Caxton.Sandbox.Compiler.compile(wasm, 1_000_000, pooled?, limits)

    opened = for _ <- 1..256, do: :file.open("/dev/null", [:raw, :read])
    result = Caxton.Native.compile_wasm(wasm, "", 1_000_000, machine_code)
    for {:ok, file} <- opened, do: :file.close(file)
    IO.inspect(result)
    """

    assert other_node(code, "ulimit -n 256") =~ ~r/:overloaded,\s+"the host could not load/
  end

  test "what cannot run is refused at load, by name" do
    memory = ~s[(memory (export "memory") 1)]

    for {wasm, cause} <- [
          {"export default 1", "not WebAssembly"},
          {binary_part(cat(), 0, 60), "end"},
          {<<0, "asm", 0::size(64 * 1024 * 1024)-unit(8)>>, "64 MiB"},
          {counter(2), "ABI version 2"},
          {wat("(module #{memory})"), "_start"},
          {wat(~s[(module #{memory} (func (export "caxton_turn")))]), "caxton_abi_version"},
          {wat(~s[(module (import "env" "launch" (func)) #{memory} (func (export "_start")))]),
           "launch"},
          {wat(~s[(module (import "caxton" "call" (func)) #{memory} (func (export "_start")))]),
           "call"},
          {wat(~s[(component (import "caxton:agent/host@2.0.0" (instance)))]), "host@2.0.0"},
          {command("", "(global (mut funcref) (ref.null func))"), "holds a reference"},
          {wat("(component)"), "turn"}
        ] do
      assert {:error, %CompileError{message: message}} = Caxton.load(wasm)
      assert message =~ cause
    end
  end

  # On a cold cache, this compiles a module for each byte.
  @tag timeout: 300_000
  test "a file damaged at any byte is refused or runs within its caps" do
    wasm = cat()

    for at <- 4..(byte_size(wasm) - 1) do
      <<before::binary-size(at), byte, rest::binary>> = wasm
      damaged = <<before::binary, Bitwise.bxor(byte, 0x41), rest::binary>>

      result =
        with {:ok, module} <- Caxton.load(damaged, fuel: 100_000),
             do: Caxton.run(module, 1, fuel: 100_000)

      case result do
        {:ok, _value} -> :ok
        {:error, %error{}} -> assert error in [CompileError, RuntimeError]
      end
    end
  end
end

defmodule Caxton.Sandbox.EngineTest do
  # The engine starts once in a node, so each of these has a node of its own.
  use Caxton.Case

  @moduletag :tmp_dir
  @moduletag timeout: 300_000

  @run ~S"""
  Caxton.Runtime.start_link()
  Caxton.Runtime.start_link(name: :second)
  {:ok, module} = Caxton.compile("export default (n) => new Uint8Array(n).fill(1).length")
  IO.inspect({Caxton.run(module, 30_000_000), elem(Caxton.run(module, 99_000_000), 1).kind})
  """
  @ran "{{:ok, 30000000}, :oom}"

  test "machine code is cached in a private folder, and a cache that is damaged or open to others is bypassed",
       %{
         tmp_dir: tmp
       } do
    folder = Path.join(tmp, "cache")
    boot = fn -> tap(other_node(@run, "", CAXTON_CACHE_DIR: folder), &assert(&1 =~ @ran)) end

    refute boot.() =~ "warning"
    [file] = Enum.map(File.ls!(folder), &Path.join(folder, &1))
    assert Bitwise.band(File.stat!(folder).mode, 0o777) == 0o700

    %{inode: inode} = File.stat!(file)
    refute boot.() =~ "warning"
    assert File.stat!(file).inode == inode

    <<start::binary-100_000, byte, rest::binary>> = good = File.read!(file)
    File.write!(file, [start, Bitwise.bxor(byte, 1), rest])
    assert boot.() =~ "is damaged"
    assert File.read!(file) == good

    File.chmod!(folder, 0o777)
    assert boot.() =~ "other users can write to it"
    assert other_node(@run, "", CAXTON_CACHE_DIR: Path.join(file, "below")) =~ @ran
  end

  for reset <- ~w(scan pagemap compare) do
    test "with memory reset by #{reset}, no call sees what another has left" do
      code = ~S"""
      Supervisor.start_link([Caxton.Runtime, Caxton.Platform], strategy: :one_for_one)

      for padding <- [0, 200_000] do
        {:ok, module} = Caxton.compile(~s|
        const kept = new Uint8Array(1000 + #{padding}).fill(1);
        const depth = (n) => (n > 0 ? 1 + depth(n - 1) : 0);
        export default (size) => {
          const fresh = kept.every((byte) => byte === 1) && !globalThis.mark;
          globalThis.mark = [kept.fill(2), new Uint8Array(size).fill(3), depth(size % 3000)];
          return fresh;
        }
        |)

        run = fn n -> {:ok, true} = Caxton.run(module, Enum.at([1, 2_999, 300_000, 20_000_000], rem(n, 7), 9)) end
        1..60 |> Task.async_stream(run, max_concurrency: 8, timeout: 60_000) |> Stream.run()
      end

      counter = "let n = 0; export const onMessage = () => [++n, (globalThis.grown = new Uint8Array(n * 1e5))][0]"
      {:ok, _} = Caxton.Agent.start(name: "a", source: counter, globals: :keep)
      IO.inspect({Caxton.Native.memory_reset(), for(_ <- 1..3, do: elem(Caxton.Agent.ask("a", []), 1).content)})
      """

      # A system that lacks the chosen way takes one of the later ones.
      allowed =
        ~w(scan pagemap compare) |> Enum.drop_while(&(&1 != unquote(reset))) |> Enum.join("|")

      output = other_node(code, "", CAXTON_MEMORY_RESET: unquote(reset))
      assert output =~ ~r/\{:(#{allowed}), \[1, 2, 3\]\}/
    end
  end

  test "with no room for the pool, memory is mapped on demand, and the log says so once" do
    output = other_node(@run, "ulimit -v 8000000")
    assert output =~ @ran
    assert length(String.split(output, "pool cannot be reserved")) == 2
  end

  test "10,000 programs run with 1,024 descriptors, and again after they were evicted" do
    code = ~S"""
    Application.put_env(:caxton_ex, :program_cache, 64 * 1024 * 1024)
    Caxton.Runtime.start_link()

    modules =
      for n <- 1..10_000 do
        # Every tenth is large enough for an image of its own.
        {:ok, module} = Caxton.compile("const a = Array(#{if rem(n, 10) == 0, do: 20_000, else: 1}).fill(#{n}); export default () => a[0]")
        module
      end

    for {module, n} <- Enum.with_index(modules, 1), do: {:ok, ^n} = Caxton.run(module, nil)
    {0, programs, bytes} = Caxton.Native.usage()
    IO.inspect({programs < 10_000, bytes <= 64 * 1024 * 1024})
    """

    assert other_node(code, "ulimit -n 1024") =~ "{true, true}"
  end

  test "runtimes and agents outlive a reload of the NIF's module" do
    code = ~S"""
    Supervisor.start_link([Caxton.Runtime, Caxton.Platform], strategy: :one_for_one)
    counter = "export async function onMessage(m, ctx) { await new Promise(setTimeout); return ctx.state.n = (ctx.state.n ?? 0) + 1 }"
    Caxton.Agent.start(name: "a", source: counter)

    counts =
      for _ <- 1..3 do
        for step <- [:purge, :delete, :purge], do: apply(:code, step, [Caxton.Native])
        Enum.each(Process.list(), &:erlang.garbage_collect/1)
        {:error, %{kind: :stack_overflow}} = Caxton.compile("(function f() { f() })(); export default 1")
        elem(Caxton.Agent.ask("a", []), 1).content
      end

    IO.inspect(counts)
    """

    assert other_node(code) =~ "[1, 2, 3]"
  end
end

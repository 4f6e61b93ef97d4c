defmodule Caxton.Sandbox.CompilerTest do
  use Caxton.Case

  import Bitwise

  alias Caxton.CompileError

  setup do
    on_exit(fn ->
      for key <- [:compile_memory, :compile_timeout], do: Application.delete_env(:caxton_ex, key)
    end)
  end

  # Each local is read after each block, so compiling takes the square of `size`. 20,000 is 220 KB, and gigabytes.
  defp command(size) do
    blocks = :binary.copy(<<0x02, 0x40, 0x20, 0, 0x0D, 0, 0x0B>>, size)

    body = [
      1,
      number(size),
      0x7F,
      blocks,
      for(local <- 0..(size - 1), do: [0x20, number(local), 0x1A]),
      0x0B
    ]

    unique = [sized("unique"), :crypto.strong_rand_bytes(16)]

    sections = [
      {1, [1, 0x60, 0, 0]},
      {3, [1, 0]},
      {5, [1, 0, 1]},
      {7, [1, sized("_start"), 0, 0]},
      {10, [1, sized(body)]}
    ]

    IO.iodata_to_binary([
      <<0, "asm", 1, 0, 0, 0>>,
      for({id, data} <- sections ++ [{0, unique}], do: [id, sized(data)])
    ])
  end

  defp sized(data), do: [number(IO.iodata_length(data)), data]
  defp number(small) when small < 128, do: small
  defp number(large), do: [128 + (large &&& 127), number(large >>> 7)]

  defp compilers do
    for port <- Port.list(),
        {:name, name} <- [Port.info(port, :name)],
        Path.basename(name) == "erlexec",
        {:os_pid, pid} <- [Port.info(port, :os_pid)],
        is_integer(pid) and pid > 0,
        do: pid
  end

  defp running?(pid),
    do: elem(System.cmd("sh", ["-c", "kill -0 #{pid}"], stderr_to_stdout: true), 1) == 0

  test "a small module that needs gigabytes to compile is refused, and the next one loads" do
    Application.put_env(:caxton_ex, :compile_memory, 200_000_000)
    Process.flag(:trap_exit, true)
    assert {:error, %CompileError{message: message}} = Caxton.load(command(20_000))
    assert message =~ "more than compile_memory, 200000000 bytes"
    assert {:ok, module} = Caxton.load(command(10))
    assert Caxton.run(module, 1) == {:ok, nil}
    refute_received _anything
  end

  test "so is one that takes too long" do
    Application.put_env(:caxton_ex, :compile_timeout, 50)
    assert {:error, %CompileError{message: message}} = Caxton.load(command(20_000))
    assert message =~ "longer than compile_timeout, 50 ms"
  end

  test "a compiler ends with its caller, and one that is killed gives an error" do
    eventually(fn -> compilers() == [] end)
    caller = spawn(fn -> Caxton.load(command(9_000)) end)
    eventually(fn -> compilers() != [] end)
    [pid] = compilers()
    Process.exit(caller, :kill)
    eventually(fn -> not running?(pid) and compilers() == [] end)

    loading = Task.async(fn -> Caxton.load(command(9_000)) end)
    eventually(fn -> compilers() != [] end)
    System.cmd("sh", ["-c", "kill -KILL #{hd(compilers())}"])
    assert {:error, %CompileError{message: message}} = Task.await(loading, 60_000)
    assert message =~ "its compiler failed"
  end

  @tag :tmp_dir
  test "it takes none of the node's flags, and works with no pool and no cache", %{tmp_dir: dir} do
    File.write!("#{dir}/module", command(10))

    code = """
    Application.put_env(:caxton_ex, :cache_dir, false)
    Caxton.Runtime.start_link()
    IO.inspect(Caxton.run(elem(Caxton.load(File.read!(#{inspect("#{dir}/module")})), 1), 1))
    """

    output = other_node(code, "ulimit -v 8000000", ERL_AFLAGS: ~s|-eval 'io:format("flagged~n")'|)
    assert output =~ "mapped on demand" and output =~ "{:ok, nil}"
    assert [_before, _after] = String.split(output, "flagged")
  end
end

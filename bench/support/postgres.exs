Code.require_file("../../test/support/repo.ex", __DIR__)

defmodule Measure.Postgres do
  @moduledoc false
  # Runs a PostgreSQL server that syncs every commit, and reaches it through the tests' repo.

  alias Caxton.{Stores, TestRepo}

  @doc "Calls `fun` with a store on a server that keeps its data under `folder`."
  @spec run(Path.t(), (Caxton.Store.spec() -> result)) :: result when result: term()
  def run(folder, fun) do
    port = Measure.free_port()
    data = create_database(folder)

    command =
      as_server_user([program("postgres"), "-D", data, "-h", "127.0.0.1", "-p", "#{port}"]) ++
        ["-k", "", "-c", "fsync=on", "-c", "synchronous_commit=on"]

    Measure.Server.run(command, [port: port, signal: "INT", data: data], fn ->
      TestRepo.connect(port)

      try do
        {:ok, _} = TestRepo.query(Stores.Postgres.up(), [], [])
        fun.({Stores.Postgres, repo: TestRepo})
      after
        TestRepo.stop()
      end
    end)
  end

  defp create_database(folder) do
    data = Path.join(reachable(folder), "caxton-bench-postgres-#{System.pid()}")
    File.mkdir_p!(data)

    if root?() do
      {_, 0} = System.cmd("chown", ["postgres:", data])
    end

    case run_as_server_user([program("initdb"), "-A", "trust", "-U", "test", "-D", data]) do
      {_output, 0} ->
        data

      {output, _status} ->
        File.rm_rf!(data)
        raise "initdb failed:\n#{output}"
    end
  end

  # The server's user cannot enter a folder that is under root's home, for example.
  defp reachable(folder) do
    case run_as_server_user(["test", "-x", folder]) do
      {_output, 0} ->
        folder

      {_output, _status} ->
        IO.puts("Postgres cannot enter #{folder}, so its data is in #{System.tmp_dir!()}.")
        IO.puts("If that is another disk, set CAXTON_BENCH_DIR to a folder that all can enter.")
        System.tmp_dir!()
    end
  end

  defp program(name) do
    debian = List.last(Path.wildcard("/usr/lib/postgresql/*/bin/#{name}"))

    debian || System.find_executable(name) ||
      raise "#{name} is missing; run scripts/bench durable"
  end

  defp run_as_server_user(command) do
    [program | args] = as_server_user(command)
    System.cmd(program, args, cd: "/", stderr_to_stdout: true)
  end

  # PostgreSQL refuses to run as root.
  defp as_server_user(command) do
    if root?() do
      ~w(setpriv --reuid postgres --regid postgres --clear-groups) ++ command
    else
      command
    end
  end

  defp root?, do: System.cmd("id", ["-u"]) == {"0\n", 0}
end

defmodule Caxton.Servers do
  @moduledoc false
  # Real servers on loopback. Each ends when the process that started it does.

  import Caxton.Case, only: [eventually: 2]

  @leash ~S[ "$@" >/dev/null 2>&1 & server=$!; read -r _; kill -INT $server; kill $server 2>/dev/null; sleep 2; kill -KILL $server 2>/dev/null ]

  defdelegate free_port, to: Caxton.Nodes

  @doc "Returns Node, or the Python that has the packages of test/requirements.txt."
  def program(:node), do: "node"

  def program(:python),
    do: Path.join(Path.dirname(System.find_executable("componentize-py")), "python")

  def start([program | arguments], port, env \\ []) do
    path =
      System.find_executable(program) ||
        raise "#{program} is not installed; scripts/test --all installs it"

    env = for {name, value} <- env, do: {to_charlist(name), to_charlist(value)}

    leash =
      Port.open({:spawn_executable, "/bin/bash"},
        args: ["-c", @leash, "leash", path | arguments],
        env: env
      )

    eventually(fn -> listening?(port) end, 6_000)
    leash
  end

  def stop(leash, port) do
    Port.close(leash)
    eventually(fn -> not listening?(port) end, 1_000)
  end

  def redis do
    port = free_port()
    start(["redis-server", "--bind", "127.0.0.1", "--port", "#{port}", "--save", ""], port)
    port
  end

  def postgres do
    {port, folder} =
      {free_port(),
       Path.join(
         System.tmp_dir!(),
         "caxton-postgres-#{System.pid()}-#{System.unique_integer([:positive])}"
       )}

    bin =
      List.last(Path.wildcard("/usr/lib/postgresql/*/bin")) ||
        Path.dirname(System.find_executable("initdb") || "initdb")

    # PostgreSQL refuses to run as root.
    as_user =
      if System.cmd("id", ["-u"]) == {"0\n", 0},
        do: ~w(setpriv --reuid postgres --regid postgres --clear-groups),
        else: ["env"]

    {_, 0} =
      System.cmd(
        hd(as_user),
        tl(as_user) ++ ["#{bin}/initdb", "--no-sync", "-A", "trust", "-U", "test", "-D", folder],
        cd: "/"
      )

    ExUnit.Callbacks.on_exit(fn -> File.rm_rf(folder) end)

    start(
      as_user ++ ["#{bin}/postgres", "-D", folder, "-h", "127.0.0.1", "-p", "#{port}", "-k", ""],
      port
    )

    port
  end

  @doc "A store that nodes share, and what connects one of them to it."
  def store(:redis) do
    port = redis()

    {{Caxton.Stores.Redis, command: &__MODULE__.redis_command/1},
     &Caxton.Nodes.call(&1, __MODULE__, :connect_redis, [port])}
  end

  def store(:postgres) do
    port = postgres()

    {{Caxton.Stores.Postgres, repo: Caxton.TestRepo},
     &Caxton.Nodes.call(&1, __MODULE__, :connect_postgres, [port])}
  end

  @doc "Connects a repo, and runs the store's migrations unless another node has."
  def connect_postgres(port, repo \\ Caxton.TestRepo, opts \\ []) do
    :ok = repo.connect(port, opts)

    {:ok, :ok} =
      repo.transaction(fn ->
        {:ok, _} = repo.query("SELECT pg_advisory_xact_lock(1)")
        {:ok, %{rows: [[missing?]]}} = repo.query("SELECT to_regclass('caxton_store') IS NULL")

        if missing? do
          for version <- 1..2,
              do: {:ok, _} = repo.query(Caxton.Stores.Postgres.up(version: version))
        end

        :ok
      end)

    :ok
  end

  def connect_redis(port),
    do:
      {:ok, _} = Agent.start(fn -> :eredis.start_link(~c"127.0.0.1", port) end, name: __MODULE__)

  def redis_command(words), do: :eredis.q(Agent.get(__MODULE__, &elem(&1, 1)), words)

  def moto(env \\ []) do
    port = free_port()
    start(["moto_server", "-H", "127.0.0.1", "-p", "#{port}"], port, env)
    port
  end

  defp listening?(port) do
    with {:ok, socket} <- :gen_tcp.connect({127, 0, 0, 1}, port, []) do
      :gen_tcp.close(socket) == :ok
    else
      _ -> false
    end
  end
end

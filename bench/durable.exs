import Measure

for file <- ~w(server postgres workerd counting_store turn_rates turn_bytes) do
  Code.require_file("support/#{file}.exs", __DIR__)
end

folder =
  Path.expand("bench-#{System.pid()}", Path.expand(System.get_env("CAXTON_BENCH_DIR", "tmp")))

File.mkdir_p!(folder)

# An asker that fails must not kill this process before it has removed the folder.
Process.flag(:trap_exit, true)

try do
  File.open!(Path.join(folder, "sync"), [:write, :raw], fn file ->
    append_and_sync = fn ->
      :ok = :file.write(file, <<0::4096*8>>)
      :ok = :file.sync(file)
    end

    row("The disk: append 4 KiB and fsync", latency(1_000, append_and_sync))
  end)

  sqlite = {Caxton.Stores.SQLite, path: Path.join(folder, "agents.db")}

  Measure.Postgres.run(folder, fn postgres ->
    Measure.Workerd.run(folder, fn workerd_port ->
      Measure.TurnRates.report(sqlite, postgres, workerd_port)
    end)
  end)

  Measure.TurnBytes.report(folder)
after
  File.rm_rf!(folder)
end

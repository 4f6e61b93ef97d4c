import Measure

# The other nodes need these as files.
ebin = Path.expand("tmp/bench/caxton_ebin")
File.mkdir_p!(ebin)
Code.compiler_options(ignore_module_conflict: true)

sources = ~w(../test/support/nodes.ex support/measure.exs support/remote.exs)

for source <- sources, {module, beam} <- Code.compile_file(source, __DIR__) do
  File.write!("#{ebin}/#{module}.beam", beam)
end

Code.append_path(ebin)

[here, there] = peers = for _ <- 1..2, do: Caxton.Nodes.start()
Caxton.Nodes.connect(peers)

for peer <- peers do
  Caxton.Nodes.call(peer, Caxton.Nodes, :supervise, [[Caxton.Runtime, Caxton.Platform]])
end

{in_runs, in_turn, move} = Caxton.Nodes.call(here, Measure.Remote, :run, [there.node])
Enum.each(peers, &Caxton.Nodes.stop/1)

for {how, [bare, local, remote, relayed]} <- [{"in turn", in_turn}, {"in runs", in_runs}] do
  row(
    "Remote GenServer.call, local ask, remote ask: #{how}",
    "#{number(bare)}, #{number(local)} and #{number(remote)} µs: #{number(remote / (bare + local))} times the first two"
  )

  row("  a remote GenServer.call that asks there", "#{number(relayed)} µs")
end

row("Caxton.Agent.migrate, a small agent", "p50 #{number(move)} µs")

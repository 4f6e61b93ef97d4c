defmodule Caxton.Cluster.TlsTest do
  use Caxton.ClusterCase

  @moduletag :tmp_dir

  defp certs(dir, args),
    do:
      ExUnit.CaptureIO.capture_io(fn -> Mix.Task.rerun("caxton.certs", ["--dir", dir | args]) end)

  defp secure(dir, name) do
    flags = [
      "-proto_dist",
      "inet_tls",
      "-ssl_dist_optfile",
      "#{dir}/#{name}.conf",
      "-ssl",
      "bypass_pem_cache",
      "true"
    ]

    peer = Nodes.start(flags, name)
    on_exit(fn -> Nodes.stop(peer) end)
    on(peer, do: Nodes.supervise([Caxton.Runtime, Platform]))
    peer
  end

  # What the node shows to a client of its authority.
  defp shown(dir, client, "n" <> rest, version \\ :"tlsv1.3") do
    {:ok, [terms]} = :file.consult("#{dir}/#{client}.conf")
    options = Keyword.merge(terms[:client], versions: [version], log_level: :none)

    with {:ok, socket} <- :ssl.connect({127, 0, 0, 1}, elem(Integer.parse(rest), 0), options),
         do: :ssl.peercert(socket)
  end

  defp on_disk(dir, name),
    do: {:ok, File.read!("#{dir}/#{name}.pem") |> :public_key.pem_decode() |> hd() |> elem(1)}

  test "only nodes of one authority connect, and renewal needs no restart", %{tmp_dir: dir} do
    {ours, theirs} = {"#{dir}/our cértificates", "#{dir}/theirs"}
    [one, two, stranger] = for _ <- 1..3, do: Nodes.name()
    certs(ours, [one, two])
    certs(theirs, [stranger])
    # The stranger trusts us, so it is our side that must refuse.
    File.write!("#{theirs}/ca.crt", File.read!("#{ours}/ca.crt"), [:append])
    [a, b, c] = [secure(ours, one), secure(ours, two), secure(theirs, stranger)]

    connect([a, b])
    name = start!(a, "export const onMessage = () => 1")
    eventually(fn -> name in on(b, do: Agent.list()) end)
    refute call(c, Node, :connect, [a.node])
    refute call(a, Node, :connect, [c.node])
    assert {:error, {:tls_alert, _}} = shown(ours, two, one, :"tlsv1.2")
    assert (before = shown(ours, two, one)) == on_disk(ours, one)

    certs(ours, ["--renew"])
    assert ask!(b, name) == 1
    assert shown(ours, two, one) == on_disk(ours, one) and on_disk(ours, one) != before
    call(a, Node, :disconnect, [b.node])
    heal([a], [b])
    eventually(fn -> match?({:ok, _}, on(b, do: Agent.ask(name, []))) end)

    for file <- ["ca.key", "#{one}.pem"],
        do: assert(Bitwise.band(File.stat!("#{ours}/#{file}").mode, 0o77) == 0)
  end

  test "the task overwrites nothing unasked, and names what is wrong", %{tmp_dir: dir} do
    assert_raise Mix.Error, ~r/cannot read the authority/, fn -> certs(dir, ["--renew"]) end
    certs(dir, ["a@host"])

    for {args, cause} <- [
          {["a@host"], ~r/--renew/},
          {["../b"], ~r/not a node or host/},
          {["b", "--days", "0"], ~r/--days/},
          {[], ~r/usage/}
        ],
        do: assert_raise(Mix.Error, cause, fn -> certs(dir, args) end)

    File.write!("#{dir}/ca.key", "damaged")
    assert_raise Mix.Error, ~r/does not hold/, fn -> certs(dir, ["b@host"]) end
  end
end

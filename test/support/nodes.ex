defmodule Caxton.Nodes do
  @moduledoc false
  # Real nodes on loopback. The test's own node drives them over their standard input, and is not one of them.
  # This module also stands in for epmd: a node's name holds its port.

  def start(args \\ [], name \\ name()) do
    own = for app <- [:elixir, :ex_unit, :logger], do: :code.lib_dir(app) ++ ~c"/ebin"
    paths = [~c"-pa" | own ++ Enum.filter(:code.get_path(), &("#{&1}" =~ ~r/caxton|eredis|p1_/))]

    flags =
      ~w(-start_epmd false -epmd_module #{__MODULE__} -setcookie test -kernel inet_dist_use_interface {127,0,0,1}
               -kernel prevent_overlapping_partitions false -kernel logger_level error +sbwt none +sbwtdcpu none +sbwtdio none)

    [short, host] = String.split(name, "@")

    options = %{
      name: to_charlist(short),
      host: to_charlist(host),
      longnames: true,
      connection: :standard_io
    }

    {:ok, peer, node} =
      :peer.start(Map.put(options, :args, paths ++ Enum.map(args ++ flags, &to_charlist/1)))

    {:ok, _} = :peer.call(peer, Application, :ensure_all_started, [:caxton_ex], 60_000)
    :peer.call(peer, Logger, :configure, [[level: :error]])
    %{peer: peer, node: node}
  end

  def name, do: "n#{free_port()}@127.0.0.1"

  @doc "Below the ports that the system hands out, so that no connection takes it before its server does."
  def free_port do
    port =
      20_000 +
        rem(:erlang.phash2(System.pid()) + System.unique_integer([:positive, :monotonic]), 12_000)

    case :gen_tcp.listen(port, ip: {127, 0, 0, 1}) do
      {:ok, socket} -> tap(port, fn _ -> :gen_tcp.close(socket) end)
      {:error, :eaddrinuse} -> free_port()
    end
  end

  def stop(%{peer: peer}) do
    :peer.stop(peer)
  catch
    :exit, _gone -> :ok
  end

  def kill(peer), do: {_, 0} = System.cmd("kill", ["-KILL", call(peer, System, :pid, [])])

  def call(%{peer: peer}, module, function, arguments),
    do: :peer.call(peer, module, function, arguments, 120_000)

  @doc "Runs a block on a node, with the caller's variables that it names."
  defmacro on(peer, do: block) do
    {_, used} =
      Macro.prewalk(
        block,
        [],
        &{&1, if(match?({name, _, nil} when is_atom(name), &1), do: [elem(&1, 0) | &2], else: &2)}
      )

    binding =
      for name <- Enum.uniq(used),
          Macro.Env.has_var?(__CALLER__, {name, nil}),
          do: {name, Macro.var(name, nil)}

    block =
      Macro.prewalk(
        block,
        &if(match?({:__aliases__, _, _}, &1), do: Macro.expand(&1, __CALLER__), else: &1)
      )

    quote do:
            Caxton.Nodes.call(unquote(peer), Caxton.Nodes, :eval, [
              unquote(Macro.escape(block)),
              unquote(binding)
            ])
  end

  def connect(peers),
    do:
      for(
        one <- peers,
        other <- peers,
        one.node < other.node,
        do: true = call(one, Node, :connect, [other.node])
      )

  # The rest runs on the nodes.

  def eval(block, binding), do: elem(Code.eval_quoted(block, binding), 0)

  def supervise(children) do
    {:ok, supervisor} = Supervisor.start_link(children, strategy: :one_for_one)
    Process.unlink(supervisor)
    supervisor
  end

  @doc "A process that keeps what it gets: messages if it has a name, and events."
  def recorder(name \\ nil, setup \\ fn -> :ok end, opts \\ []) do
    :pg.start(Caxton.TestEvents)

    {:ok, pid} =
      :proc_lib.start(Kernel, :apply, [
        fn ->
          if name,
            do: :ok = Caxton.Agent.register(name, opts),
            else: :pg.join(Caxton.TestEvents, :listeners, self())

          setup.()
          :proc_lib.init_ack({:ok, self()})
          Process.sleep(:infinity)
        end,
        []
      ])

    pid
  end

  def recorded(pid),
    do:
      for(
        item <- elem(Process.info(pid, :messages), 1),
        do: with({:caxton, message} <- item, do: message)
      )

  @doc "Calls `fun` with 1, 2, 3 and so on, until `results/1`."
  def load(fun), do: spawn(fn -> load(fun, 1, []) end)

  def results(pid) do
    send(pid, {:stop, self()})
    receive do: ({^pid, results} -> results)
  end

  def progress(pid), do: elem(Process.info(pid, :dictionary), 1)[:count] || 0

  defp load(fun, count, results) do
    receive do
      {:stop, caller} -> send(caller, {self(), Enum.reverse(results)})
    after
      1 ->
        Process.put(:count, count)
        load(fun, count + 1, [{count, fun.(count)} | results])
    end
  end

  def start_link, do: :ignore
  def register_node(_name, _port, _family \\ nil), do: {:ok, :rand.uniform(1_000_000) + 3}
  def listen_port_please(name, _host), do: {:ok, port(name)}
  def port_please(name, _host, _timeout \\ nil), do: {:port, port(name), 6}
  def address_please(_name, host, family), do: :inet.getaddr(host, family)
  def names(_host), do: {:error, :address}

  # This runs before Elixir has started.
  defp port(name) when is_atom(name), do: port(:erlang.atom_to_list(name))
  defp port([?n | digits]), do: :erlang.list_to_integer(digits)
end

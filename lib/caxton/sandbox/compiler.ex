defmodule Caxton.Sandbox.Compiler do
  @moduledoc false
  # Compiles a guest's WebAssembly in a second BEAM, which can be stopped and can run out of memory without harm. It
  # has only this node's own program and NIF to rely on, so it works in a release. It is no node, and has no port open.

  alias Caxton.{Deadline, Native}

  # As in native/caxton_sandbox/src/precompile.rs.
  @over_memory 77
  # Each thread compiles a function, with memory of its own.
  @max_threads 4

  @type limits :: %{
          :compile_memory => pos_integer(),
          :compile_timeout => timeout(),
          optional(atom()) => term()
        }
  @type result :: {:ok, machine_code :: binary()} | {:error, Native.fault()}

  @spec compile(binary(), pos_integer(), boolean(), limits()) :: result()
  def compile(wasm, max_memory, pooled?, limits) do
    {caller, request} = {self(), [wasm, max_memory, pooled?, limits.compile_memory]}
    # The port's exit signals are not for the caller.
    {_owner, monitor} = spawn_monitor(fn -> exit({:done, own(caller, request, limits)}) end)

    receive do
      {:DOWN, ^monitor, :process, _owner, {:done, result}} ->
        result

      {:DOWN, ^monitor, :process, _owner, reason} ->
        failed("it could not start (#{inspect(reason)})")
    end
  end

  @doc "The second BEAM. It ends as soon as its input does, so it outlives neither its caller nor the node."
  @spec main() :: no_return()
  def main do
    Process.flag(:trap_exit, true)
    port = Port.open({:fd, 3, 4}, [:binary, :eof, packet: 4])

    receive do
      {^port, {:data, request}} ->
        spawn_link(fn -> answer(port, request) end)
        receive do: (_end_or_crash -> :ok)

      _end ->
        :ok
    end

    :erlang.halt(1, flush: false)
  end

  # It stays, so that only its crash ends the wait.
  defp answer(port, request) do
    Port.command(
      port,
      :erlang.term_to_binary(apply(Native, :precompile, :erlang.binary_to_term(request)))
    )

    Process.sleep(:infinity)
  end

  defp own(caller, request, limits) do
    Process.flag(:trap_exit, true)
    Process.monitor(caller)
    port = start()
    # Unlike `Port.command/2`, this does not fail if it has ended already.
    send(port, {self(), {:command, :erlang.term_to_binary(request)}})

    receive do
      {^port, {:data, result}} ->
        :erlang.binary_to_term(result)

      {^port, {:exit_status, @over_memory}} ->
        refused("more than compile_memory, #{limits.compile_memory} bytes")

      {^port, {:exit_status, status}} ->
        failed("it ended with status #{status}")

      {:EXIT, ^port, reason} ->
        failed("it ended with #{inspect(reason)}")

      {:DOWN, _monitor, :process, ^caller, _reason} ->
        failed("nobody waits for it")
    after
      Deadline.left(Deadline.new(limits.compile_timeout)) ->
        refused("longer than compile_timeout, #{limits.compile_timeout} ms")
    end
  end

  defp start do
    {:ok, [[bin] | _]} = :init.get_argument(:bindir)
    paths = for app <- [:caxton_ex, :elixir], do: Application.app_dir(app, "ebin")
    flags = ~w(+S 1:1 +SDcpu 1:1 +SDio 1 +Bi -noinput -start_epmd false -run #{__MODULE__} main)

    own = [
      ROOTDIR: :code.root_dir(),
      BINDIR: bin,
      EMU: "beam",
      PROGNAME: "erl",
      ERL_CRASH_DUMP_SECONDS: "0",
      RAYON_NUM_THREADS: "#{min(System.schedulers_online(), @max_threads)}"
    ]

    # These could name it, or have it load the app's configuration.
    dropped =
      for {name, _} <- System.get_env(),
          name =~ ~r/\AERL_.*(FLAGS|LIBS)\z/,
          do: {to_charlist(name), false}

    env = for({name, value} <- own, do: {to_charlist(name), to_charlist(value)}) ++ dropped

    opts = [
      :binary,
      :exit_status,
      :nouse_stdio,
      packet: 4,
      env: env,
      args: flags ++ boot() ++ ["-pa" | paths]
    ]

    Port.open({:spawn_executable, Path.join(bin, "erlexec")}, opts)
  end

  # A release has a boot script that starts no app beside the one that it booted with, and OTP has its own.
  defp boot do
    scripts = for [script] <- argument(:boot), do: Path.join(Path.dirname(script), "start_clean")

    script =
      Enum.find(
        scripts,
        Path.join(:code.root_dir(), "bin/no_dot_erlang"),
        &File.exists?(&1 <> ".boot")
      )

    ["-boot", script | Enum.flat_map(argument(:boot_var), &["-boot_var" | &1])]
  end

  defp argument(name) do
    with {:ok, values} <- :init.get_argument(name) do
      values
    else
      :error -> []
    end
  end

  defp refused(what),
    do: {:error, {:syntax, "the WebAssembly cannot be loaded: compiling it takes #{what}", nil}}

  defp failed(why),
    do: {:error, {:syntax, "the WebAssembly cannot be loaded: its compiler failed: #{why}", nil}}
end

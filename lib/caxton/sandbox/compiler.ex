defmodule Caxton.Sandbox.Compiler do
  @moduledoc false
  # Compiles a guest's WebAssembly in a second BEAM, which can be stopped, and can run out of
  # memory, without harm to this one. The second BEAM needs only this node's own program and NIF,
  # so it works in a release. It is not a distributed node, and opens no socket.

  alias Caxton.{Deadline, Native, Processes}

  # The exit status for too much memory, as in native/caxton_sandbox/src/precompile.rs.
  @over_memory 77
  # Each thread compiles one function at a time, with memory of its own.
  @max_threads 4

  @type limits :: %{
          :compile_memory => pos_integer(),
          :compile_timeout => timeout(),
          optional(atom()) => term()
        }
  @type result :: {:ok, machine_code :: binary()} | {:error, Native.fault()}

  @spec compile(binary(), pos_integer(), boolean(), limits()) :: result()
  def compile(wasm, max_memory, pooled?, limits) do
    caller = self()
    request = [wasm, max_memory, pooled?, limits.compile_memory]
    # Another process owns the port, so that the port's exit signals do not reach the caller.
    {_owner, monitor} = spawn_monitor(fn -> exit({:done, run_port(caller, request, limits)}) end)

    receive do
      {:DOWN, ^monitor, :process, _owner, {:done, result}} ->
        result

      {:DOWN, ^monitor, :process, _owner, reason} ->
        failed("it could not start (#{inspect(reason)})")
    end
  end

  @doc """
  The entry point of the second BEAM.

  It halts as soon as its input closes, so it outlives neither its caller nor the node.
  """
  @spec main() :: no_return()
  def main do
    Process.flag(:trap_exit, true)
    port = Port.open({:fd, 3, 4}, [:binary, :eof, packet: 4])

    receive do
      {^port, {:data, request}} ->
        spawn_link(fn -> answer(port, request) end)

        receive do
          _input_closed_or_compiler_crashed -> :ok
        end

      _input_closed ->
        :ok
    end

    :erlang.halt(1, flush: false)
  end

  defp answer(port, request) do
    result = apply(Native, :precompile, :erlang.binary_to_term(request))
    Port.command(port, :erlang.term_to_binary(result))
    # An exit of this process would halt the BEAM, perhaps before the answer has been read.
    Process.sleep(:infinity)
  end

  defp run_port(caller, request, limits) do
    Process.flag(:trap_exit, true)
    Processes.label({:caxton_compiler, caller})
    Process.monitor(caller)
    port = open_port()
    # Unlike `Port.command/2`, this does not raise if the port has closed already.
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
        failed("its caller has ended")
    after
      Deadline.left(Deadline.new(limits.compile_timeout)) ->
        refused("longer than compile_timeout, #{limits.compile_timeout} ms")
    end
  end

  defp open_port do
    {:ok, [[bindir] | _]} = :init.get_argument(:bindir)
    paths = for app <- [:caxton_ex, :elixir], do: Application.app_dir(app, "ebin")
    flags = ~w(+S 1:1 +SDcpu 1:1 +SDio 1 +Bi -noinput -start_epmd false -run #{__MODULE__} main)
    args = flags ++ boot_flags() ++ ["-pa" | paths]
    opts = [:binary, :exit_status, :nouse_stdio, packet: 4, env: environment(bindir), args: args]

    Port.open({:spawn_executable, Path.join(bindir, "erlexec")}, opts)
  end

  defp environment(bindir) do
    variables = [
      ROOTDIR: :code.root_dir(),
      BINDIR: bindir,
      EMU: "beam",
      PROGNAME: "erl",
      ERL_CRASH_DUMP_SECONDS: "0",
      RAYON_NUM_THREADS: "#{min(System.schedulers_online(), @max_threads)}"
    ]

    set = for {name, value} <- variables, do: {to_charlist(name), to_charlist(value)}

    # These could give the second BEAM a node name, or make it load the app's configuration.
    unset =
      for {name, _value} <- System.get_env(), name =~ ~r/\AERL_.*(FLAGS|LIBS)\z/ do
        {to_charlist(name), false}
      end

    set ++ unset
  end

  # The boot script must start no application. A release has such a script in the folder of the
  # one that it booted with. Outside a release, OTP's own serves.
  defp boot_flags do
    in_release =
      for [script] <- init_flag(:boot), do: Path.join(Path.dirname(script), "start_clean")

    in_otp = Path.join(:code.root_dir(), "bin/no_dot_erlang")
    script = Enum.find(in_release, in_otp, &File.exists?(&1 <> ".boot"))

    ["-boot", script | Enum.flat_map(init_flag(:boot_var), &["-boot_var" | &1])]
  end

  defp init_flag(name) do
    case :init.get_argument(name) do
      {:ok, values} -> values
      :error -> []
    end
  end

  defp refused(what), do: cannot_load("compiling it takes #{what}")
  defp failed(why), do: cannot_load("its compiler failed: #{why}")

  defp cannot_load(why), do: {:error, {:syntax, "the WebAssembly cannot be loaded: #{why}", nil}}
end

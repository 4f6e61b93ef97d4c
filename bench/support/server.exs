defmodule Measure.Server do
  @moduledoc false
  # Runs a throwaway server on loopback, under a shell that stops it and removes its data.
  #
  # The shell does so when it reads a line or the end of its input. So the server also stops if
  # this node is killed.

  @shell ~S"""
  signal=$1 data=$2
  shift 2
  "$@" </dev/null >"$data.log" 2>&1 &
  read -r _
  { kill -s "$signal" $! && wait $!; } 2>/dev/null
  rm -rf "$data" "$data.log"
  """

  @doc """
  Calls `fun` while `command` runs, and returns its result once the server has stopped.

  The options are the `:port` that the command listens on, the `:signal` that stops it, and its
  `:data` folder.
  """
  @spec run([String.t()], keyword(), (() -> result)) :: result when result: term()
  def run(command, opts, fun) do
    args = ["-c", @shell, "server", opts[:signal], opts[:data] | command]
    shell = Port.open({:spawn_executable, "/bin/sh"}, [:exit_status, args: args, cd: "/"])

    try do
      if not listens_within?(opts[:port], 30_000) do
        raise "#{Enum.join(command, " ")} did not start:\n#{File.read!(opts[:data] <> ".log")}"
      end

      fun.()
    after
      Port.command(shell, "stop\n")

      receive do
        {^shell, {:exit_status, _status}} -> :ok
      end
    end
  end

  defp listens_within?(_port, milliseconds) when milliseconds <= 0, do: false

  defp listens_within?(port, milliseconds) do
    case :gen_tcp.connect({127, 0, 0, 1}, port, []) do
      {:ok, socket} ->
        :ok = :gen_tcp.close(socket)
        true

      {:error, :econnrefused} ->
        Process.sleep(50)
        listens_within?(port, milliseconds - 50)
    end
  end
end

defmodule Caxton.Tools.MCP.Stdio do
  @moduledoc false
  # A server that we start, with one message on each line.

  @behaviour Caxton.Tools.MCP.Client

  @inherited ~w(PATH HOME LANG TMPDIR)
  @max_line 64 * 1024 * 1024

  @impl true
  def open(%{command: [program | arguments], env: env}) do
    # The node's own environment has its secrets.
    hidden =
      for {name, _value} <- System.get_env(), name not in @inherited, into: %{}, do: {name, nil}

    env =
      for {name, value} <- Map.merge(hidden, env),
          do: {to_charlist(name), if(value, do: to_charlist(value), else: false)}

    if path = System.find_executable(if program =~ "/", do: Path.expand(program), else: program) do
      # With no busy limit, a server that has stopped reading cannot suspend the client.
      port =
        Port.open({:spawn_executable, path}, [
          :binary,
          :exit_status,
          line: 65_536,
          args: arguments,
          env: env,
          busy_limits_port: :disabled
        ])

      {:ok, %{port: port, line: [], size: 0}}
    else
      {:error, "the MCP server's program #{inspect(program)} was not found"}
    end
  end

  @impl true
  def transmit(link, json, _id) do
    send(link.port, {self(), {:command, [json, ?\n]}})
    link
  end

  @impl true
  def agree(link, _version), do: link

  @impl true
  def receive_info(%{port: port} = link, info) do
    case info do
      {^port, {:data, {:eol, end_}}} ->
        {%{link | line: [], size: 0}, [{:message, IO.iodata_to_binary([link.line, end_])}]}

      {^port, {:data, {:noeol, _part}}} when link.size > @max_line ->
        {link, [{:closed, "the MCP server's message is too large"}]}

      {^port, {:data, {:noeol, part}}} ->
        {%{link | line: [link.line, part], size: link.size + byte_size(part)}, []}

      {^port, {:exit_status, status}} ->
        {%{link | port: nil}, [{:closed, "the MCP server exited with status #{status}"}]}

      {:EXIT, ^port, reason} ->
        {link, [{:closed, "the MCP server has gone: #{inspect(reason)}"}]}

      _stale ->
        {link, []}
    end
  end

  # Closing its input is not enough for a server that hangs.
  @impl true
  def close(%{port: port}) do
    with true <- port != nil, {:os_pid, pid} <- Port.info(port, :os_pid) do
      Process.exit(port, :kill)
      :os.cmd(~c"kill #{pid}")
    end
  end
end

defmodule Caxton.Tools.MCP.Stdio do
  @moduledoc false
  # The transport to a server that runs as a child program. Each line is one message.

  @behaviour Caxton.Tools.MCP.Transport

  alias Caxton.Tools.MCP.Transport

  defstruct [:port, partial_line: [], partial_bytes: 0]

  @typedoc "`port` is `nil` once the program has exited."
  @type t :: %__MODULE__{
          port: port() | nil,
          partial_line: iodata(),
          partial_bytes: non_neg_integer()
        }

  @inherited ~w(PATH HOME LANG TMPDIR)
  @max_line_bytes 64 * 1024 * 1024

  @impl true
  def open(%{command: [program | args], env: env}) do
    case find_program(program) do
      nil -> {:error, "the MCP server's program #{inspect(program)} was not found"}
      path -> {:ok, %__MODULE__{port: open_port(path, args, env)}}
    end
  end

  defp find_program(program) do
    path = if String.contains?(program, "/"), do: Path.expand(program), else: program
    System.find_executable(path)
  end

  # With no busy limit, a server that has stopped reading cannot suspend the client.
  defp open_port(path, args, env) do
    Port.open({:spawn_executable, path}, [
      :binary,
      :exit_status,
      line: 65_536,
      args: args,
      env: port_env(env),
      busy_limits_port: :disabled
    ])
  end

  # The node's own variables hold its secrets, so they are unset. A port takes `false` for that.
  defp port_env(env) do
    unset =
      for {name, _value} <- System.get_env(), name not in @inherited, not is_map_key(env, name) do
        {to_charlist(name), false}
      end

    given = for {name, value} <- env, do: {to_charlist(name), to_charlist(value)}
    unset ++ given
  end

  @impl true
  def send_request(connection, _id, json, _headers) do
    send_one_way(connection, json)
    connection
  end

  @impl true
  def forget_request(connection, _id), do: connection

  # Unlike `Port.command/2`, a message does not raise if the port has just closed.
  @impl true
  def send_one_way(connection, json) do
    send(connection.port, {self(), {:command, [json, ?\n]}})
    :ok
  end

  @impl true
  def send_in_order(connection, json), do: send_one_way(connection, json)

  @impl true
  def put_version(connection, _version), do: connection

  @impl true
  def handle_info(%__MODULE__{port: port} = connection, info) do
    case info do
      {^port, {:data, data}} ->
        handle_data(connection, data)

      {^port, {:exit_status, status}} ->
        {%{connection | port: nil}, [{:closed, "the MCP server exited with status #{status}"}]}

      {:EXIT, ^port, reason} ->
        {connection, [{:closed, "the pipe to the MCP server closed: #{inspect(reason)}"}]}

      _from_an_earlier_connection ->
        {connection, []}
    end
  end

  defp handle_data(connection, {:eol, last_part}) do
    line = IO.iodata_to_binary([connection.partial_line, last_part])
    {%{connection | partial_line: [], partial_bytes: 0}, Transport.messages(line)}
  end

  defp handle_data(connection, {:noeol, _part}) when connection.partial_bytes > @max_line_bytes do
    {connection, [{:closed, "the MCP server's message is too large"}]}
  end

  defp handle_data(connection, {:noeol, part}) do
    line = [connection.partial_line, part]
    bytes = connection.partial_bytes + byte_size(part)
    {%{connection | partial_line: line, partial_bytes: bytes}, []}
  end

  @impl true
  def close(%__MODULE__{port: nil}), do: :ok

  def close(%__MODULE__{port: port}) do
    case Port.info(port, :os_pid) do
      {:os_pid, os_pid} ->
        Process.exit(port, :kill)
        # Closing its input does not end a server that hangs.
        :os.cmd(~c"kill #{os_pid}")
        :ok

      nil ->
        :ok
    end
  end
end

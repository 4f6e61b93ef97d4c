defmodule Measure.Workerd do
  @moduledoc false
  # Runs bench/workerd/counter.js on workerd, and is its HTTP client.
  #
  # The client is a bare socket that is kept alive. It sends a request that was built beforehand,
  # and reads only the status and the body of the response.

  @package Path.expand("../workerd", __DIR__)

  @type connection :: %{socket: :gen_tcp.socket(), request: binary()}

  @doc "Calls `fun` with the port of a server that keeps its objects under `folder`."
  @spec run(Path.t(), (:inet.port_number() -> result)) :: result when result: term()
  def run(folder, fun) do
    port = Measure.free_port()
    data = Path.join(folder, "workerd")
    File.mkdir_p!(data)

    command =
      [executable(), "serve", Path.join(@package, "config.capnp")] ++
        ["--socket-addr", "http=127.0.0.1:#{port}", "--directory-path", "disk=#{data}"]

    Measure.Server.run(command, [port: port, signal: "KILL", data: data], fn -> fun.(port) end)
  end

  @spec version() :: String.t()
  def version do
    {output, 0} = System.cmd(executable(), ["--version"])
    output |> String.split("\n") |> List.first()
  end

  @doc "Opens a connection that posts `json` to one object. workerd closes it if it is left idle."
  @spec connect(:inet.port_number(), String.t(), binary()) :: connection()
  def connect(port, name, json) do
    {:ok, socket} =
      :gen_tcp.connect({127, 0, 0, 1}, port, [:binary, active: false, nodelay: true])

    head = "POST /#{name} HTTP/1.1\r\nHost: localhost\r\nContent-Length: #{byte_size(json)}"
    %{socket: socket, request: head <> "\r\n\r\n" <> json}
  end

  @doc "Posts once, and returns the object's count."
  @spec ask(connection()) :: non_neg_integer()
  def ask(%{socket: socket, request: request}) do
    :ok = :gen_tcp.send(socket, request)
    read_count(socket, "")
  end

  @spec close(connection()) :: :ok
  def close(%{socket: socket}), do: :gen_tcp.close(socket)

  defp read_count(socket, received) do
    {:ok, more} = :gen_tcp.recv(socket, 0, 60_000)
    response = received <> more

    case :binary.split(response, "\r\n\r\n") do
      ["HTTP/1.1 200" <> _headers, body] ->
        case Integer.parse(body) do
          {count, "\n"} -> count
          _incomplete -> read_count(socket, response)
        end

      [_head, _body] ->
        raise "workerd refused a request:\n#{response}"

      [_incomplete_head] ->
        read_count(socket, response)
    end
  end

  # The package's `bin` may be a Node script, whose child would outlive a signal to the script.
  defp executable do
    case Path.wildcard(Path.join(@package, "node_modules/@cloudflare/workerd-*/bin/workerd")) do
      [path | _] -> path
      [] -> raise "workerd is not installed; run scripts/bench durable"
    end
  end
end

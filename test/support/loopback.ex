defmodule Caxton.Loopback do
  @moduledoc false
  # A small HTTP server on loopback, with which a test decides every byte of each response.

  @doc """
  Starts a server that ends with the test, and returns its origin.

  `handle` gets each request, in the process of its connection. It returns `{status, headers, body}`,
  or `:close` after using the request's `socket` by itself.
  """
  def serve!(handle, ip \\ {127, 0, 0, 1}) do
    options = [:binary, ip: ip, active: false, backlog: 4_096, nodelay: true]
    {:ok, listener} = :gen_tcp.listen(0, options)
    {:ok, port} = :inet.port(listener)
    spawn(fn -> accept(listener, handle) end)
    URI.to_string(%URI{scheme: "http", host: "#{:inet.ntoa(ip)}", port: port})
  end

  @doc "Begins a response whose body `chunk/2` sends."
  def begin(request, headers \\ []) do
    :gen_tcp.send(request.socket, head(200, [{"transfer-encoding", "chunked"} | headers]))
  end

  @doc "An empty chunk ends the body."
  def chunk(request, bytes) do
    :gen_tcp.send(request.socket, [Integer.to_string(byte_size(bytes), 16), "\r\n", bytes, "\r\n"])
  end

  @doc "Waits until the client has closed the connection, and then tells `test`."
  def await_close(request, test) do
    {:error, :closed} = :gen_tcp.recv(request.socket, 0)
    send(test, :client_closed)
    :close
  end

  # The listener closes with the process that made it. Each connection closes with this one.
  defp accept(listener, handle) do
    with {:ok, socket} <- :gen_tcp.accept(listener) do
      spawn(fn -> respond(socket, handle) end)
      accept(listener, handle)
    end
  end

  defp respond(socket, handle) do
    with {:ok, request} <- read(socket), {status, headers, body} <- handle.(request) do
      length = {"content-length", IO.iodata_length(body)}

      :gen_tcp.send(socket, [
        head(status, [length | headers]),
        if(request.method == "HEAD", do: "", else: body)
      ])

      respond(socket, handle)
    else
      _closed -> :gen_tcp.close(socket)
    end
  end

  defp head(status, headers) do
    [
      "HTTP/1.1 #{status} X\r\n",
      for({name, value} <- headers, do: "#{name}: #{value}\r\n"),
      "\r\n"
    ]
  end

  defp read(socket) do
    with :ok <- :inet.setopts(socket, packet: :http_bin),
         {:ok, {:http_request, method, target, _version}} <- :gen_tcp.recv(socket, 0),
         headers = read_headers(socket, %{}),
         :ok <- :inet.setopts(socket, packet: :raw),
         {:ok, body} <- read_body(socket, String.to_integer(headers["content-length"] || "0")) do
      # A request to a proxy has a whole URL for its target.
      uri = URI.parse(elem(target, tuple_size(target) - 1))
      query = URI.decode_query(uri.query || "")

      {:ok,
       %{
         method: "#{method}",
         path: uri.path,
         query: query,
         headers: headers,
         body: body,
         socket: socket
       }}
    end
  end

  defp read_headers(socket, headers) do
    case :gen_tcp.recv(socket, 0) do
      {:ok, {:http_header, _, _, name, value}} ->
        read_headers(socket, Map.put(headers, String.downcase(name), value))

      _end ->
        headers
    end
  end

  defp read_body(_socket, 0), do: {:ok, ""}
  defp read_body(socket, size), do: :gen_tcp.recv(socket, size)
end

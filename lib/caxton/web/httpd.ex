defmodule Caxton.Web.Httpd do
  @moduledoc false
  # Serves a handler on OTP's `:httpd`. This is both its request module (`do/1`) and its
  # `:httpd_custom_api` module.
  #
  # Two things here rely on the insides of `:httpd`, because it has no public way to do them: see
  # `url/2` and `start_body_timer/0`. test/caxton/web/httpd_test.exs holds OTP to both.

  require Record

  alias Caxton.Options
  alias Caxton.Web.{Request, TLS}

  Record.defrecordp(:mod, Record.extract(:mod, from_lib: "inets/include/httpd.hrl"))

  @options [
    port: [
      required: true,
      type: {:custom, __MODULE__, :validate_port},
      doc: "The port to listen on, or 0 for any free port."
    ],
    ip: [
      type: {:custom, __MODULE__, :validate_ip},
      default: {127, 0, 0, 1},
      doc: "The address to listen on."
    ],
    tls: [
      type: {:options, TLS.options()},
      doc:
        "Serves HTTPS. It needs `certfile:`, and may have `keyfile:`, `cacertfile:` (which " <>
          "verifies clients' certificates), `require_certificate:` and `versions:` (only " <>
          "TLS 1.3 by default)."
    ]
  ]

  @max_clients 256
  @body_timeout 30_000
  @timer_key {__MODULE__, :body_timer}

  @spec options() :: Options.schema()
  def options, do: @options

  @spec validate_port(term()) :: {:ok, :inet.port_number()} | {:error, String.t()}
  def validate_port(port) when port in 0..65_535, do: {:ok, port}
  def validate_port(_other), do: {:error, "from 0 to 65535"}

  @spec validate_ip(term()) :: {:ok, :inet.ip_address()} | {:error, String.t()}
  def validate_ip(text) when is_binary(text) do
    case :inet.parse_strict_address(to_charlist(text)) do
      {:ok, ip} -> {:ok, ip}
      {:error, _reason} -> {:error, "an IP address"}
    end
  end

  def validate_ip(ip) do
    if :inet.is_ip_address(ip), do: {:ok, ip}, else: {:error, "an IP address"}
  end

  @doc "Starts a server. `opts` has those of `options/0`, and `:max_body`."
  @spec start_link(map(), Request.handler()) :: {:ok, pid()} | {:error, String.t()}
  def start_link(opts, handler) do
    config = config(opts, handler)

    with :ok <- check_port(opts),
         {:ok, server} <- :inets.start(:httpd, config, :stand_alone),
         {:ok, _port} <- bound_port(server) do
      {:ok, server}
    else
      {:error, reason} when is_atom(reason) ->
        {:error, "cannot listen on port #{opts.port}: #{:inet.format_error(reason)}"}

      _logged_by_httpd ->
        {:error, "cannot listen on port #{opts.port}"}
    end
  end

  @doc """
  Returns the URL of a server, with the port that it was given if it asked for port 0.

  `:httpd.info/1` knows only the servers under `:inets`, and ours is under the user's supervisor.
  So the port is read from the id of the server's one child.
  """
  @spec url(pid(), map()) :: URI.t()
  def url(server, opts) do
    {:ok, port} = bound_port(server)
    scheme = if opts.tls, do: "https", else: "http"
    %URI{scheme: scheme, host: to_string(:inet.ntoa(opts.ip)), port: port}
  end

  defp bound_port(server) do
    case Supervisor.which_children(server) do
      [{{_module, _ip, port, _profile}, _pid, _type, _modules}] -> {:ok, port}
      [] -> :error
    end
  end

  defp config(opts, handler) do
    [
      port: opts.port,
      bind_address: opts.ip,
      ipfamily: if(tuple_size(opts.ip) == 4, do: :inet, else: :inet6),
      socket_type: if(opts.tls, do: {:ssl, TLS.ssl_options!(opts.tls)}, else: :ip_comm),
      server_name: ~c"caxton",
      server_tokens: :none,
      # `:httpd` requires both roots. No file is served, since this is its only module.
      server_root: ~c"/",
      document_root: ~c"/",
      modules: [__MODULE__],
      customize: __MODULE__,
      max_clients: @max_clients,
      max_uri_size: 8_192,
      max_body_size: opts.max_body,
      keep_alive_timeout: 15,
      caxton_handler: handler
    ]
  end

  # `:httpd` does not return the reason why it cannot listen, so this finds it out first.
  defp check_port(opts) do
    with {:ok, socket} <- :gen_tcp.listen(opts.port, ip: opts.ip, reuseaddr: true) do
      :gen_tcp.close(socket)
    end
  end

  ## Callbacks of `:httpd`, which run in the connection's process

  @spec unquote(:do)(tuple()) :: {:proceed, keyword()}
  def unquote(:do)(mod(config_db: config) = mod) do
    cancel_body_timer()
    disable_nagle(mod)

    handler = :httpd_util.lookup(config, :caxton_handler)
    {status, headers, body} = handler.(request(mod))

    headers = [{"content-length", "#{IO.iodata_length(body)}"} | headers]
    head = for {name, value} <- headers, do: {to_charlist(name), to_charlist(value)}
    {:proceed, [response: {:response, [{:code, status} | head], [body]}]}
  end

  @spec request_header({charlist(), charlist()}) :: {true, {charlist(), charlist()}}
  def request_header(header) do
    start_body_timer()
    {true, refuse_chunks(header)}
  end

  @spec response_header(header) :: {true, header} when header: {charlist(), charlist()}
  def response_header(header), do: {true, header}

  @spec response_default_headers() :: []
  def response_default_headers, do: []

  # `:httpd` does not limit the size of a chunk. It answers 501 to an encoding that it does not
  # know, so the encoding is replaced by advice for the client.
  defp refuse_chunks({~c"transfer-encoding" = name, _value}),
    do: {name, ~c"send a content-length"}

  defp refuse_chunks(header), do: header

  # `:httpd` limits the time that the headers take, but not the time that the body takes. Its
  # connection process closes the connection on the message `:timeout`, which is not documented.
  defp start_body_timer do
    if Process.get(@timer_key) == nil do
      Process.put(@timer_key, Process.send_after(self(), :timeout, @body_timeout))
    end
  end

  defp cancel_body_timer do
    timer = Process.delete(@timer_key)
    if timer, do: Process.cancel_timer(timer)
  end

  # A response's head and body are two writes, and the second must not wait for an ACK. On OTP 25
  # a plain listener fails to start with this option, so it is set on each connection.
  defp disable_nagle(mod(socket_type: :ip_comm, socket: socket)),
    do: :inet.setopts(socket, nodelay: true)

  defp disable_nagle(_tls), do: :ok

  defp request(mod(method: method, request_uri: target, parsed_header: headers) = mod) do
    uri = URI.parse(IO.iodata_to_binary(target))
    segments = String.split(uri.path || "", "/", trim: true)

    %Request{
      method: to_string(method),
      path: Enum.map(segments, &URI.decode/1),
      query: URI.decode_query(uri.query || ""),
      headers: Map.new(headers, &binary_header/1),
      body: {:read, IO.iodata_to_binary(mod(mod, :entity_body))},
      peer: peer_ip(mod),
      certificate: peer_certificate(mod)
    }
  end

  defp binary_header({name, value}), do: {IO.iodata_to_binary(name), IO.iodata_to_binary(value)}

  defp peer_ip(mod(socket_type: type, socket: socket)) do
    peer = if type == :ip_comm, do: :inet.peername(socket), else: :ssl.peername(socket)

    case peer do
      {:ok, {ip, _port}} -> ip
      {:error, _closed} -> nil
    end
  end

  defp peer_certificate(mod(socket_type: :ip_comm)), do: nil

  defp peer_certificate(mod(socket: socket)) do
    case :ssl.peercert(socket) do
      {:ok, der} -> der
      {:error, _none} -> nil
    end
  end
end

defmodule Caxton.Web.Httpd do
  @moduledoc false
  # Serves a handler on OTP's `:httpd`.

  require Record

  alias Caxton.Options
  alias Caxton.Web.{Request, TLS}

  Record.defrecordp(:mod, Record.extract(:mod, from_lib: "inets/include/httpd.hrl"))

  @options [
    port: [
      required: true,
      type: {:custom, __MODULE__, :validate_port},
      doc: "0 takes any that is free."
    ],
    ip: [
      type: {:custom, __MODULE__, :validate_ip},
      default: {127, 0, 0, 1},
      doc: "The address to listen on."
    ],
    tls: [
      type: {:options, TLS.options()},
      doc:
        "`certfile:`, and any of `keyfile:`, `cacertfile:` (which verifies clients' certificates), " <>
          "`require_certificate:` and `versions:` (TLS 1.3 alone by default)."
    ]
  ]

  @max_clients 256
  @body_timeout 30_000

  @spec options() :: Options.schema()
  def options, do: @options

  @spec validate_port(term()) :: {:ok, :inet.port_number()} | {:error, String.t()}
  def validate_port(port),
    do: if(port in 0..65_535, do: {:ok, port}, else: {:error, "from 0 to 65535"})

  @spec validate_ip(term()) :: {:ok, :inet.ip_address()} | {:error, String.t()}
  def validate_ip(ip) when is_binary(ip),
    do: validate_ip(elem(:inet.parse_strict_address(to_charlist(ip)), 1))

  def validate_ip(ip),
    do: if(:inet.is_ip_address(ip), do: {:ok, ip}, else: {:error, "an IP address"})

  @doc "`opts` also has `max_body`."
  @spec start_link(map(), Request.handler()) :: {:ok, pid()} | {:error, String.t()}
  def start_link(opts, handler) do
    config = [
      port: opts.port,
      bind_address: opts.ip,
      ipfamily: if(tuple_size(opts.ip) == 4, do: :inet, else: :inet6),
      socket_type: if(opts.tls, do: {:ssl, TLS.ssl_options!(opts.tls)}, else: :ip_comm),
      server_name: ~c"caxton",
      server_tokens: :none,
      # It insists on these, and with no other module serves no file.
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

    with :ok <- free(opts),
         {:ok, server} <- :inets.start(:httpd, config, :stand_alone),
         [_instance] <- Supervisor.which_children(server) do
      {:ok, server}
    else
      {:error, reason} when is_atom(reason) ->
        {:error, "cannot listen on port #{opts.port}: #{:inet.format_error(reason)}"}

      _logged ->
        {:error, "cannot listen on port #{opts.port}"}
    end
  end

  @spec url(pid(), map()) :: URI.t()
  def url(server, opts) do
    [{{_kind, _ip, port, _profile}, _pid, _type, _modules}] = Supervisor.which_children(server)

    %URI{
      scheme: if(opts.tls, do: "https", else: "http"),
      host: "#{:inet.ntoa(opts.ip)}",
      port: port
    }
  end

  @spec unquote(:do)(tuple()) :: {:proceed, keyword()}
  def unquote(:do)(mod(config_db: config) = mod) do
    if timer = Process.delete(__MODULE__), do: Process.cancel_timer(timer)
    {status, headers, body} = :httpd_util.lookup(config, :caxton_handler).(request(mod))

    headers =
      for {name, value} <- [{"content-length", "#{IO.iodata_length(body)}"} | headers],
          do: {to_charlist(name), to_charlist(value)}

    {:proceed, [response: {:response, [{:code, status} | headers], [body]}]}
  end

  # `:httpd` has no limit on the time that a body takes, nor on the size of a chunk. So this sets one, and has it refuse chunks.
  @spec request_header({charlist(), charlist()}) :: {true, {charlist(), charlist()}}
  def request_header({name, value}) do
    Process.get(__MODULE__) ||
      Process.put(__MODULE__, Process.send_after(self(), :timeout, @body_timeout))

    {true, {name, if(name == ~c"transfer-encoding", do: ~c"send a content-length", else: value)}}
  end

  @spec response_header(header) :: {true, header} when header: {charlist(), charlist()}
  def response_header(header), do: {true, header}

  @spec response_default_headers() :: []
  def response_default_headers, do: []

  defp request(mod(socket: socket, socket_type: type, parsed_header: headers) = mod) do
    %{path: path, query: query} = URI.parse(IO.iodata_to_binary(mod(mod, :request_uri)))
    tls? = type != :ip_comm
    # The head and the body of a response are two writes. OTP 25 fails if this is a listen option.
    if not tls?, do: :inet.setopts(socket, nodelay: true)

    %Request{
      method: "#{mod(mod, :method)}",
      path: Enum.map(String.split(path || "", "/", trim: true), &URI.decode/1),
      query: URI.decode_query(query || ""),
      headers:
        Map.new(headers, fn {name, value} ->
          {IO.iodata_to_binary(name), IO.iodata_to_binary(value)}
        end),
      body: IO.iodata_to_binary(mod(mod, :entity_body)),
      peer:
        with(
          {:ok, {ip, _port}} <- if(tls?, do: :ssl.peername(socket), else: :inet.peername(socket)),
          do: ip,
          else: (_ -> nil)
        ),
      certificate: with({:ok, der} <- tls? && :ssl.peercert(socket), do: der, else: (_ -> nil))
    }
  end

  # For an error that names its cause, which `:httpd` buries.
  defp free(opts) do
    with {:ok, socket} <- :gen_tcp.listen(opts.port, ip: opts.ip, reuseaddr: true),
         do: :gen_tcp.close(socket)
  end
end

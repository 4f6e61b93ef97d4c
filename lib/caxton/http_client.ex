defmodule Caxton.HTTPClient do
  @moduledoc false
  # Makes requests with `:httpc`, and verifies TLS. It follows no redirects, because a redirect
  # could carry the request's credentials to another host.

  alias Caxton.HTTPClient.Error

  @type response :: %{
          status: pos_integer(),
          headers: %{optional(String.t()) => String.t()},
          body: binary()
        }
  @type body :: {content_type :: String.t(), iodata()} | nil

  # `:inet.format_error/1` has words for these reasons. Others are inspected.
  @posix ~w(eacces eaddrinuse eaddrnotavail eafnosupport econnaborted econnrefused econnreset
            ehostdown ehostunreach einval emfile enetdown enetunreach enfile enobufs enoent
            enotconn eperm epipe etimedout nxdomain)a

  @doc "Returns the options that every user of this client offers."
  @spec options() :: Caxton.Options.schema()
  def options do
    [cacertfile: [type: :string, doc: "The authorities to trust, in place of the system's."]]
  end

  @spec validate_url(term()) :: {:ok, URI.t()} | {:error, String.t()}
  def validate_url(url) do
    case parse_url(url) do
      {:ok, %{scheme: scheme, host: <<_, _::binary>>} = uri} when scheme in ["http", "https"] ->
        {:ok, uri}

      _other ->
        {:error, "an http or https URL"}
    end
  end

  defp parse_url(url) when is_binary(url), do: URI.new(url)
  defp parse_url(_other), do: :error

  @doc "Makes a request. `opts` has `timeout` and `cacertfile`, and may have a client `certfile`."
  @spec request(atom(), URI.t(), [{String.t(), String.t()}], body(), map()) ::
          {:ok, response()} | {:error, Error.t()}
  def request(method, uri, headers, body, opts) do
    request = httpc_request(uri, headers, body)
    http_opts = [timeout: opts.timeout, autoredirect: false] ++ tls_options(uri, opts)

    case :httpc.request(method, request, http_opts, [body_format: :binary], profile(opts)) do
      {:ok, {{_version, status, _phrase}, headers, body}} ->
        headers = Map.new(headers, fn {name, value} -> {to_string(name), to_string(value)} end)
        {:ok, %{status: status, headers: headers, body: body}}

      {:error, {:failed_connect, [_address, {_family, _options, cause} | _]}} ->
        error = error(uri, reason(cause), explain(cause) <> ", so nothing was sent")
        {:error, %{error | unsent?: true}}

      {:error, cause} ->
        {:error, error(uri, reason(cause), explain(cause))}
    end
  catch
    # The exit's reason is not shown, because it holds the request and its credentials.
    :exit, _reason -> {:error, error(uri, :unreachable, "the HTTP client has stopped")}
  end

  @doc "Returns whether the failed request never left this node, and so is safe to make again."
  @spec unsent?(Error.t()) :: boolean()
  def unsent?(%Error{unsent?: unsent?}), do: unsent?

  defp httpc_request(uri, headers, body) do
    url = to_charlist(URI.to_string(uri))
    headers = for {name, value} <- headers, do: {to_charlist(name), :binary.bin_to_list(value)}

    case body do
      nil -> {url, headers}
      {type, bytes} -> {url, headers, to_charlist(type), IO.iodata_to_binary(bytes)}
    end
  end

  defp error(uri, reason, why) do
    %Error{reason: reason, message: "#{uri.host}:#{uri.port} cannot be reached: #{why}"}
  end

  defp reason(:timeout), do: :timeout
  defp reason({:tls_alert, _alert}), do: :tls
  defp reason(_other), do: :unreachable

  defp explain({:tls_alert, {alert, _text}}), do: "TLS failed with #{alert}"
  defp explain(cause) when cause in @posix, do: to_string(:inet.format_error(cause))
  defp explain(cause), do: inspect(cause, limit: 12, printable_limit: 200)

  # A profile reuses its connections. So each set of certificates gets a profile of its own, and
  # the application's default profile is never used. `:inets` supervises the profiles.
  defp profile(opts) do
    digest = :erlang.md5([opts.cacertfile || "", 0, opts[:certfile] || ""])
    profile = :"caxton_#{Base.encode16(digest)}"

    case :inets.start(:httpc, profile: profile) do
      {:ok, _pid} ->
        # With a queue length of 0, no request waits behind a slow one on the same connection.
        options = [max_keep_alive_length: 0, max_sessions: 64, socket_opts: [nodelay: true]]
        :httpc.set_options(options, profile)
        profile

      # It is usually running already. If it is not, the request reports that.
      {:error, _reason} ->
        profile
    end
  end

  defp tls_options(%URI{scheme: "https"}, opts) do
    verification = [
      verify: :verify_peer,
      depth: 4,
      customize_hostname_check: [match_fun: :public_key.pkix_verify_hostname_match_fun(:https)]
    ]

    [ssl: verification ++ authorities(opts.cacertfile) ++ client_certificate(opts[:certfile])]
  end

  defp tls_options(_uri, _opts), do: []

  defp authorities(nil), do: [cacerts: :public_key.cacerts_get()]
  defp authorities(path), do: [cacertfile: to_charlist(path)]

  defp client_certificate(nil), do: []
  defp client_certificate(path), do: [certfile: to_charlist(path)]
end

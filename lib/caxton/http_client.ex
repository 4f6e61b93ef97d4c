defmodule Caxton.HTTPClient do
  @moduledoc false
  # `:httpc` with verified TLS, and no redirects, which would carry credentials elsewhere.

  @type response :: %{
          status: pos_integer(),
          headers: %{optional(String.t()) => String.t()},
          body: binary()
        }

  @unsent ", so nothing was sent"

  @spec options() :: Caxton.Options.schema()
  def options,
    do: [cacertfile: [type: :string, doc: "The authorities to trust, in place of the system's."]]

  @spec validate_url(term()) :: {:ok, URI.t()} | {:error, String.t()}
  def validate_url(url) do
    case is_binary(url) && URI.new(url) do
      {:ok, %{scheme: scheme, host: <<_, _::binary>>} = uri} when scheme in ["http", "https"] ->
        {:ok, uri}

      _other ->
        {:error, "an http or https URL"}
    end
  end

  @doc "`opts` has `timeout` and `cacertfile`, and perhaps a `certfile` to show."
  @spec request(atom(), URI.t(), [{String.t(), String.t()}], {String.t(), iodata()} | nil, map()) ::
          {:ok, response()} | {:error, String.t()}
  def request(method, uri, headers, body, opts) do
    head = [
      to_charlist(URI.to_string(uri)),
      for({name, value} <- headers, do: {to_charlist(name), :binary.bin_to_list(value)})
    ]

    request =
      List.to_tuple(
        with(
          {type, bytes} <- body,
          do: head ++ [to_charlist(type), IO.iodata_to_binary(bytes)],
          else: (nil -> head)
        )
      )

    tls =
      if uri.scheme == "https",
        do: [
          ssl:
            tls(opts.cacertfile) ++
              for(path <- List.wrap(opts[:certfile]), do: {:certfile, to_charlist(path)})
        ],
        else: []

    profile = profile([opts.cacertfile || "", 0, opts[:certfile] || ""])

    case :httpc.request(
           method,
           request,
           [timeout: opts.timeout, autoredirect: false] ++ tls,
           [body_format: :binary],
           profile
         ) do
      {:ok, {{_version, status, _phrase}, headers, body}} ->
        {:ok,
         %{
           status: status,
           headers: Map.new(headers, fn {name, value} -> {"#{name}", "#{value}"} end),
           body: body
         }}

      {:error, {:failed_connect, [_address, {_family, _options, reason} | _]}} ->
        unreachable(uri, explain(reason) <> @unsent)

      {:error, reason} ->
        unreachable(uri, explain(reason))
    end
  catch
    # The reason holds the request, with its credentials.
    :exit, _reason -> unreachable(uri, "the HTTP client has stopped")
  end

  @doc "Whether a request with this error never left, and so can be made again."
  @spec unsent?(String.t()) :: boolean()
  def unsent?(why), do: String.ends_with?(why, @unsent)

  defp unreachable(uri, why), do: {:error, "#{uri.host}:#{uri.port} cannot be reached: #{why}"}

  defp explain({:tls_alert, {alert, _text}}), do: "TLS failed with #{alert}"

  defp explain(reason) do
    text = if is_atom(reason), do: "#{:inet.format_error(reason)}", else: "unknown"
    if text =~ "unknown", do: inspect(reason, limit: 12, printable_limit: 200), else: text
  end

  # A profile reuses its connections, so each set of certificates has its own, and none is the app's.
  defp profile(files) do
    profile = :"caxton_#{Base.encode16(:erlang.md5(files))}"

    if Process.whereis(:"httpc_#{profile}") == nil do
      :inets.start(:httpc, profile: profile)
      # No request queues behind another, which may be a long one.
      :httpc.set_options(
        [max_keep_alive_length: 0, max_sessions: 64, socket_opts: [nodelay: true]],
        profile
      )
    end

    profile
  end

  defp tls(cacertfile) do
    trust =
      if cacertfile,
        do: [cacertfile: to_charlist(cacertfile)],
        else: [cacerts: :public_key.cacerts_get()]

    [
      verify: :verify_peer,
      depth: 4,
      customize_hostname_check: [match_fun: :public_key.pkix_verify_hostname_match_fun(:https)]
    ] ++ trust
  end
end

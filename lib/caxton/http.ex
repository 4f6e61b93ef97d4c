defmodule Caxton.HTTP do
  @moduledoc false
  # The one HTTP client, which is the crate `caxton_http`.
  #
  # It verifies TLS, and never repeats a request. It follows no redirect, because a redirect could
  # carry the request's credentials to another host. A body is read only as fast as it is asked for,
  # and a transfer ends when the last process that holds it dies.

  alias Caxton.{Deadline, Native}
  alias Caxton.HTTP.{Error, Proxy}

  @enforce_keys [:id, :handle, :server]
  defstruct @enforce_keys

  @typedoc "A response whose body has not ended. `server` names it in errors."
  @opaque transfer :: %__MODULE__{id: integer(), handle: reference(), server: String.t()}

  @type headers :: [{String.t(), binary()}]
  @type body :: {content_type :: String.t(), iodata()} | nil
  @type response :: %{
          status: pos_integer(),
          headers: %{optional(String.t()) => binary()},
          body: binary()
        }

  @typedoc "`body` is what came with the head. `rest` is `nil` if that is all of it."
  @type head :: %{
          status: pos_integer(),
          headers: headers(),
          body: binary(),
          rest: transfer() | nil
        }

  @typedoc """
  Each of these is optional.

    * `cacertfile` has the authorities to trust, and `certfile` our certificate and its key.
    * `proxy` replaces the configured one, and may be `nil`.
    * `addresses` are where to connect, in place of those of the host's name.
    * `decompress` asks for a compressed body, and gives it plain.
    * `tenant` marks a guest's request, which counts against that tenant's share of connections.
  """
  @type route :: %{optional(atom()) => term()}

  @max_body 256 * 1024 * 1024
  @quick_bytes 256 * 1024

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

  @doc """
  Makes a request, and reads the whole response.

  `opts` is a `t:route/0` with a `timeout` for all of that. It may also have an earlier
  `deadline`, and a `max_body`.
  """
  @spec request(atom(), URI.t(), headers(), body(), map()) ::
          {:ok, response()} | {:error, Error.t()}
  def request(method, uri, headers, body, opts) do
    deadline = opts[:deadline] || Deadline.new(opts.timeout)

    with {:ok, head} <- open(method, uri, headers, body, opts, deadline),
         {:ok, whole} <- read_all(head, Map.get(opts, :max_body, @max_body), deadline) do
      {:ok, %{status: head.status, headers: Map.new(head.headers), body: whole}}
    end
  end

  @doc "Returns whether the failed request never left this node, and so is safe to make again."
  @spec unsent?(Error.t()) :: boolean()
  def unsent?(%Error{unsent?: unsent?}), do: unsent?

  @doc "Makes a request, and returns as soon as the response's head has come."
  @spec open(atom(), URI.t(), headers(), body(), route(), Deadline.t()) ::
          {:ok, head()} | {:error, Error.t()}
  def open(method, uri, headers, body, route, deadline) do
    method = method |> Atom.to_string() |> String.upcase()
    url = %{href: URI.to_string(uri), scheme: uri.scheme, host: uri.host, port: uri.port}
    route = Map.put_new_lazy(route, :proxy, fn -> Proxy.for_host(url) end)

    case body do
      nil ->
        send_request(method, url, headers, nil, route, deadline)

      {type, bytes} ->
        send_request(method, url, [{"content-type", type} | headers], bytes, route, deadline)
    end
  end

  @doc "Does as `open/6`, for any method and for a URL from `Caxton.Native.parse_url/2`."
  @spec send_request(String.t(), map(), headers(), iodata() | nil, route(), Deadline.t()) ::
          {:ok, head()} | {:error, Error.t()}
  def send_request(method, url, headers, body, route, deadline) do
    body = if body || method in ~w(POST PUT PATCH), do: IO.iodata_to_binary(body || "")

    request = %{
      method: method,
      url: url.href,
      headers: headers,
      body: body,
      cacertfile: route[:cacertfile],
      certfile: route[:certfile],
      proxy: route[:proxy],
      addresses: for(ip <- Map.get(route, :addresses, []), do: to_string(:inet.ntoa(ip))),
      decompress: Map.get(route, :decompress, false),
      connect_timeout: connect_timeout(route[:timeout]),
      tenant: route[:tenant]
    }

    start =
      if byte_size(body || "") > @quick_bytes,
        do: &Native.http_start_slow/2,
        else: &Native.http_start/2

    transfer = begin("#{url.host}:#{url.port}", &start.(&1, request))

    with {:head, status, headers, bytes, last?} <- await(transfer, deadline) do
      {:ok, %{status: status, headers: headers, body: bytes, rest: if(not last?, do: transfer)}}
    end
  end

  # Connecting gives up first, so that the caller learns that nothing was sent.
  defp connect_timeout(timeout) when is_integer(timeout), do: div(timeout * 9, 10)
  defp connect_timeout(_none), do: nil

  @doc "Waits for the next piece of a body, and returns it with the rest or `nil`."
  @spec read(transfer(), Deadline.t()) :: {:ok, binary(), transfer() | nil} | {:error, Error.t()}
  def read(%__MODULE__{} = transfer, deadline) do
    :ok = Native.http_next(transfer.id, transfer.handle)

    with {:body, bytes, last?} <- await(transfer, deadline) do
      {:ok, bytes, if(not last?, do: transfer)}
    end
  end

  @doc "Reads a body to its end, unless it has more than `limit` bytes."
  @spec read_all(head(), pos_integer(), Deadline.t()) :: {:ok, binary()} | {:error, Error.t()}
  def read_all(%{body: body, rest: rest}, limit, _deadline) when byte_size(body) > limit do
    close(rest)
    {:error, %Error{reason: :too_large, message: "the response is larger than #{limit} bytes"}}
  end

  def read_all(%{body: body, rest: nil}, _limit, _deadline), do: {:ok, body}

  def read_all(head, limit, deadline) do
    with {:ok, bytes, rest} <- read(head.rest, deadline) do
      read_all(%{head | body: head.body <> bytes, rest: rest}, limit, deadline)
    end
  end

  @doc "Ends a transfer now, and closes its connection."
  @spec close(transfer() | nil) :: :ok
  def close(nil), do: :ok

  def close(%__MODULE__{id: id, handle: handle}) do
    :ok = Native.http_cancel(handle)

    receive do
      {:caxton_http, ^id, _late} -> :ok
    after
      0 -> :ok
    end
  end

  @doc "Looks up a name's addresses, as the operating system does."
  @spec resolve(String.t()) :: {:ok, [:inet.ip_address()]} | {:error, Error.t()}
  def resolve(name) do
    with {:addresses, texts} <- await(begin(name, &Native.http_resolve(&1, name)), :infinity) do
      {:ok,
       for(text <- texts, {:ok, ip} <- [:inet.parse_strict_address(to_charlist(text))], do: ip)}
    end
  end

  defp begin(server, start) do
    id = System.unique_integer()
    %__MODULE__{id: id, handle: start.(id), server: server}
  end

  defp await(%__MODULE__{id: id} = transfer, deadline) do
    receive do
      {:caxton_http, ^id, {:failed, reason, why, unsent?}} ->
        {:error, error(transfer, reason, why, unsent?)}

      {:caxton_http, ^id, event} ->
        event
    after
      Deadline.left(deadline) ->
        close(transfer)
        {:error, error(transfer, :timeout, "timeout", false)}
    end
  end

  defp error(transfer, reason, why, unsent?) do
    outcome = if unsent?, do: ", so nothing was sent"
    message = "#{transfer.server} cannot be reached: #{why}#{outcome}"
    %Error{reason: reason, message: message, unsent?: unsent?}
  end
end

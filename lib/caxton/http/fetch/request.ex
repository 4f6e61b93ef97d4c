defmodule Caxton.HTTP.Fetch.Request do
  @moduledoc false
  # A guest's request: what it may hold, and what a redirect makes of it. Nothing here has effects.

  alias Caxton.{HTTP, Native}

  @enforce_keys [:method, :url, :headers, :body, :redirect]
  defstruct @enforce_keys ++ [redirects: 0]

  @type t :: %__MODULE__{
          method: String.t(),
          url: Native.url(),
          headers: HTTP.headers(),
          body: binary() | nil,
          redirect: String.t(),
          redirects: non_neg_integer()
        }
  @type failure :: {:error, code :: atom(), message :: String.t()}

  @max_url_bytes 16 * 1024
  @max_header_bytes 64 * 1024
  @max_headers 100
  @max_redirects 20

  # TRACE would show a guest the headers that the host adds.
  @forbidden_methods ~w(CONNECT TRACE TRACK)
  # The client sets these, and a guest's would change where a request goes or where it ends.
  @own_headers ~w(accept-encoding connection content-length expect host keep-alive proxy-authorization
                  proxy-connection te trailer transfer-encoding upgrade)
  @credentials ~w(authorization cookie)
  @body_headers ~w(content-encoding content-language content-location content-type)

  @spec new(term()) :: {:ok, t()} | failure()
  def new(%{"url" => url} = fields) do
    with {:ok, url} <- parse_url(url, nil),
         {:ok, method} <- method(fields["method"] || "GET"),
         {:ok, headers} <- headers(fields["headers"] || []),
         {:ok, body} <- body(fields),
         {:ok, redirect} <- redirect_mode(fields["redirect"] || "follow") do
      {:ok,
       %__MODULE__{method: method, url: url, headers: headers, body: body, redirect: redirect}}
    end
  end

  def new(_other), do: invalid("a request must have a url")

  @doc "Returns the request that a response redirects to, or `:final`."
  @spec follow(t(), pos_integer(), HTTP.headers()) :: {:ok, t()} | :final | failure()
  def follow(request, status, headers) when status in [301, 302, 303, 307, 308] do
    case {request.redirect, List.keyfind(headers, "location", 0)} do
      {"error", _location} ->
        {:error, :redirect, "the response is a redirect, and the request forbids that"}

      {"follow", {_name, _location}} when request.redirects == @max_redirects ->
        {:error, :too_many_requests, "there were more than #{@max_redirects} redirects"}

      {"follow", {_name, location}} ->
        with {:ok, url} <- parse_url(location, request.url.href) do
          {:ok, request |> move_to(url) |> change_method(status)}
        end

      _manual_or_no_location ->
        :final
    end
  end

  def follow(_request, _status, _headers), do: :final

  defp move_to(request, url) do
    origin = &Map.take(&1, [:scheme, :host, :port])
    dropped = if origin.(url) == origin.(request.url), do: [], else: @credentials
    headers = without(request.headers, dropped)
    %{request | url: url, headers: headers, redirects: request.redirects + 1}
  end

  defp change_method(%{method: method} = request, status)
       when (status in [301, 302] and method == "POST") or (status == 303 and method != "HEAD") do
    %{request | method: "GET", body: nil, headers: without(request.headers, @body_headers)}
  end

  defp change_method(request, _status), do: request

  @spec without(HTTP.headers(), [String.t()]) :: HTTP.headers()
  def without(headers, names), do: Enum.reject(headers, fn {name, _value} -> name in names end)

  defp parse_url(text, base) when is_binary(text) and byte_size(text) <= @max_url_bytes do
    case String.valid?(text) && Native.parse_url(text, base) do
      %{credentials: true} -> invalid("a URL cannot hold credentials")
      %{scheme: scheme} = url when scheme in ["http", "https"] -> {:ok, url}
      %{} -> {:error, :unauthorized, "only http and https can be fetched"}
      _unreadable -> invalid("the URL is not a whole http or https URL")
    end
  end

  defp parse_url(_other, _base),
    do: invalid("a URL must be text of at most #{@max_url_bytes} bytes")

  defp method(method) do
    if token?(method) and String.upcase(method, :ascii) not in @forbidden_methods do
      {:ok, method}
    else
      invalid("that is not a method that a request can have")
    end
  end

  defp headers(%{} = map), do: headers(Enum.map(map, &Tuple.to_list/1))

  defp headers(pairs) when length(pairs) <= @max_headers do
    cond do
      not Enum.all?(pairs, &header?/1) ->
        invalid("each header must be a name and one line of text")

      IO.iodata_length(pairs) > @max_header_bytes ->
        invalid("the headers have more than #{@max_header_bytes} bytes")

      true ->
        headers = for [name, value] <- pairs, do: {String.downcase(name, :ascii), value}
        {:ok, without(headers, @own_headers)}
    end
  end

  defp headers(_other),
    do: invalid("the headers must be an object, or at most #{@max_headers} pairs")

  defp header?([name, value]) when is_binary(value) do
    token?(name) and not String.contains?(value, ["\r", "\n", "\0"])
  end

  defp header?(_other), do: false

  defp token?("GET"), do: true
  defp token?(text), do: is_binary(text) and text =~ ~r/\A[!#$%&'*+.^`|~a-zA-Z0-9_-]{1,256}\z/

  defp body(%{"base64" => text}) when is_binary(text) do
    with :error <- Base.decode64(text), do: invalid("the field base64 is not Base64")
  end

  defp body(fields) do
    case fields["body"] do
      body when is_binary(body) or body == nil -> {:ok, body}
      _other -> invalid("a body must be text")
    end
  end

  defp redirect_mode(mode) when mode in ~w(follow manual error), do: {:ok, mode}
  defp redirect_mode(_other), do: invalid("redirect must be follow, manual or error")

  defp invalid(why), do: {:error, :invalid_request, why}
end

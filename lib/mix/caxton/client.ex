defmodule Mix.Caxton.Client do
  @moduledoc false
  # The client of the HTTP API that the command-line tasks use.

  alias Caxton.{Codec, HTTP}
  alias Mix.Caxton.CLI

  @default_port 4700
  @default_url "http://127.0.0.1:#{@default_port}"
  @base_timeout 30_000

  @spec default_port() :: :inet.port_number()
  def default_port, do: @default_port

  @spec docs() :: String.t()
  def docs do
    """
    The server is at `CAXTON_URL`, which is `#{@default_url}` by default. `CAXTON_API_KEY`
    holds the key or token. For TLS, `CAXTON_CACERTFILE` names the authority's certificate, and
    `CAXTON_CERTFILE` names a file with your certificate and its key.

    #{CLI.docs()}
    """
  end

  @doc """
  Makes a request, and returns the response's JSON data or plain text. A failure ends the task.

    * `:query` has the parameters. Those that are `nil` are left out.
    * `:body` is sent as JSON.
    * `:timeout` is how many milliseconds longer than usual the server may take.
    * `:absent` is returned for a 404, which is otherwise a failure.
    * `:unavailable` says that a 503 with a `status` is an answer too, as it is for `health`.
    * `:headers` are sent as well.
  """
  @spec request!(atom(), [String.t()], keyword()) :: term()
  def request!(method, path, opts \\ []) do
    uri = uri!(path, opts[:query] || [])
    headers = authorization!() ++ Keyword.get(opts, :headers, [])
    body = if opts[:body], do: {"application/json", CLI.json(opts[:body])}
    absent = opts[:absent]

    settings = %{
      timeout: @base_timeout + (opts[:timeout] || 0),
      cacertfile: CLI.system_env("CAXTON_CACERTFILE"),
      certfile: CLI.system_env("CAXTON_CERTFILE")
    }

    case HTTP.request(method, uri, headers, body, settings) do
      {:ok, %{status: 404}} when absent != nil -> absent
      {:ok, response} -> read_response!(response, opts[:unavailable] == true)
      {:error, error} -> CLI.fail!(:unreachable, "#{error.message}; #{advice(error.reason)}")
    end
  end

  defp uri!(segments, query) do
    segments = Enum.map(segments, &encode_segment!/1)
    base = base_url!()
    path = Enum.join([String.trim_trailing(base.path || "", "/"), "api/v1" | segments], "/")
    %{base | path: path, query: encode_query(query)}
  end

  # These would be removed from the path, and the request would then reach another route.
  defp encode_segment!(segment) when segment in ["", ".", ".."] do
    CLI.fail!(:usage, "#{inspect(segment)} cannot be a name here")
  end

  defp encode_segment!(segment), do: URI.encode(segment, &URI.char_unreserved?/1)

  defp encode_query(query) do
    case Enum.filter(query, fn {_name, value} -> value end) do
      [] -> nil
      given -> URI.encode_query(given)
    end
  end

  defp base_url! do
    case HTTP.validate_url(CLI.system_env("CAXTON_URL") || @default_url) do
      {:ok, base} -> base
      {:error, expected} -> CLI.fail!(:usage, "CAXTON_URL must be #{expected}")
    end
  end

  defp authorization! do
    key = CLI.system_env("CAXTON_API_KEY")

    cond do
      key == nil -> []
      key =~ ~r/\p{Cc}/u -> CLI.fail!(:usage, "CAXTON_API_KEY has a control character")
      true -> [{"authorization", "Bearer " <> key}]
    end
  end

  defp advice(:tls), do: "see CAXTON_CACERTFILE and CAXTON_CERTFILE"
  defp advice(_reason), do: "is CAXTON_URL right, and the server running?"

  defp read_response!(%{status: status} = response, unavailable?) do
    case Codec.from_json(response.body) do
      {:ok, data} when status in 200..299 ->
        data

      {:ok, %{"status" => _status} = data} when status == 503 and unavailable? ->
        data

      {:ok, %{"error" => %{"message" => why}}} when status == 401 ->
        CLI.fail!(:unreachable, "#{why}; see CAXTON_API_KEY", :unauthenticated)

      {:ok, %{"error" => %{"code" => code, "message" => why} = error}} ->
        failure = if code == "invalid_request", do: :usage, else: :failed
        CLI.fail!(failure, to_string(why), code, Map.take(error, ["outcome"]))

      _other ->
        read_other!(response)
    end
  end

  defp read_other!(%{status: 200, headers: %{"content-type" => "text/plain" <> _}} = response) do
    response.body
  end

  defp read_other!(%{status: 413}) do
    CLI.fail!(:failed, "the request is larger than the server takes", :too_large)
  end

  defp read_other!(%{status: status}) do
    CLI.fail!(
      :unreachable,
      "the server answered #{status}, and not as a Caxton API does; is CAXTON_URL right?"
    )
  end
end

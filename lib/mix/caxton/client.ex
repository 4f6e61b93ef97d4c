defmodule Mix.Caxton.Client do
  @moduledoc false
  # The HTTP API, for the tasks.

  alias Caxton.{Codec, HTTPClient}
  alias Mix.Caxton.CLI

  @spec default_port() :: :inet.port_number()
  def default_port, do: 4700

  @spec docs() :: String.t()
  def docs do
    """
    The server is at `CAXTON_URL`, which is `http://127.0.0.1:#{default_port()}` by default, and `CAXTON_API_KEY` has the
    key or token. For TLS, `CAXTON_CACERTFILE` names the authority, and `CAXTON_CERTFILE` your certificate and its key.

    #{CLI.docs()}
    """
  end

  @doc "Gives JSON as data. Anything but success ends the task, unless `absent:` stands in for a 404."
  @spec request!(atom(), [String.t()], keyword()) :: term()
  def request!(method, path, opts \\ []) do
    for step <- path,
        step in ["", ".", ".."],
        do: CLI.fail!(:usage, "#{inspect(step)} cannot be a name here")

    base =
      with {:ok, base} <-
             HTTPClient.validate_url(env("CAXTON_URL") || "http://127.0.0.1:#{default_port()}") do
        base
      else
        {:error, expected} -> CLI.fail!(:usage, "CAXTON_URL must be #{expected}")
      end

    path =
      Enum.join(
        [
          String.trim_trailing(base.path || "", "/"),
          "api/v1" | Enum.map(path, fn step -> URI.encode(step, &URI.char_unreserved?/1) end)
        ],
        "/"
      )

    uri = %{
      base
      | path: path,
        query:
          with("" <- URI.encode_query(Enum.filter(opts[:query] || [], &elem(&1, 1))), do: nil)
    }

    {key, absent} = {env("CAXTON_API_KEY"), opts[:absent]}
    if key && key =~ ~r/\p{Cc}/u, do: CLI.fail!(:usage, "CAXTON_API_KEY has a control character")
    body = opts[:body] && {"application/json", CLI.json(opts[:body])}

    settings = %{
      timeout: 30_000 + (opts[:timeout] || 0),
      cacertfile: env("CAXTON_CACERTFILE"),
      certfile: env("CAXTON_CERTFILE")
    }

    case HTTPClient.request(
           method,
           uri,
           if(key, do: [{"authorization", "Bearer " <> key}], else: []),
           body,
           settings
         ) do
      {:ok, %{status: 404}} when absent != nil -> absent
      {:ok, response} -> result(response, Codec.from_json(response.body))
      {:error, why} -> CLI.fail!(:unreachable, "#{why}; #{advice(why)}")
    end
  end

  defp advice(why) do
    if why =~ "TLS failed",
      do: "see CAXTON_CACERTFILE and CAXTON_CERTFILE",
      else: "is CAXTON_URL right, and the server running?"
  end

  defp env(name), do: with("" <- String.trim(System.get_env(name, "")), do: nil)

  defp result(%{status: status}, {:ok, data}) when status in 200..299, do: data

  defp result(
         %{status: 200, headers: %{"content-type" => "text/plain" <> _}, body: text},
         _not_json
       ),
       do: text

  defp result(%{status: 401}, {:ok, %{"error" => %{"message" => why}}}),
    do: CLI.fail!(:unreachable, "#{why}; see CAXTON_API_KEY", :unauthenticated)

  defp result(
         _response,
         {:ok, %{"error" => %{"code" => "invalid_request" = code, "message" => why}}}
       ),
       do: CLI.fail!(:usage, "#{why}", code)

  defp result(_response, {:ok, %{"error" => %{"code" => code, "message" => why}}}),
    do: CLI.fail!(:failed, "#{why}", code)

  defp result(%{status: 413}, _not_json),
    do: CLI.fail!(:failed, "the request is larger than the server takes", :too_large)

  defp result(%{status: status}, _other),
    do:
      CLI.fail!(
        :unreachable,
        "the server answered #{status}, and not as a Caxton API does; is CAXTON_URL right?"
      )
end

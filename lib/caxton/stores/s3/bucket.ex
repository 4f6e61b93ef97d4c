defmodule Caxton.Stores.S3.Bucket do
  @moduledoc false
  # Makes signed requests to one S3 bucket, and maps keys to the names of its objects.

  alias Caxton.HTTPClient
  alias Caxton.Stores.S3.Signature

  @enforce_keys [:uri, :region, :credentials, :http_options]
  defstruct @enforce_keys

  @type t :: %__MODULE__{
          uri: URI.t(),
          region: String.t(),
          credentials: (() -> term()),
          http_options: map()
        }
  @type error :: {:error, String.t() | HTTPClient.Error.t()}

  @doc "Builds a bucket from the validated options of `Caxton.Stores.S3`."
  @spec new(map()) :: t()
  def new(opts) do
    endpoint = opts.endpoint || URI.parse("https://s3.#{opts.region}.amazonaws.com")
    base_path = String.trim_trailing(endpoint.path || "", "/")

    %__MODULE__{
      uri: %{endpoint | path: "#{base_path}/#{percent_encode(opts.bucket)}"},
      region: opts.region,
      credentials: opts.credentials || (&credentials_from_env/0),
      http_options: Map.take(opts, [:timeout, :cacertfile])
    }
  end

  @doc "Makes a request about the object of `key`. A response of any status is `:ok`."
  @spec request(t(), atom(), String.t(), [{String.t(), String.t()}], HTTPClient.body()) ::
          {:ok, HTTPClient.response()} | error()
  def request(bucket, method, key, headers \\ [], body \\ nil) do
    path = key |> object_name() |> String.split("/") |> Enum.map_join("/", &percent_encode/1)
    uri = %{bucket.uri | path: "#{bucket.uri.path}/#{path}"}
    signed_request(bucket, method, uri, headers, body)
  end

  @doc "Returns a page of the keys that begin with `prefix`, and the next cursor or `nil`."
  @spec list(t(), String.t(), String.t() | nil, pos_integer()) ::
          {:ok, {[String.t()], String.t() | nil}} | error()
  def list(bucket, prefix, cursor, limit) do
    # The signature needs the parameters to be sorted by name.
    query = "list-type=2&max-keys=#{limit}&prefix=#{percent_encode(object_name(prefix))}"
    query = if cursor, do: "#{query}&start-after=#{percent_encode(cursor)}", else: query

    with {:ok, response} <- signed_request(bucket, :get, %{bucket.uri | query: query}, [], nil),
         {:ok, response} <- success(response) do
      parse_listing(response.body)
    end
  end

  @doc "Turns a response whose status is not 2xx into an error."
  @spec success(HTTPClient.response()) :: {:ok, HTTPClient.response()} | {:error, String.t()}
  def success(%{status: status} = response) when status in 200..299, do: {:ok, response}
  def success(response), do: {:error, "S3 answered #{response.status} #{error_code(response)}"}

  @doc "Returns the code in an error response, such as `NoSuchKey`."
  @spec error_code(HTTPClient.response()) :: String.t() | nil
  def error_code(response) do
    case Regex.run(~r/<Code>(\w+)/, response.body) do
      [_match, code] -> code
      nil -> nil
    end
  end

  # Object names hold nothing that XML escapes, so no XML parser is needed.
  defp parse_listing(xml) do
    if String.contains?(xml, "<ListBucketResult") do
      names = for [_match, name] <- Regex.scan(~r/<Key>([^<]*)<\/Key>/, xml), do: name
      cursor = if String.contains?(xml, "<IsTruncated>true"), do: List.last(names)
      {:ok, {Enum.map(names, &key_of/1), cursor}}
    else
      {:error, "the answer is not a listing of a bucket; check the option :endpoint"}
    end
  end

  defp signed_request(bucket, method, uri, headers, body) do
    with {:ok, credentials} <- credentials(bucket) do
      now = DateTime.utc_now()

      signed =
        Signature.sign(method, uri, headers, payload(body), credentials, bucket.region, now)

      HTTPClient.request(method, uri, signed, body, bucket.http_options)
    end
  end

  defp payload(nil), do: ""
  defp payload({_content_type, bytes}), do: bytes

  defp credentials(bucket) do
    case bucket.credentials.() do
      %{access_key_id: id, secret_access_key: secret} = credentials
      when is_binary(id) and is_binary(secret) ->
        {:ok, credentials}

      _none ->
        {:error,
         "there are no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, " <>
           "or give :credentials"}
    end
  end

  defp credentials_from_env do
    %{
      access_key_id: System.get_env("AWS_ACCESS_KEY_ID"),
      secret_access_key: System.get_env("AWS_SECRET_ACCESS_KEY"),
      session_token: System.get_env("AWS_SESSION_TOKEN")
    }
  end

  # Clients and servers remove dots and doubled slashes from a path. So punctuation is escaped,
  # as is a slash that comes first or follows another. A key's prefix stays a prefix of its name.
  defp object_name(key) do
    Regex.replace(~r"[^A-Za-z0-9_/\x80-\xff-]|(?<![^/])/", key, &("!" <> Base.encode16(&1)))
  end

  defp key_of(object_name), do: object_name |> String.replace("!", "%") |> URI.decode()

  defp percent_encode(text), do: URI.encode(text, &URI.char_unreserved?/1)
end

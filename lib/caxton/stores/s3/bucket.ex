defmodule Caxton.Stores.S3.Bucket do
  @moduledoc false
  # Makes signed requests to one S3 bucket, and maps keys to the names of its objects.

  alias Caxton.{Backoff, Deadline, HTTP}
  alias Caxton.Stores.S3.Signature

  @enforce_keys [:uri, :region, :credentials, :http_options, :checked]
  defstruct @enforce_keys

  @typedoc "`checked` holds 1 once the service has been seen to honour conditions."
  @type t :: %__MODULE__{
          uri: URI.t(),
          region: String.t(),
          credentials: (() -> term()),
          http_options: map(),
          checked: :atomics.atomics_ref()
        }
  @type error :: {:error, String.t() | HTTP.Error.t()}

  @typedoc "With `doubtful?`, an earlier try failed in a way that may have taken effect."
  @type response :: %{status: pos_integer(), headers: map(), body: binary(), doubtful?: boolean()}

  # These pauses add up to about three seconds. R2 takes one write a second to a key.
  @max_tries 7
  @backoff {50, 2_000}
  @max_empty_pages 10_000

  @doc "Builds a bucket from the validated options of `Caxton.Stores.S3`."
  @spec new(map()) :: t()
  def new(opts) do
    from_env = Enum.map(["AWS_REGION", "AWS_DEFAULT_REGION"], &System.get_env/1)
    region = Enum.find([opts.region | from_env], "us-east-1", &(&1 not in [nil, ""]))

    %__MODULE__{
      uri: uri(opts.endpoint || URI.parse("https://s3.#{region}.amazonaws.com"), opts),
      region: region,
      credentials: opts.credentials || (&credentials_from_env/0),
      http_options: Map.take(opts, [:timeout, :cacertfile]),
      checked: :atomics.new(1, [])
    }
  end

  defp uri(endpoint, %{bucket: bucket} = opts) do
    base_path = String.trim_trailing(endpoint.path || "", "/")
    # AWS's certificate does not cover a name with a dot.
    by_default? = opts.endpoint == nil and bucket =~ ~r/\A[a-z0-9-]+\z/

    cond do
      opts.virtual_hosted == false or (opts.virtual_hosted == nil and not by_default?) ->
        %{endpoint | path: "#{base_path}/#{percent_encode(bucket)}"}

      bucket =~ ~r/\A[a-z0-9.-]+\z/ ->
        %{endpoint | host: "#{bucket}.#{endpoint.host}", path: base_path}

      true ->
        raise ArgumentError, "the bucket #{inspect(bucket)} cannot be part of a host's name"
    end
  end

  @doc "Makes a request about the object of `key`. A response of any status is `:ok`."
  @spec request(t(), atom(), String.t(), [{String.t(), String.t()}], HTTP.body()) ::
          {:ok, response()} | error()
  def request(bucket, method, key, headers \\ [], body \\ nil) do
    path = key |> object_name() |> String.split("/") |> Enum.map_join("/", &percent_encode/1)
    uri = %{bucket.uri | path: "#{bucket.uri.path}/#{path}"}
    with_retries(bucket, {method, uri, headers, body})
  end

  @doc "Returns a page of the keys that begin with `prefix`, and the next cursor or `nil`."
  @spec list(t(), String.t(), String.t() | nil, pos_integer()) ::
          {:ok, {[String.t()], String.t() | nil}} | error()
  def list(bucket, prefix, cursor, limit) do
    query = [{"list-type", 2}, {"max-keys", limit}, {"prefix", object_name(prefix)}]

    list_from(
      bucket,
      query,
      if(cursor, do: [{"start-after", cursor}], else: []),
      @max_empty_pages
    )
  end

  # A page can be empty though more follow, as when many objects have been deleted. Only the
  # service's token leads past such a page.
  defp list_from(_bucket, _query, _start, 0), do: {:error, "the listing has only empty pages"}

  defp list_from(bucket, query, start, pages_left) do
    # The signature needs the parameters to be sorted by name.
    text =
      Enum.map_join(Enum.sort(start ++ query), "&", fn {name, value} ->
        "#{name}=#{percent_encode("#{value}")}"
      end)

    uri = %{
      bucket.uri
      | path: if(bucket.uri.path == "", do: "/", else: bucket.uri.path),
        query: text
    }

    with {:ok, response} <- with_retries(bucket, {:get, uri, [], nil}),
         {:ok, response} <- success(response) do
      case parse_listing(response.body) do
        {:empty, token} ->
          list_from(bucket, query, [{"continuation-token", token}], pages_left - 1)

        result ->
          result
      end
    end
  end

  @doc "Turns a response whose status is not 2xx into an error."
  @spec success(response()) :: {:ok, response()} | {:error, String.t()}
  def success(%{status: status} = response) when status in 200..299, do: {:ok, response}
  def success(response), do: {:error, "S3 answered #{response.status} #{error_code(response)}"}

  @doc "Returns the code in an error response, such as `NoSuchKey`."
  @spec error_code(response()) :: String.t() | nil
  def error_code(response) do
    case Regex.run(~r/<Code>(\w+)/, response.body) do
      [_match, code] -> code
      nil -> nil
    end
  end

  # Object names hold nothing that XML escapes, so no XML parser is needed.
  defp parse_listing(xml) do
    names = elements(xml, "Key")
    truncated? = elements(xml, "IsTruncated") == ["true"]

    case {names, elements(xml, "NextContinuationToken")} do
      {[], [token]} when truncated? ->
        {:empty, String.replace(token, "&amp;", "&")}

      {[], _no_token} when truncated? ->
        {:error, "the listing is truncated, and does not say where it goes on"}

      _page ->
        if String.contains?(xml, "<ListBucketResult") do
          {:ok, {Enum.map(names, &key_of/1), if(truncated?, do: List.last(names))}}
        else
          {:error, "the answer is not a listing of a bucket; check the option :endpoint"}
        end
    end
  end

  defp elements(xml, name) do
    for [_match, text] <- Regex.scan(~r/<#{name}>([^<]*)<\//, xml), do: text
  end

  defp with_retries(bucket, request) do
    try_request(bucket, request, Deadline.new(bucket.http_options.timeout), 1, false)
  end

  defp try_request(bucket, request, deadline, tries, doubtful?) do
    result = signed_request(bucket, request, deadline)
    outcome = outcome(result)
    pause = max(Backoff.delay(tries, @backoff), retry_after(result))

    if outcome != :final and tries < @max_tries and pause < Deadline.left(deadline) do
      Process.sleep(pause)
      try_request(bucket, request, deadline, tries + 1, doubtful? or outcome == :doubtful)
    else
      with {:ok, response} <- result, do: {:ok, Map.put(response, :doubtful?, doubtful?)}
    end
  end

  # A 409 says that another write to the key was under way, and not that it has won.
  defp outcome({:ok, %{status: status}}) when status in [409, 429], do: :refused
  defp outcome({:ok, %{status: status}}) when status in [500, 502, 503, 504], do: :doubtful
  defp outcome({:error, %HTTP.Error{reason: :unreachable, unsent?: false}}), do: :doubtful
  defp outcome(_result), do: :final

  defp retry_after({:ok, %{headers: %{"retry-after" => text}}}) do
    case Integer.parse(text) do
      {seconds, ""} -> seconds * 1_000
      _a_date -> 0
    end
  end

  defp retry_after(_result), do: 0

  defp signed_request(bucket, {method, uri, headers, body}, deadline) do
    with {:ok, credentials} <- credentials(bucket) do
      now = DateTime.utc_now()

      signed =
        Signature.sign(method, uri, headers, payload(body), credentials, bucket.region, now)

      HTTP.request(method, uri, signed, body, Map.put(bucket.http_options, :deadline, deadline))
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

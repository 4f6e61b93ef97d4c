defmodule Caxton.Stores.S3 do
  alias Caxton.{HTTPClient, Native, Options, StoreError}
  alias Caxton.Store.Binaries
  alias Caxton.Stores.S3.Signature

  @options [
             bucket: [required: true, type: :string, doc: "It must exist."],
             region: [type: :string, default: "us-east-1", doc: "The bucket's region."],
             endpoint: [
               type: {:custom, HTTPClient, :validate_url},
               doc: "For a service other than AWS's."
             ],
             credentials: [
               type: {:fun, 0},
               doc:
                 "Gives a map of `access_key_id`, `secret_access_key` and perhaps `session_token`, for each request. " <>
                   "Without it they are read from the usual `AWS_` variables."
             ],
             timeout: [type: :timeout, default: 15_000, doc: "Milliseconds for a request."]
           ] ++ HTTPClient.options()

  @moduledoc """
  An object for each key, in S3 or a service like it. Batches are not atomic, and listing asks after each key's expiry.

  An expired object is only hidden, so give the bucket a lifecycle rule if you use many. In an object's name, ASCII
  punctuation is written as `!` and two hexadecimal digits, and S3 takes names of 1,024 bytes.

  #{Options.docs(@options)}
  """

  @behaviour Caxton.Store

  @expiry "x-amz-meta-caxton-expiry"

  @doc false
  @spec __options__() :: Options.schema()
  def __options__, do: @options

  @impl true
  def init(opts) do
    store = Options.complete!(opts, @options)
    endpoint = store.endpoint || URI.parse("https://s3.#{store.region}.amazonaws.com")

    bucket = %{
      endpoint
      | path: "#{String.trim_trailing(endpoint.path || "", "/")}/#{encode(store.bucket)}"
    }

    {:ok, %{store | endpoint: bucket, credentials: store.credentials || (&environment/0)}, []}
  end

  @impl true
  def durable?(_store), do: true

  @impl true
  def batch_retrieve(store, keys) do
    each(keys, fn key ->
      with {:ok, %{} = object} <- object(store, :get, key) do
        case object do
          %{live?: false} ->
            {:ok, nil}

          %{body: <<_unique::binary-36, value::binary>>} ->
            {:ok, {value, object.headers["etag"]}}

          _foreign ->
            {:error, %StoreError{reason: :damaged, detail: "an object is not one of ours"}}
        end
      end
    end)
  end

  @impl true
  def batch_store(store, items, expiry) do
    with {:ok, _} <- each(items, fn {key, value} -> put(store, key, value, expiry, []) end),
         do: :ok
  end

  # An expired object counts as absent, but S3 still has it.
  @impl true
  def store_if(store, key, value, expected, expiry) do
    with {:ok, object} <- object(store, :head, key) do
      cond do
        (object && object.live? && object.headers["etag"]) not in if(expected,
          do: [expected],
          else: [nil, false]
        ) ->
          {:error, :conflict}

        object ->
          put(store, key, value, expiry, [{"if-match", object.headers["etag"]}])

        true ->
          put(store, key, value, expiry, [{"if-none-match", "*"}])
      end
    end
  end

  @impl true
  def delete(store, keys) do
    with {:ok, _} <-
           each(
             keys,
             &with({:ok, response} <- request(store, :delete, &1, []), do: success(response))
           ) do
      :ok
    end
  end

  @impl true
  def list(store, prefix, cursor, limit) do
    query = [
      "list-type": "2",
      "max-keys": "#{limit}",
      prefix: escape(prefix),
      "start-after": cursor
    ]

    uri = %{
      store.endpoint
      | query: Enum.join(for({name, value} <- query, value, do: "#{name}=#{encode(value)}"), "&")
    }

    # Our names hold nothing that XML escapes.
    with {:ok, response} <- signed(store, :get, uri, [], nil),
         {:ok, %{body: body}} <- success(response),
         true <- body =~ "<ListBucketResult" || {:error, "the answer is not a listing"},
         names = List.flatten(Regex.scan(~r/<Key>([^<]*)<\/Key>/, body, capture: :all_but_first)),
         keys = Enum.map(names, &URI.decode(String.replace(&1, "!", "%"))),
         {:ok, objects} <- each(keys, &object(store, :head, &1)) do
      {:ok,
       {for({key, %{live?: true}} <- Enum.zip(keys, objects), do: key),
        if(body =~ "<IsTruncated>true", do: List.last(names))}}
    end
  end

  # An ETag is a hash of the body, so each body begins with something new.
  defp put(store, key, value, expiry, conditions) do
    headers = if expiry, do: [{@expiry, "#{expiry}"} | conditions], else: conditions

    case request(store, :put, key, headers, {"application/octet-stream", [Native.uuid(), value]}) do
      {:ok, %{status: status}} when status in [409, 412] and conditions != [] ->
        {:error, :conflict}

      answer ->
        with {:ok, response} <- answer,
             {:ok, _} <- success(response),
             do: {:ok, response.headers["etag"]}
    end
  end

  # A missing bucket is 404 too. Only a GET says which, and a HEAD is always followed by a request that would.
  defp object(store, method, key) do
    with {:ok, response} <- request(store, method, key, []) do
      if response.status == 404 and (method == :head or response.body =~ "NoSuchKey") do
        {:ok, nil}
      else
        expiry = response.headers[@expiry]

        success(
          Map.put(response, :live?, expiry == nil or String.to_integer(expiry) > Binaries.now())
        )
      end
    end
  end

  defp success(%{status: status} = response) when status in 200..299, do: {:ok, response}

  defp success(response),
    do:
      {:error,
       "S3 answered #{response.status} #{Regex.run(~r/<Code>(\w+)/, response.body, capture: :all_but_first)}"}

  defp request(store, method, key, headers, body \\ nil) do
    path = key |> escape() |> String.split("/") |> Enum.map_join("/", &encode/1)

    signed(
      store,
      method,
      %{store.endpoint | path: "#{store.endpoint.path}/#{path}"},
      headers,
      body
    )
  end

  defp signed(store, method, uri, headers, body) do
    case store.credentials.() do
      %{access_key_id: <<_::binary>>, secret_access_key: <<_::binary>>} = credentials ->
        headers =
          Signature.sign(
            method,
            uri,
            headers,
            if(body, do: elem(body, 1), else: ""),
            credentials,
            store.region,
            DateTime.utc_now()
          )

        HTTPClient.request(method, uri, headers, body, store)

      _none ->
        {:error,
         "there are no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give :credentials"}
    end
  end

  # Clients and servers tidy dots and doubled slashes out of a path. A prefix of a key stays a prefix of its name.
  defp escape(key),
    do: Regex.replace(~r"[^A-Za-z0-9_/\x80-\xff-]|(?<![^/])/", key, &("!" <> Base.encode16(&1)))

  defp encode(text), do: URI.encode(text, &URI.char_unreserved?/1)

  defp each(items, fun) do
    safely = fn item ->
      try do
        fun.(item)
      rescue
        error -> {:error, "a request raised #{inspect(error.__struct__)}"}
      end
    end

    items
    |> Task.async_stream(safely, max_concurrency: 8, timeout: :infinity)
    |> Caxton.UntilError.map(&elem(&1, 1))
  end

  defp environment do
    Map.new(
      [:access_key_id, :secret_access_key, :session_token],
      &{&1, System.get_env("AWS_" <> String.upcase("#{&1}"))}
    )
  end
end

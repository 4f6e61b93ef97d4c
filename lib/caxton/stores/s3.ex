defmodule Caxton.Stores.S3 do
  alias Caxton.{HTTP, Native, Options, StoreError, UntilError}
  alias Caxton.Store.Binaries
  alias Caxton.Stores.S3.Bucket

  @bucket_options [
    bucket: [required: true, type: :string, doc: "The name of a bucket that exists."],
    region: [
      type: :string,
      doc:
        "The bucket's region. By default it is `AWS_REGION`, `AWS_DEFAULT_REGION` or us-east-1."
    ],
    virtual_hosted: [
      type: :boolean,
      doc:
        "Whether the bucket's name goes before the endpoint's host, as Tigris needs, and not " <>
          "into the path. By default it does so only at AWS, and if the name has no dot."
    ],
    endpoint: [
      type: {:custom, HTTP, :validate_url},
      doc: "The URL of a service other than AWS's."
    ],
    credentials: [
      type: {:fun, 0},
      doc:
        "A function that is called for each request. It returns a map of `access_key_id`, " <>
          "`secret_access_key` and optionally `session_token`. " <>
          "By default they are read from the usual `AWS_` variables."
    ],
    timeout: [
      type: :timeout,
      default: 15_000,
      doc: "Milliseconds for a request, with its retries."
    ]
  ]
  @options @bucket_options ++ HTTP.options()

  @moduledoc """
  A store that keeps each key as an object, in S3 or a compatible service.

  Batches are not atomic. Listing makes a request for each key, to read its expiry.

  A request is tried again, with backoff, when the service is busy or fails: after a 409, a 429 or a
  5xx, or when the connection breaks.

  An expired object is hidden but not removed, so give the bucket a lifecycle rule if many keys
  have a TTL. In an object's name, ASCII punctuation is written as `!` and two hexadecimal digits.
  S3 limits a name to 1,024 bytes.

  #{Options.docs(@options)}
  """

  @behaviour Caxton.Store

  @expiry_header "x-amz-meta-caxton-expiry"
  @max_concurrency 8
  @no_etag ~s("00000000000000000000000000000000")

  @doc false
  @spec __options__() :: Options.schema()
  def __options__, do: @options

  @impl true
  def init(opts), do: {:ok, Bucket.new(Options.complete!(opts, @options)), []}

  @impl true
  def durable?(_bucket), do: true

  @impl true
  def batch_retrieve(bucket, keys), do: map_concurrently(keys, &retrieve(bucket, &1))

  @impl true
  def batch_store(bucket, items, expiry) do
    put_item = fn {key, value} -> put(bucket, key, value, expiry, []) end
    with {:ok, _versions} <- map_concurrently(items, put_item), do: :ok
  end

  @impl true
  def store_if(bucket, key, value, expected, expiry) do
    with {:ok, found} <- fetch(bucket, :head, key),
         {:ok, condition} <- write_condition(found, expected) do
      put(bucket, key, value, expiry, [condition])
    end
  end

  # An expired object counts as absent. S3 still has it, so the write must name its ETag.
  defp write_condition(:absent, nil), do: {:ok, {"if-none-match", "*"}}
  defp write_condition({:expired, object}, nil), do: {:ok, {"if-match", object.etag}}
  defp write_condition({:live, %{etag: etag}}, etag), do: {:ok, {"if-match", etag}}
  defp write_condition(_found, _expected), do: {:error, :conflict}

  # `store_if/5` refuses a stale version by itself, so it would not show a service that ignores
  # conditions. The service's answer is kept, because this takes two writes.
  @impl true
  def honours_conditions?(bucket, key, value) do
    if :atomics.get(bucket.checked, 1) == 1 do
      {:ok, true}
    else
      with {:error, :conflict} <- put(bucket, key, value, nil, [{"if-none-match", "*"}]),
           {:error, :conflict} <- put(bucket, key, value, nil, [{"if-match", @no_etag}]) do
        :atomics.put(bucket.checked, 1, 1)
        {:ok, true}
      else
        {:ok, _version} -> {:ok, false}
        {:error, reason} -> {:error, reason}
      end
    end
  end

  @impl true
  def delete(bucket, keys) do
    delete_key = fn key ->
      with {:ok, response} <- Bucket.request(bucket, :delete, key), do: Bucket.success(response)
    end

    with {:ok, _responses} <- map_concurrently(keys, delete_key), do: :ok
  end

  @impl true
  def list(bucket, prefix, cursor, limit) do
    with {:ok, {keys, next_cursor}} <- Bucket.list(bucket, prefix, cursor, limit),
         {:ok, found} <- map_concurrently(keys, &fetch(bucket, :head, &1)) do
      live = for {key, {:live, _object}} <- Enum.zip(keys, found), do: key
      {:ok, {live, next_cursor}}
    end
  end

  defp retrieve(bucket, key) do
    case fetch(bucket, :get, key) do
      {:ok, {:live, %{body: <<_uuid::binary-36, value::binary>>, etag: etag}}} ->
        {:ok, {value, etag}}

      {:ok, {:live, _foreign}} ->
        detail = "an object in the bucket was not written by this store"
        {:error, %StoreError{reason: :damaged, detail: detail}}

      {:ok, _absent_or_expired} ->
        {:ok, nil}

      {:error, reason} ->
        {:error, reason}
    end
  end

  # The ETag is the version, and it is a hash of the body. So each body begins with a new UUID,
  # which gives a new version even to a write of the same value.
  defp put(bucket, key, value, expiry, conditions) do
    headers = if expiry, do: [{@expiry_header, "#{expiry}"} | conditions], else: conditions
    uuid = Native.uuid()
    body = {"application/octet-stream", [uuid, value]}

    with {:ok, response} <- Bucket.request(bucket, :put, key, headers, body) do
      cond do
        conditions == [] or not refused?(response) -> etag(response)
        response.doubtful? -> find_own_write(bucket, key, uuid)
        true -> {:error, :conflict}
      end
    end
  end

  # If the object has been deleted, `if-match` gets a 404.
  defp refused?(response), do: response.status == 412 or absent?(:get, response)

  defp etag(response) do
    with {:ok, response} <- Bucket.success(response), do: {:ok, response.headers["etag"]}
  end

  # An earlier try got no clear answer. If it took effect, it is what the last one was refused for.
  defp find_own_write(bucket, key, uuid) do
    case fetch(bucket, :get, key) do
      {:ok, {_live_or_expired, %{body: <<^uuid::binary-36, _value::binary>>, etag: etag}}} ->
        {:ok, etag}

      {:ok, _other} ->
        {:error, "a write got no clear answer, and another has been made since"}

      {:error, reason} ->
        {:error, reason}
    end
  end

  # Finds a key to be `:absent`, `{:live, object}` or `{:expired, object}`.
  defp fetch(bucket, method, key) do
    with {:ok, response} <- Bucket.request(bucket, method, key) do
      if absent?(method, response), do: {:ok, :absent}, else: read_object(response)
    end
  end

  # A missing bucket gives 404 too, and only a response with a body says which is missing. A HEAD
  # always goes with another request, which reports a missing bucket.
  defp absent?(:head, %{status: 404}), do: true
  defp absent?(:get, %{status: 404} = response), do: Bucket.error_code(response) == "NoSuchKey"
  defp absent?(_method, _response), do: false

  defp read_object(response) do
    with {:ok, %{headers: headers, body: body}} <- Bucket.success(response) do
      object = %{etag: headers["etag"], body: body}
      if expired?(headers), do: {:ok, {:expired, object}}, else: {:ok, {:live, object}}
    end
  end

  defp expired?(%{@expiry_header => expiry}), do: String.to_integer(expiry) <= Binaries.now()
  defp expired?(_headers), do: false

  defp map_concurrently(items, fun) do
    items
    |> Task.async_stream(&rescuing(fun, &1), max_concurrency: @max_concurrency, timeout: :infinity)
    |> UntilError.map(fn {:ok, result} -> result end)
  end

  # The tasks are linked to the caller, so an exception must not escape. Only its name is
  # reported, because its message could hold the credentials or a value.
  defp rescuing(fun, item) do
    fun.(item)
  rescue
    error -> {:error, "a request raised #{inspect(error.__struct__)}"}
  end
end

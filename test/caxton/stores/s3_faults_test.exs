defmodule Caxton.Stores.S3FaultsTest do
  # What S3 and its likes do on a bad day, from a model of one bucket.
  use Caxton.Case, async: true

  alias Caxton.Store

  @sum "export const onMessage = (msg, ctx) => ctx.state.n = (ctx.state.n ?? 0) + msg.content"

  # `hook` gets each request, and a function that answers a request as S3 would.
  defp spec(hook) do
    objects = :ets.new(:objects, [:ordered_set, :public])
    url = Caxton.Loopback.serve!(fn request -> hook.(request, &answer(objects, &1)) end)
    credentials = fn -> %{access_key_id: "a", secret_access_key: "s"} end
    {Caxton.Stores.S3, bucket: "b", endpoint: url, timeout: 5_000, credentials: credentials}
  end

  defp store!(hook),
    do: tap(unique_atom("store"), &start_supervised!({Store, name: &1, store: spec(hook)}))

  defp error(status, code, headers \\ []),
    do: {status, headers, "<Error><Code>#{code}</Code></Error>"}

  defp answer(objects, %{path: "/b", query: query}) do
    keys =
      for {key, _etag, _body} <- :ets.tab2list(objects),
          String.starts_with?(key, query["prefix"]),
          do: "<Key>#{key}</Key>"

    {200, [], "<ListBucketResult>#{keys}</ListBucketResult>"}
  end

  defp answer(objects, %{path: "/b/" <> path, headers: headers} = request) do
    key = URI.decode(path)

    case {request.method, :ets.lookup(objects, key), headers["if-match"],
          headers["if-none-match"]} do
      {"DELETE", _found, _, _} ->
        :ets.delete(objects, key) && {204, [], ""}

      {"PUT", [], expected, _} when expected != nil ->
        error(404, "NoSuchKey")

      {"PUT", [{_, etag, _}], expected, _} when expected not in [nil, etag] ->
        error(412, "PreconditionFailed")

      {"PUT", [_found], _, "*"} ->
        error(412, "PreconditionFailed")

      {"PUT", _found, _, _} ->
        :ets.insert(objects, {key, etag(request), request.body}) &&
          {200, [etag: etag(request)], ""}

      {_read, [{_, etag, body}], _, _} ->
        {200, [etag: etag], body}

      {_read, [], _, _} ->
        error(404, "NoSuchKey")
    end
  end

  defp etag(request), do: ~s("#{Base.encode16(:erlang.md5(request.body))}")

  defp first_put(fault) do
    puts = :atomics.new(1, [])

    fn request, s3 ->
      if request.method == "PUT" and :atomics.add_get(puts, 1, 1) == 1,
        do: fault.(request, s3),
        else: s3.(request)
    end
  end

  test "a write that the service puts off is made again" do
    for response <- [
          error(409, "ConditionalRequestConflict"),
          error(503, "SlowDown"),
          error(429, "TooManyRequests")
        ] do
      store = store!(first_put(fn _request, _s3 -> response end))
      assert {:ok, _version} = Store.store_if(store, "k", 1, nil)
    end
  end

  test "a conditional write whose answer was lost is not taken for a conflict" do
    for lost <- [:close, error(500, "InternalError")] do
      store = store!(first_put(fn request, s3 -> s3.(request) && lost end))
      assert {:ok, version} = Store.store_if(store, "k", 1, nil)
      assert {:ok, _next} = Store.store_if(store, "k", 2, version)
    end
  end

  test "a Retry-After beyond the timeout is a failure at once, and not a conflict" do
    test = self()

    store =
      store!(fn request, s3 ->
        if request.method == "PUT",
          do: send(test, :put) && error(409, "Busy", "retry-after": 60),
          else: s3.(request)
      end)

    assert {:error, %{reason: :backend}} = Store.store_if(store, "k", 1, nil)
    assert_received :put
    refute_received :put
  end

  test "a key that is deleted under a conditional write is a conflict" do
    store =
      store!(fn request, s3 ->
        if request.headers["if-match"], do: s3.(%{request | method: "DELETE"})
        s3.(request)
      end)

    {:ok, version} = Store.store_if(store, "k", 1, nil)
    assert {:error, %{reason: :conflict}} = Store.store_if(store, "k", 2, version)
  end

  test "a listing goes on past empty pages" do
    empty =
      &{200, [],
       "<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>#{&1}</NextContinuationToken></ListBucketResult>"}

    store =
      store!(fn
        %{query: %{"continuation-token" => "b="}} = request, s3 -> s3.(request)
        %{query: %{"continuation-token" => "a/+"}}, _s3 -> empty.("b=")
        %{path: "/b"}, _s3 -> empty.("a/+")
        request, s3 -> s3.(request)
      end)

    :ok = Store.store(store, "k", 1)
    assert Store.list(store, "") == {:ok, {["k"], nil}}
  end

  test "durable agents refuse a service that ignores either condition" do
    start =
      &Agent.start(name: "sum", source: @sum, durable: true, platform: platform!(store: spec(&1)))

    assert {:ok, _pid} = start.(fn request, s3 -> s3.(request) end)

    for header <- ["if-match", "if-none-match"] do
      assert {:error, %{reason: :unsupported}} =
               start.(fn request, s3 ->
                 s3.(update_in(request.headers, &Map.delete(&1, header)))
               end)
    end
  end
end

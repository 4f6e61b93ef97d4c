defmodule Caxton.HTTP.ProxyTest do
  # These change the node's configuration and environment.
  use Caxton.Case, async: false

  import Caxton.Loopback

  alias Caxton.{HTTP, Store}
  alias Caxton.HTTP.Proxy

  defp configure(settings) do
    Application.put_all_env(caxton_ex: settings)
    on_exit(fn -> for {key, _value} <- settings, do: Application.delete_env(:caxton_ex, key) end)
  end

  defp set_env(name, value) do
    old = System.get_env(name)
    System.put_env(name, value)
    on_exit(fn -> if old, do: System.put_env(name, old), else: System.delete_env(name) end)
  end

  test "the app's proxy takes the host's requests and the guests'" do
    origin = serve!(fn _ -> {200, [], "direct"} end)
    configure(proxy: serve!(fn _ -> {200, [], "proxied"} end))
    get = fn -> HTTP.request(:get, URI.parse(origin), [], nil, %{timeout: 15_000}) end

    fetch =
      &body("return (await fetch('#{origin}')).text()",
        fetch: [allow: [origin], allow_private: &1]
      )

    assert {:ok, %{body: "proxied"}} = get.()
    assert fetch.(["127.0.0.1"]) == {:ok, "proxied"}
    assert {:error, %{message: "TypeError: unauthorized" <> _}} = fetch.([])
    configure(no_proxy: ["127.0.0.0/8"])
    assert {:ok, %{body: "direct"}} = get.()
  end

  test "the environment's proxy is for the host alone, and not for loopback" do
    set_env("https_proxy", "http://proxy.test")
    set_env("no_proxy", "inner.test, 10.0.0.0/8")
    hosts = ~w(a.test inner.test a.inner.test winner.test 10.1.1.1 localhost 127.0.0.1 ::1)

    assert Enum.filter(hosts, &Proxy.for_host(%{scheme: "https", host: &1})) ==
             ~w(a.test winner.test)

    assert Proxy.for_guest(%{scheme: "https", host: "a.test"}) == nil
  end

  test "S3 puts the bucket before the host, and takes its region from the environment" do
    test = self()
    set_env("AWS_REGION", "eu-north-1")

    configure(
      proxy:
        serve!(fn request ->
          send(test, request)
          {200, [], "<ListBucketResult></ListBucketResult>"}
        end)
    )

    credentials = fn -> %{access_key_id: "a", secret_access_key: "s"} end

    opts = [
      bucket: "b",
      endpoint: "http://s3.test",
      virtual_hosted: true,
      credentials: credentials
    ]

    start_supervised!({Store, name: name = unique_atom("store"), store: {Caxton.Stores.S3, opts}})
    assert Store.list(name, "") == {:ok, {[], nil}}
    assert_received %{path: "/", headers: %{"host" => "b.s3.test", "authorization" => signature}}
    assert signature =~ "/eu-north-1/s3/"

    for {bucket, url} <- [
          {"b", "https://b.s3.eu-north-1.amazonaws.com"},
          {"a.b", "https://s3.eu-north-1.amazonaws.com/a.b"}
        ] do
      {:ok, handle, []} = Caxton.Stores.S3.init(bucket: bucket)
      assert URI.to_string(handle.uri) == url
    end
  end
end

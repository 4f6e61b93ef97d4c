defmodule Caxton.HTTP.FetchTest do
  # Every request here, refused or not, is aimed at a server that its test has started on loopback.
  use Caxton.Case, async: true

  import Caxton.Loopback

  alias Caxton.{History, Tenant, Testing, WebClient}

  @loopback {127, 0, 0, 1}

  defp policy(origins, opts \\ []),
    do: opts ++ [allow: List.wrap(origins), allow_private: ["127.0.0.1"]]

  # The code has the server's origin as `input`.
  defp fetch(origin, code, policy \\ [], opts \\ []) do
    body(code, [input: origin, fetch: policy(origin, policy)] ++ opts)
  end

  defp refusal(origin, code, policy) do
    {:ok, [type_error?, code]} =
      fetch(
        origin,
        "try { #{code} } catch (e) { return [e instanceof TypeError, e.code] }",
        policy
      )

    assert type_error?
    code
  end

  defp spy!(respond \\ fn _request -> {200, [], "ok"} end) do
    test = self()

    serve!(fn request ->
      send(test, {:request, request})
      respond.(request)
    end)
  end

  defp redirect(status, location), do: {status, [{"location", location}], ""}
  defp named(origin), do: String.replace(origin, "127.0.0.1", "shop.test")

  test "sends a request, and gives the response as Node does" do
    origin =
      spy!(fn _ ->
        {201, [{"set-cookie", "a"}, {"set-cookie", "b"}, {"x-name", <<233>>}], ~s({"id":"é"})}
      end)

    code = """
    const response = await fetch(new URL("/a?b=c#d", input), {method: "post", body: new Uint8Array([0, 255]), headers: {X: "1", Host: "other"}});
    const {status, statusText, ok, url, redirected, headers} = response;
    return [status, statusText, ok, url, redirected, headers.getSetCookie(), headers.get("x-name"), await response.json()];
    """

    assert fetch(origin, code) ==
             {:ok,
              [201, "Created", true, "#{origin}/a?b=c", false, ["a", "b"], "é", %{"id" => "é"}]}

    assert_received {:request, %{method: "POST", path: "/a", body: <<0, 255>>, headers: headers}}
    assert %{"x" => "1", "host" => "127.0.0.1:" <> _} = headers
    assert fetch(origin, "return (await fetch(input, {method: 'HEAD'})).body") == {:ok, nil}
  end

  test "exists only in a call that is granted it" do
    {:ok, module} =
      Caxton.compile(
        "const top = typeof fetch; export default () => [top, 'fetch' in globalThis]"
      )

    assert Caxton.run(module, nil, fetch: [allow: []]) == {:ok, ["undefined", true]}
    assert Caxton.run(module, nil) == {:ok, ["undefined", false]}
  end

  describe "the guard" do
    test "refuses what allow does not name, and an address that is not public" do
      origin = spy!()
      assert refusal(origin, "await fetch(input)", allow: ["shop.test"]) == "unauthorized"
      assert refusal(origin, "await fetch(input)", allow_private: []) == "unauthorized"
      odd = "await fetch(input.replace('127.0.0.1', '0x7f.1'))"
      assert refusal(origin, odd, allow_private: []) == "unauthorized"

      assert refusal(origin, "await fetch(input.replace('//', '//a:b@'))", []) ==
               "invalid_request"

      assert refusal(origin, "await fetch('/relative')", []) == "invalid_request"
      refute_received {:request, _}
    end

    test "looks a name up as the system does, and checks the answer" do
      origin = String.replace(spy!(), "127.0.0.1", "localhost")
      assert refusal(origin, "await fetch(input)", allow_private: []) == "unauthorized"
      refute_received {:request, _}

      assert fetch(origin, "return (await fetch(input)).status",
               allow_private: ["127.0.0.0/8", "::1"]
             ) == {:ok, 200}
    end

    test "resolves a name once for each hop, and connects to what it checked" do
      origin = named(spy!(fn _ -> redirect(302, "/again") end))
      lookups = :counters.new(1, [])

      rebinding = fn "shop.test" ->
        :counters.add(lookups, 1, 1)
        {:ok, [if(:counters.get(lookups, 1) == 1, do: @loopback, else: {0, 0, 0, 0, 0, 0, 0, 1})]}
      end

      assert refusal(origin, "await fetch(input)", resolver: rebinding) == "unauthorized"
      assert_received {:request, %{path: "/", headers: %{"host" => "shop.test:" <> _}}}
      refute_received {:request, _}
      assert :counters.get(lookups, 1) == 2
    end

    test "refuses a name if any of its addresses is not allowed" do
      both = fn _name -> {:ok, [@loopback, {0, 0, 0, 0, 0, 0, 0, 1}]} end
      assert refusal(named(spy!()), "await fetch(input)", resolver: both) == "unauthorized"
      refute_received {:request, _}
    end

    test "checks each redirect, and lets no credential cross origins" do
      second = spy!()
      first = spy!(fn _ -> redirect(303, second) end)
      headers = %{first => [{"x-key", fn -> "host's" end}]}

      code =
        "const r = await fetch(input, {method: 'PUT', body: 'b', headers: {authorization: 'a', cookie: 'c', 'x-key': 'mine', x: 'y'}}); return [r.url, r.redirected]"

      assert fetch(first, code, allow: [first, second], headers: headers) ==
               {:ok, ["#{second}/", true]}

      assert_received {:request,
                       %{method: "PUT", headers: %{"x-key" => "host's", "authorization" => "a"}}}

      assert_received {:request, %{method: "GET", body: "", headers: crossed}}

      assert Map.take(crossed, ~w(authorization cookie content-type x-key x)) == %{
               "x" => "y",
               "x-key" => "mine"
             }

      assert refusal(first, "await fetch(input)", []) == "unauthorized"
      assert refusal(first, "await fetch(input, {redirect: 'error'})", []) == "redirect"

      assert fetch(first, "return (await fetch(input, {redirect: 'manual'})).status") ==
               {:ok, 303}
    end

    test "bounds the requests of a call, and a loop of redirects" do
      code = "await Promise.all([1, 2, 3].map(() => fetch(input)))"

      assert refusal(serve!(fn _ -> {200, [], ""} end), code, max_requests: 2) ==
               "too_many_requests"

      assert refusal(serve!(fn _ -> redirect(307, "/") end), "await fetch(input)", []) ==
               "too_many_requests"
    end

    test "counts a response's size after decompression" do
      zipped = :zlib.gzip(:binary.copy("a", 20_000_000))
      origin = serve!(fn _ -> {200, [{"content-encoding", "gzip"}], zipped} end)
      code = "return (await (await fetch(input)).arrayBuffer()).byteLength"
      assert refusal(origin, code, []) == "response_too_large"
      assert fetch(origin, code, [max_response: 20_000_000], timeout: 60_000) == {:ok, 20_000_000}
    end
  end

  describe "a body" do
    test "is read as it comes, and only as fast as the guest asks" do
      test = self()

      origin =
        serve!(fn request ->
          begin(request)
          chunk(request, "first")
          :inet.setopts(request.socket, send_timeout: 500)

          sent =
            Enum.find(1..1_000, fn _ -> chunk(request, :binary.copy("x", 1_000_000)) != :ok end)

          send(test, {:stalled_after, sent})
          await_close(request, test)
        end)

      code =
        "const {value} = await (await fetch(input)).body.getReader().read(); await ctx.tools.call('hold'); return value[0]"

      opts = [tools: [hold: held_tool()], timeout: 60_000]
      call = Task.async(fn -> fetch(origin, code, [], opts) end)
      assert_receive {:stalled_after, megabytes} when megabytes < 50
      assert_receive {:held, tool, _args}
      send(tool, nil)
      assert Task.await(call) == {:ok, ?f}
    end

    test "that breaks off fails its reader" do
      origin =
        serve!(fn request ->
          with(:ok <- begin(request), :ok <- chunk(request, "a"), do: :close)
        end)

      assert refusal(origin, "await (await fetch(input)).text()", []) == "unreachable"
    end

    test "is closed by a signal, before its head or after" do
      test = self()

      origin =
        serve!(fn request ->
          if request.path == "/body", do: begin(request)
          await_close(request, test)
        end)

      for path <- ["/head", "/body"] do
        code = """
        const name = await fetch(input + "#{path}", {signal: AbortSignal.timeout(500)}).then((r) => r.text()).catch((e) => e.name);
        await ctx.tools.call("hold");
        return name;
        """

        opts = [tools: [hold: held_tool()], timeout: 60_000]
        call = Task.async(fn -> fetch(origin, code, [], opts) end)
        assert_receive :client_closed
        assert_receive {:held, tool, _args}
        send(tool, nil)
        assert Task.await(call) == {:ok, "TimeoutError"}
      end
    end

    test "is closed when its call ends or times out" do
      test = self()

      origin =
        serve!(fn request -> with(:ok <- begin(request), do: await_close(request, test)) end)

      assert fetch(origin, "return (await fetch(input)).status") == {:ok, 200}
      assert_receive :client_closed

      assert {:error, %{kind: :timeout}} =
               fetch(origin, "await (await fetch(input)).text()", [], timeout: 500)

      assert_receive :client_closed
    end
  end

  test "via stands in for the network, under the same policy" do
    test = self()

    via = fn request ->
      send(test, request)
      {:ok, %{status: 200, headers: %{"x" => ["1"]}, body: :binary.copy("é", 500_000)}}
    end

    policy = [allow: ["shop.test", :public], via: via, headers: %{"shop.test" => [key: "k"]}]

    code =
      "return (await (await fetch('https://shop.test/a', {method: 'POST', body: 'b'})).text()).length"

    assert body(code, fetch: policy) == {:ok, 500_000}

    assert_received %{
      method: "POST",
      url: "https://shop.test/a",
      body: "b",
      headers: [_type, {"key", "k"}]
    }

    for url <- ["http://shop.test", "https://127.0.0.1", "https://localhost"] do
      assert body("return fetch('#{url}').catch((e) => e.code)", fetch: policy) ==
               {:ok, "unauthorized"}
    end
  end

  test "each hop is a span, and counts for its tenant" do
    listen(:spans)
    tenant = unique("tenant")
    origin = spy!()

    assert {:ok, "ok"} =
             fetch(origin, "return (await fetch(input, {method: 'PUT', body: 'abc'})).text()", [],
               tenant: tenant
             )

    assert_receive {:event, [:caxton, :fetch, :stop], _,
                    %{tenant: ^tenant, host: "127.0.0.1", method: "PUT", status: 200}}

    assert %{fetches: 1, fetch_bytes: 5} = Tenant.usage(tenant)
  end

  describe "an agent" do
    @source "export async function onMessage({content}) { const text = await (await fetch(content)).text(); if (text !== 'ok') throw new Error(text); return text }"

    @tag :tmp_dir
    test "has the policy that it names, across a restart", %{tmp_dir: folder} do
      origin = spy!()
      store = {Caxton.Stores.SQLite, path: "#{folder}/db"}

      opts = [
        name: platform = unique_atom("platform"),
        store: store,
        fetch: [shop: policy(origin)]
      ]

      start_supervised!({Caxton.Platform, opts})
      name = agent!(@source, platform: platform, durable: true, fetch: :shop)

      assert_raise ArgumentError, ~r/"shoe", which the platform lacks/, fn ->
        Agent.start(name: "b", source: @source, platform: platform, fetch: :shoe)
      end

      stop_supervised!(platform)
      start_supervised!({Caxton.Platform, opts})
      assert content!({platform, name}, origin) == "ok"
    end

    test "whose turn failed is replayed without the network, in its locale" do
      origin = spy!(fn _ -> {200, [], "no"} end)
      source = String.replace(@source, "Error(text)", "Error(text + 0.5.toLocaleString())")
      platform = platform!(history: true, fetch: [shop: policy(origin)])
      name = agent!(source, platform: platform, fetch: :shop, locale: "de")
      assert {:ok, %{performative: :failure}} = Agent.ask({platform, name}, content: origin)
      assert_received {:request, _}

      turn = eventually(fn -> List.first(History.failures(name, platform: platform)) end)
      assert Testing.replay(turn, source: source).error.message == "Error: no0,5"
      refute_received {:request, _}
    end

    test "has fetch in a test" do
      via = fn _request -> {:ok, %{status: 200, body: "ok"}} end
      agent = Testing.start!(source: @source, fetch: [allow: ["shop.test"], via: via])
      assert [%{content: "ok"}] = Testing.turn(agent, content: "https://shop.test").messages
    end

    test "gets a policy over the API only from an identity that may grant it" do
      origin = spy!()

      api =
        WebClient.api!([keys: [[key: "granter", role: :deployer, fetch: [:shop]]]],
          fetch: [shop: policy(origin)]
        )

      deployment = %{name: "a", source: @source, fetch: "shop"}
      assert WebClient.status(api, "deployer", :post, "agents", deployment) == 403
      assert WebClient.status(api, "granter", :post, "agents", deployment) == 201
      assert content!({api.platform, "a"}, origin) == "ok"
    end

    @tag :external
    test "of the ABI gets the whole body" do
      origin = spy!(fn %{body: <<255>>} -> {200, [], "whole"} end)
      request = ~s(["fetch",{"url":"#{origin}","method":"POST","base64":"/w=="}])
      platform = platform!(fetch: [shop: policy(origin)])

      wasm =
        Caxton.Wasm.wat("""
        (module
          (import "caxton" "call" (func $call (param i32 i32) (result i32)))
          (import "caxton" "answer" (func $answer (param i32)))
          (memory (export "memory") 1)
          (data (i32.const 0) #{inspect(request)})
          (data (i32.const 1000) "[\\"return\\",")
          (func (export "caxton_abi_version") (result i32) (i32.const 1))
          (func (export "caxton_turn") (local $size i32)
            (local.set $size (call $call (i32.const 0) (i32.const #{byte_size(request)})))
            (call $answer (i32.const 1010))
            (i32.store8 (i32.add (i32.const 1010) (local.get $size)) (i32.const 93))
            (drop (call $call (i32.const 1000) (i32.add (local.get $size) (i32.const 11))))))
        """)

      {:ok, module} = Caxton.load(wasm)
      {:ok, _pid} = Agent.start(name: "abi", module: module, platform: platform, fetch: :shop)
      assert %{"status" => 200, "body" => "whole"} = content!({platform, "abi"})
    end
  end
end

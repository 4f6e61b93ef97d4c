defmodule Caxton.FIPA.TransportTest do
  use Caxton.Case

  alias Caxton.{Directory, FIPA, HTTP, Servers}
  alias Caxton.FIPA.Transport

  @echo "export const onMessage = (msg) => msg.content"

  # Starts our platform, and a second one that plays the peer that the recordings came from.
  defp pair(ours \\ [], theirs \\ [], peer \\ []) do
    here = platform!()
    there = platform!()
    port = Servers.free_port()
    their_port = Servers.free_port()

    jade = [jadeplat: [url: url(their_port, theirs)] ++ peer]
    caxton = [caxton: [url: url(port, ours)] ++ peer]
    transport = transport!(ours ++ [platform: here, name: "caxton", port: port, peers: jade])
    transport!(theirs ++ [platform: there, name: "jadeplat", port: their_port, peers: caxton])

    %{here: here, there: there, port: port, transport: transport}
  end

  defp transport!(opts), do: start_supervised!({Transport, opts})

  defp url(port, opts) do
    scheme = if opts[:tls], do: "https", else: "http"
    "#{scheme}://127.0.0.1:#{port}/acc"
  end

  defp ask!(to, fields) do
    assert {:ok, reply} = Agent.ask(to, fields)
    reply
  end

  defp raw(port, bytes) do
    {:ok, socket} =
      :gen_tcp.connect({127, 0, 0, 1}, port, [:binary, active: false, packet: :line])

    :gen_tcp.send(socket, bytes)
    assert {:ok, <<"HTTP/1.1 ", status::binary-3, _::binary>>} = :gen_tcp.recv(socket, 0, 10_000)
    String.to_integer(status)
  end

  defp replay(port, name),
    do: assert(raw(port, File.read!("test/fixtures/jade/http/jade_request_#{name}.bin")) == 200)

  defp post(port, fields, to \\ "bob@caxton", prolog \\ "") do
    acl =
      if is_binary(fields),
        do: fields,
        else: FIPA.encode(Keyword.put_new(fields, :sender, "alice@jadeplat"))

    xml =
      "#{prolog}<envelope><params><to><agent-identifier><name>#{to}</name></agent-identifier></to></params></envelope>"

    body =
      {"multipart/mixed; boundary=B", ["--B\r\n\r\n", xml, "\r\n--B\r\n\r\n", acl, "\r\n--B--"]}

    {:ok, response} =
      HTTP.request(:post, URI.parse("http://127.0.0.1:#{port}/acc"), [], body, %{
        timeout: 10_000,
        cacertfile: nil
      })

    response.status
  end

  test "JADE's recorded requests are delivered, once each" do
    %{here: here, there: there, port: port} = pair()
    :ok = Agent.register("bob", platform: here, exported: true)
    :ok = Agent.register("alice", platform: there, exported: true)

    for name <-
          ~w(01_simple 02_two_receivers_a 03_two_receivers_b 04_utf8 06_bytes reply_ams_failure),
        do: replay(port, name)

    assert_receive {:caxton, %{sender: "alice@jadeplat", receiver: "bob", content: "hello"}}

    assert_receive {:caxton,
                    %{
                      performative: :cfp,
                      content: %{"max" => 10},
                      reply_to: ["alice@jadeplat"],
                      params: %{"trace" => "abc"}
                    }}

    assert_receive {:caxton,
                    %{
                      sender: "ams@caxton",
                      in_reply_to: "r1",
                      content: %{"error" => "unknown_receiver", "receiver" => "carol@caxton"}
                    }}

    assert_receive {:caxton, %{content: "héllo 日本 😀"}}
    assert_receive {:caxton, %{content: <<0, 1, 2, 255, 34, 92>>, encoding: "binary"}}

    assert_receive {:caxton,
                    %{sender: "ams@jadeplat", content: %{"receiver" => "nobody@jadeplat"}}}

    refute_received {:caxton, _}
  end

  @tag :tmp_dir
  @tag :capture_log
  test "a peer's message is stored for a durable agent, or the peer is told why not", %{
    tmp_dir: dir
  } do
    {store, switches} = Caxton.OutageStore.new(dir)
    here = platform!(store: store)
    there = platform!()
    port = Servers.free_port()
    their_port = Servers.free_port()

    transport!(
      platform: here,
      name: "caxton",
      port: port,
      peers: [jadeplat: [url: url(their_port, [])]]
    )

    transport!(
      platform: there,
      name: "jadeplat",
      port: their_port,
      peers: [caxton: [url: url(port, [])]]
    )

    agent!(@echo, name: "bob", platform: here, exported: true, durable: true)
    :ok = Agent.register("alice", platform: there, exported: true)

    assert post(port, content: "first") == 200
    assert_receive {:caxton, %{performative: :inform, content: "first"}}

    Caxton.OutageStore.set(switches, :down)
    assert post(port, content: "second") == 200
    assert_receive {:caxton, %{sender: "ams@caxton", performative: :failure}}
    Caxton.OutageStore.set(switches, :up)
  end

  test "df answers JADE's recorded requests, and ams describes the platform" do
    %{here: here, there: there, port: port} = pair()
    :ok = Agent.register("alice", platform: there, exported: true)

    replay(port, "11_df_subscribe")
    replay(port, "07_df_register")
    assert_receive {:caxton, %{sender: "df@caxton", content: %{"@type" => "done"}}}

    assert_receive {:caxton,
                    %{
                      conversation_id: "df-subscribe",
                      content: %{"right" => [%{"services" => [_]}]}
                    }}

    assert [%{agent: "alice@jadeplat", properties: %{"max-price" => 42}}] =
             Directory.search("book-selling", platform: here)

    for name <- ~w(12_df_cancel 08_df_modify 10_df_deregister 09_df_search),
        do: replay(port, name)

    for _ <- 1..2, do: assert_receive({:caxton, %{content: %{"@type" => "done"}}})
    assert_receive {:caxton, %{content: %{"@type" => "result", "value" => []}}}
    refute_received {:caxton, _}

    act = fn action ->
      content = "((action (agent-identifier :name ams@caxton) #{action}))"
      ask!({there, "ams@caxton"}, language: "fipa-sl0", content: content)
    end

    assert %{
             content: %{
               "value" => [%{"name" => "caxton", "ap-services" => [%{"addresses" => [address]}]}]
             }
           } = act.("(get-description)")

    assert address == Transport.address(here)
    register = &act.("(register (ams-agent-description :name (agent-identifier :name #{&1})))")
    assert %{performative: :inform} = register.("alice@jadeplat")
    assert %{performative: :failure, content: [_, "unauthorised"]} = register.("bob@caxton")

    assert %{content: %{"value" => [_one]}} =
             act.("(search (ams-agent-description) (search-constraints))")

    assert %{content: %{"value" => [_, _, _]}} =
             act.("(search (ams-agent-description) (search-constraints :max-results -1))")

    assert %{performative: :not_understood} = act.("(kill-agent)")
  end

  test "df reads frames and slots in any letter case" do
    %{here: here, there: there} = pair()

    ask =
      &Agent.ask({there, "df@caxton"},
        language: "fipa-sl0",
        content: "((ACTION (Agent-Identifier :NAME df@caxton) #{&1}))"
      )

    for name <- ~w(a b) do
      assert {:ok, %{performative: :inform}} =
               ask.("""
               (REGISTER (DF-Agent-Description :Name (AGENT-IDENTIFIER :NAME #{name}@jadeplat) :Services (SET
                 (Service-Description :Type ink :Properties (set (Property :Name Tin :Value (Size :Litres 2)))))))
               """)
    end

    assert [%{properties: %{"Tin" => %{"@type" => "Size", "Litres" => 2}}}, _] =
             Directory.search("ink", platform: here)

    template = "(df-agent-description :SERVICES (set (service-description :TYPE ink)))"

    assert {:ok, %{content: %{"value" => [_, _]}}} =
             ask.("(Search #{template} (search-constraints :MAX-RESULTS -1))")
  end

  test "an asker hears of a reply that SL cannot say, or that is no SL" do
    %{here: here, there: there} = pair()

    source =
      "export const onMessage = (msg, ctx) => msg.performative === 'request' ? ctx.state[msg.content] : undefined"

    agent!(source,
      name: "bob",
      platform: here,
      exported: true,
      state: %{text: "got it", object: %{n: 1}, broken: "(("}
    )

    ask = &ask!({there, "bob@caxton"}, language: "fipa-sl", content: "(#{&1})")

    assert %{performative: :inform, content: "got it"} = ask.("text")

    assert %{performative: :failure, content: %{"@args" => ["the reply cannot be sent" <> _]}} =
             ask.("object")

    assert %{performative: :not_understood, content: %{"error" => "invalid_content"}} =
             ask.("broken")
  end

  test "names stay text, and a hidden agent gets only replies" do
    %{here: here, there: there, port: port} = pair()
    odd = agent!(@echo, platform: there, exported: true, name: "zoë </name>&amp; \"(x)\" \\")
    assert content!({here, odd <> "@jadeplat"}, %{"a" => 1}) == %{"a" => 1}

    :ok = Agent.register("bob", platform: here)
    :ok = Agent.register("alice", platform: there, exported: true)
    :ok = Agent.send({here, "alice@jadeplat"}, reply_with: "q")
    assert_receive {:caxton, %{receiver: "alice", reply_with: sealed}}
    for token <- [nil, "q", sealed <> "x"], do: assert(post(port, in_reply_to: token) == 200)

    for _ <- 1..3,
        do:
          assert_receive(
            {:caxton, %{receiver: "alice", content: %{"error" => "unknown_receiver"}}}
          )

    assert post(port, in_reply_to: sealed) == 200
    assert_receive {:caxton, %{receiver: "bob", in_reply_to: "q"}}
    refute_received {:caxton, _}
  end

  test "a sender must be a peer's agent, and no address in a message is ever used" do
    %{here: here, there: there, port: port} = pair()
    agent!(@echo, name: "bob", platform: here, exported: true)
    agent!(@echo, name: "twin@jadeplat", platform: here)

    for sender <- [
          nil,
          "bob",
          "ams",
          "bob@caxton",
          "ams@CAXTON",
          "x@elsewhere",
          "twin@jadeplat",
          "@jadeplat"
        ],
        do: assert(post(port, sender: sender) == 403)

    assert post(port, reply_to: "hidden@caxton") == 403

    {:ok, trap} = :gen_tcp.listen(0, ip: {127, 0, 0, 1})
    {:ok, trap_port} = :inet.port(trap)
    :ok = Agent.register("alice", platform: there, exported: true)

    assert post(port,
             sender: %FIPA.AID{
               name: "alice@jadeplat",
               addresses: ["http://127.0.0.1:#{trap_port}/acc"]
             },
             content: "hi"
           ) == 200

    assert_receive {:caxton, %{content: "hi"}}
    assert :gen_tcp.accept(trap, 0) == {:error, :timeout}
    assert {:error, %{reason: :unknown_receiver}} = Agent.send({here, "x@elsewhere"}, [])
    assert {:error, %{reason: :unknown_receiver}} = Agent.info({here, "x@jadeplat"})
    assert Agent.list(platform: here) == ["bob", "twin@jadeplat"]
  end

  test "policies and tenants hold at the gateway" do
    %{here: here, there: there} = pair()

    agent!(@echo,
      name: "picky",
      platform: here,
      exported: true,
      policy: [senders: ["friend@jadeplat"]]
    )

    agent!(@echo, name: "tenant's", platform: here, exported: true, tenant: "t")

    assert {:ok, %{content: %{"message" => "unauthorized" <> _}}} =
             Agent.ask({there, "picky@caxton"}, [])

    assert {:ok, %{content: %{"error" => "unknown_receiver"}}} =
             Agent.ask({there, "tenant's@caxton"}, [])

    caller =
      agent!("export const onMessage = (_, ctx) => ctx.ask('df@jadeplat').catch((e) => e.code)",
        platform: here,
        tenant: "t"
      )

    assert content!({here, caller}) == "unknown_receiver"
  end

  test "what is too large, too deep, too frequent or not readable is refused" do
    %{here: here, there: there, port: port} = pair(max_body: 10_000, rate: {8, 60_000})
    :ok = Agent.register("bob", platform: here, exported: true)
    :ok = Agent.register("alice", platform: there, exported: true)
    assert raw(port, "POST /acc HTTP/1.1\r\nHost: x\r\nContent-Length: 10001\r\n\r\n") == 413

    assert raw(
             port,
             "POST /acc HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\nffffff\r\n"
           ) == 501

    assert raw(port, "GET /acc HTTP/1.1\r\nHost: x\r\n\r\n") == 405
    assert raw(port, "POST /acc HTTP/1.1\r\nHost: x\r\nContent-Length: 0\r\n\r\n") == 415
    assert post(port, [], "&who;", ~s(<!DOCTYPE envelope [<!ENTITY who "bob@caxton">]>)) == 400
    assert post(port, [], String.duplicate("<a>", 1_000)) == 400
    assert post(port, "(inform :content " <> String.duplicate("(", 1_000)) == 400

    assert post(
             port,
             "(inform :sender alice@jadeplat :conversation-id #{String.duplicate("x", 2_000)})"
           ) == 400

    assert post(port, language: "json", content: "{") == 200
    assert_receive {:caxton, %{performative: :not_understood, receiver: "alice"}}
    assert {post(port, []), post(port, [])} == {200, 429}
  end

  test "a peer's refusal reaches the sender with its cause" do
    %{here: here, there: there} = pair([], max_body: 10_000)

    assert {:ok, %{content: %{"error" => "invalid_message", "message" => why}}} =
             Agent.ask({here, "echo@jadeplat"}, content: String.duplicate("x", 10_000))

    assert why =~ "413"

    agent!("export const onMessage = (msg) => msg.content === 1 ? 'x'.repeat(1e4) : undefined",
      name: "big",
      platform: here,
      exported: true
    )

    assert {:ok, %{performative: :failure, content: %{"message" => why}}} =
             Agent.ask({there, "big@caxton"}, content: 1)

    assert why =~ "413"
  end

  test "a peer that is down gives a failure from ams, and one that comes up in time gets the message" do
    %{here: here, there: there} = pair()
    agent!(@echo, name: "echo", platform: there, exported: true)
    %{port: port} = URI.parse(Transport.address(there))
    stop_supervised!({Transport, there})

    assert {:ok,
            %{
              performative: :failure,
              sender: "ams",
              content: %{"error" => "noproc", "receiver" => "echo@jadeplat"}
            }} = Agent.ask({here, "echo@jadeplat"}, [])

    # The first try is held until the peer is up, and is then turned away.
    {:ok, listener} = :gen_tcp.listen(port, ip: {127, 0, 0, 1}, active: false, reuseaddr: true)
    :ok = Agent.send({here, "echo@jadeplat"}, content: "late")
    {:ok, first} = :gen_tcp.accept(listener, 15_000)
    :ok = :gen_tcp.close(listener)

    start_supervised!(
      {Transport,
       platform: there, name: "jadeplat", port: port, peers: [caxton: Transport.address(here)]}
    )

    {:ok, _request} = :gen_tcp.recv(first, 0, 15_000)
    :ok = :gen_tcp.send(first, "HTTP/1.1 503 Service Unavailable\r\ncontent-length: 0\r\n\r\n")
    assert_receive {:caxton, %{content: "late"}}

    assert {:ok, %{content: %{"error" => "invalid_message", "message" => why}}} =
             Agent.ask({here, "echo@jadeplat"}, language: "fipa-sl", content: %{a: 1})

    assert why =~ "@type"
  end

  test "a registration ends with its lease, unless it was modified" do
    %{here: here, there: there} = pair()
    :ok = Agent.register("alice", platform: there, exported: true)

    change = fn verb, name, lease ->
      description =
        "(df-agent-description :name (agent-identifier :name #{name}@jadeplat) " <>
          ":services (set (service-description :type ink)) :lease-time #{lease})"

      content = "((action (agent-identifier :name df@caxton) (#{verb} #{description})))"

      assert %{performative: :inform} =
               ask!({there, "df@caxton"}, language: "fipa-sl0", content: content)
    end

    tomorrow = Calendar.strftime(DateTime.add(DateTime.utc_now(), 86_400), "%Y%m%dT%H%M%S000Z")
    for name <- ~w(a b), do: change.("register", name, tomorrow)
    change.("modify", "a", "20200101T000000000Z")
    change.("modify", "b", tomorrow)

    eventually(fn -> match?([%{agent: "b@jadeplat"}], Directory.search("ink", platform: here)) end)
  end

  test "a transport that stops frees its settings, and a second one cannot start beside it" do
    %{here: here, port: port, transport: transport} = pair()

    assert Transport.start_link(platform: here, name: "other", port: 0) ==
             {:error, {:already_started, transport}}

    assert Transport.address(here) == url(port, [])

    stop_supervised!({Transport, here})
    assert_raise ArgumentError, ~r/has no transport/, fn -> Transport.address(here) end
  end

  test "a transport that is restarted accepts the replies to what it sent before" do
    %{here: here, there: there, port: port, transport: transport} = pair()
    :ok = Agent.register("bob", platform: here)
    :ok = Agent.register("alice", platform: there, exported: true)
    :ok = Agent.send({here, "alice@jadeplat"}, reply_with: "q")
    assert_receive {:caxton, %{receiver: "alice", reply_with: sealed}}

    # A supervisor ends in the same way when its children have crashed too often.
    :ok = Supervisor.stop(transport, :shutdown)
    name = {:via, Registry, {Caxton.Registry, {Transport, here}}}
    restarted = eventually(fn -> GenServer.whereis(name) end)
    assert %{active: 4} = Supervisor.count_children(restarted)

    assert post(port, in_reply_to: sealed) == 200
    assert_receive {:caxton, %{receiver: "bob", in_reply_to: "q"}}
  end

  test "a transport that outlives its platform answers 503, and stops cleanly" do
    %{here: here, port: port, transport: transport} = pair()
    children = for {_id, pid, _type, _modules} <- Supervisor.which_children(transport), do: pid
    monitors = Enum.map(children, &Process.monitor/1)

    stop_supervised!(here)
    assert post(port, []) == 503

    stop_supervised!({Transport, here})
    for monitor <- monitors, do: assert_receive({:DOWN, ^monitor, :process, _pid, :shutdown})
  end

  @tag :tmp_dir
  test "both sides can use TLS, and ask for a certificate", %{tmp_dir: dir} do
    ExUnit.CaptureIO.capture_io(fn ->
      Mix.Task.rerun("caxton.certs", ["--dir", dir, "127.0.0.1"])
    end)

    files = [certfile: "#{dir}/127.0.0.1.pem", cacertfile: "#{dir}/ca.crt"]
    tls = [tls: [require_certificate: true] ++ files]
    %{here: here, there: there} = pair(tls, tls, files)
    agent!(@echo, name: "echo", platform: there, exported: true)
    assert content!({here, "echo@jadeplat"}, "secret") == "secret"

    assert {:error, _} =
             HTTP.request(:get, URI.parse(Transport.address(there)), [], nil, %{
               timeout: 5_000,
               cacertfile: files[:cacertfile]
             })
  end
end

defmodule Caxton.Web.TokenTest do
  use Caxton.Case, async: true

  import Caxton.WebClient

  alias Caxton.Web.{Httpd, TokenRules}

  @moduletag :external
  @rules [issuer: "https://issuer.test", audience: "caxton"]

  setup_all do
    {json, 0} = System.cmd("node", ["test/fixtures/tokens.js"])
    %{made: data(json)}
  end

  defp token_status(api, token, path \\ "conversations"), do: status(api, token, :get, path)

  test "a token of each algorithm is its role in its tenant, and only where that algorithm is allowed",
       %{made: made} do
    for {algorithm, token} <- made["good"] do
      key =
        if pem = made["pems"][algorithm], do: [public_key: pem], else: [secret: made["secret"]]

      api = api!(jwt: [algorithms: [algorithm]] ++ key ++ @rules)

      for tenant <- ~w(red blue),
          do:
            agent!("export function init() {}",
              name: tenant,
              tenant: tenant,
              platform: api.platform
            )

      assert {200, %{"agents" => [%{"name" => "red"}]}} = http(api, token, :get, "agents")
      assert {403, _} = http(api, token, :delete, "agents/red")

      for {other, token} <- made["good"],
          other != algorithm,
          do: assert(token_status(api, token) == 401)
    end
  end

  test "a wrong time, issuer, audience, key or algorithm is refused", %{made: made} do
    api = api!(jwt: [algorithms: ["RS256", "HS256"], public_key: made["pems"]["RS256"]] ++ @rules)

    for token <- [made["good"]["RS256"], made["fractional"]],
        do: assert(token_status(api, token) == 200)

    for {why, token} <- made["bad"], do: assert({why, token_status(api, token)} == {why, 401})
  end

  test "a key that could check no token is refused at the start", %{made: made} do
    for {algorithm, key} <- [
          RS256: [secret: made["secret"]],
          HS256: [public_key: made["pems"]["RS256"]],
          RS256: [public_key: made["pems"]["ES256"]],
          ES384: [public_key: made["pems"]["ES256"]]
        ] do
      assert_raise ArgumentError, ~r/fits none of the :algorithms/, fn ->
        Caxton.API.child_spec(jwt: [algorithms: ["#{algorithm}"]] ++ key ++ @rules)
      end
    end
  end

  test "a private key, two keys and half a key are refused as the public key", %{
    made: %{"pems" => pems}
  } do
    private =
      :public_key.pem_entry_encode(:RSAPrivateKey, :public_key.generate_key({:rsa, 2048, 65_537}))

    for pem <- [
          :public_key.pem_encode([private]),
          pems["RS256"] <> "\n" <> pems["PS256"],
          String.slice(pems["RS256"], 0, 200)
        ] do
      assert_raise ArgumentError, ~r/one public key/, fn ->
        Caxton.API.child_spec(jwt: [algorithms: ["RS256"], public_key: pem] ++ @rules)
      end
    end
  end

  defp with_provider(keys) do
    listen = %{port: 0, ip: {127, 0, 0, 1}, tls: nil, max_body: 1}
    serve = fn _request -> {200, [], json(%{keys: keys.()})} end

    url =
      Httpd.url(
        start_supervised!(%{id: :provider, start: {Httpd, :start_link, [listen, serve]}}),
        listen
      )

    api!(
      jwt: [algorithms: ~w(RS256 ES256 EdDSA), jwks: "#{url}/keys", role_claim: "scope"] ++ @rules
    )
  end

  test "a provider's new key is fetched, and meanwhile tokens of a known key pass", %{made: made} do
    held = held_tool()
    api = with_provider(fn -> held.(nil) end)
    {old, new} = Enum.split_with(made["jwks"], &(&1["kty"] == "EC"))

    asking = fn algorithm ->
      Task.async(fn -> token_status(api, made["good"][algorithm], "openapi.json") end)
    end

    first = asking.("ES256")
    assert_receive {:held, provider, nil}
    send(provider, old)
    assert Task.await(first) == 200

    # A minute goes by.
    :sys.replace_state(
      Caxton.Web.Settings.via(api.name, :provider),
      &%{&1 | fetched_at: &1.fetched_at - 60_000}
    )

    second = asking.("EdDSA")
    assert_receive {:held, provider, nil}
    assert Task.await(asking.("ES256")) == 200
    send(provider, new)
    assert Task.await(second) == 200
    assert Task.await(asking.("ES256")) == 401
  end

  test "a provider that hangs when its keys are read again holds up nobody", %{made: made} do
    held = held_tool()
    api = with_provider(fn -> held.(nil) end)
    first = Task.async(fn -> token_status(api, made["scoped"], "agents") end)
    assert_receive {:held, provider, nil}
    send(provider, made["jwks"])
    assert Task.await(first) == 200

    send(GenServer.whereis(Caxton.Web.Settings.via(api.name, :provider)), :refresh)
    assert_receive {:held, provider, nil}
    assert token_status(api, made["scoped"], "agents") == 200
    send(provider, [])
    eventually(fn -> token_status(api, made["scoped"], "agents") == 401 end)
  end

  test "a role claim can be nested", %{made: made} do
    for {claim, status} <- [
          {"realm_access.roles", 200},
          {["realm_access", "roles"], 200},
          {"sub.roles", 403}
        ] do
      jwt = [algorithms: ["RS256"], public_key: made["pems"]["RS256"], role_claim: claim]
      assert token_status(api!(jwt: jwt ++ @rules), made["nested"]) == status
    end
  end

  test "a key that is marked for something else, or is too short, does not verify", %{made: made} do
    rules = &TokenRules.new!([algorithms: ["RS256"]] ++ &1 ++ @rules)
    verify = &TokenRules.verify(rules.(jwks: "https://issuer.test/keys"), &1, [&2])
    key = Enum.find(made["jwks"], &(&1["kid"] == "RS256"))
    marked = &verify.(made["good"]["RS256"], Map.merge(key, &1))

    assert {:ok, _claims} = marked.(%{"use" => "sig", "alg" => "RS256", "key_ops" => ["verify"]})

    for mark <- [
          %{"use" => "enc"},
          %{"alg" => "PS256"},
          %{"alg" => "RSA-OAEP"},
          %{"key_ops" => ["encrypt"]}
        ] do
      assert {:error, :no_key, _why} = marked.(mark)
    end

    short = made["short"]
    refusal = {:error, :invalid, "its RSA key has fewer than 2048 bits"}
    assert verify.(short["token"], short["jwk"]) == refusal
    assert TokenRules.verify(rules.(public_key: short["pem"]), short["token"]) == refusal
  end

  test "an OAuth2 provider's keys are fetched once, and scopes are roles", %{made: made} do
    test = self()

    api =
      with_provider(fn ->
        send(test, :fetched)
        [%{kty: "new"} | made["jwks"]]
      end)

    assert token_status(api, made["scoped"], "agents") == 200
    assert token_status(api, made["scoped"]) == 403

    for algorithm <- ~w(ES256 EdDSA),
        do: assert(token_status(api, made["good"][algorithm], "openapi.json") == 200)

    assert token_status(api, made["bad"]["otherKey"]) == 401
    assert_received :fetched
    refute_received :fetched
  end
end

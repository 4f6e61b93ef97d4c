defmodule Caxton.Web.Token do
  @moduledoc false
  # From a JWT, which native/caxton_jwt checks, to an identity.

  alias Caxton.{Codec, HTTPClient, Native, Options}
  alias Caxton.Message.Fields
  alias Caxton.Web.{Identity, PEM, Provider, Settings}

  @algorithms ~w(HS256 HS384 HS512 RS256 RS384 RS512 PS256 PS384 PS512 ES256 ES384 EdDSA)

  @options [
             algorithms: [
               required: true,
               type: {:list, {:in, @algorithms}},
               doc: "Such as `[\"RS256\"]`."
             ],
             issuer: [required: true, type: :string, doc: "Its `iss`."],
             audience: [required: true, type: :string, doc: "Its `aud`."],
             secret: [type: :any, doc: "32 bytes or more, for HS256 and its like."],
             public_key: [type: :string, doc: "In PEM."],
             jwks: [
               type: {:custom, HTTPClient, :validate_url},
               doc: "The URL of an OAuth2 provider's keys, read again every five minutes."
             ],
             role_claim: [
               type: :string,
               default: "role",
               doc: "Has its roles, as a list or with spaces between, as `scope` has."
             ],
             tenant_claim: [
               type: :string,
               default: "tenant",
               doc: "Has its tenant, or `*` for all. Without it, it sees the agents with none."
             ]
           ] ++ Keyword.take(Identity.options(), [:runtime, :tools]) ++ HTTPClient.options()

  @max_token 16_384
  @no_key "no key fits it"

  @spec options() :: Options.schema()
  def options, do: @options

  @spec rules!(keyword()) :: map()
  def rules!(given) do
    rules = Options.complete!(given, @options)

    cond do
      Enum.count([rules.secret, rules.public_key, rules.jwks], & &1) != 1 ->
        raise ArgumentError, "the option :jwt needs exactly one of :secret, :public_key and :jwks"

      rules.secret && not match?(<<_::256, _::binary>>, rules.secret) ->
        raise ArgumentError, "the option :secret must have 32 bytes or more"

      rules.public_key && not one_public_key?(PEM.entries(rules.public_key)) ->
        raise ArgumentError,
              "the option :public_key must be PEM text with one public key or a certificate, and no private key"

      rules.jwks == nil and not Enum.any?(rules.algorithms, &fits?(rules, &1)) ->
        raise ArgumentError,
              "the option #{if rules.secret, do: ":secret", else: ":public_key"} fits none of the :algorithms #{inspect(rules.algorithms)}"

      true ->
        rules
    end
  end

  @spec identify(Settings.t(), binary()) :: {:ok, Identity.t()} | {:error, String.t()}
  def identify(%{jwt: rules} = settings, token) when byte_size(token) <= @max_token do
    result =
      with {:error, @no_key} when rules.jwks != nil <-
             verify(rules, token, keys(settings, :known)),
           # The provider may have a new key.
           do: verify(rules, token, keys(settings, :fresh))

    with {:ok, json} <- result,
         {:ok, %{} = claims} <- Codec.from_json(json),
         {:ok, tenant} <- tenant(claims[rules.tenant_claim]) do
      roles = with text when is_binary(text) <- claims[rules.role_claim], do: String.split(text)
      name = if Fields.label?(claims["sub"]), do: claims["sub"], else: "token"
      permissions = Enum.flat_map(List.wrap(roles), &Map.get(settings.roles, &1, []))

      {:ok,
       %Identity{
         name: name,
         tenant: tenant,
         runtime: rules.runtime,
         tools: rules.tools,
         permissions: permissions
       }}
    else
      {:error, why} when is_binary(why) ->
        {:error, "the token is refused: #{String.slice(why, 0, 200)}"}

      _ ->
        {:error, "the token's claims cannot be read"}
    end
  end

  def identify(_settings, _token), do: {:error, "the token is too long"}

  defp one_public_key?(entries) do
    (match?([_one], entries) or match?([{:Certificate, _der, _plain} | _chain], entries)) and
      not Enum.any?(entries, &PEM.private_key?/1)
  end

  defp fits?(rules, algorithm) do
    unsigned = Base.url_encode64(~s({"alg":"#{algorithm}"}), padding: false) <> ".e30."

    verify(rules, unsigned, keys(%{jwt: rules}, :known)) not in [
      {:error, @no_key},
      {:error, "InvalidEcdsaKey"}
    ]
  end

  defp keys(%{jwt: %{jwks: nil, secret: secret}}, _which),
    do:
      for(
        secret <- List.wrap(secret),
        do: %{kty: "oct", k: Base.url_encode64(secret, padding: false)}
      )

  defp keys(settings, which), do: Provider.keys(settings.name, which)

  defp verify(rules, token, keys) do
    {:ok, json} =
      Codec.to_json(
        Map.merge(Map.take(rules, [:algorithms, :issuer, :audience]), %{
          keys: keys,
          pem: rules.public_key
        })
      )

    Native.verify_jwt(token, json)
  end

  defp tenant("*"), do: {:ok, :host}

  defp tenant(tenant),
    do: if(tenant == nil or Fields.label?(tenant, 255), do: {:ok, tenant}, else: :error)
end

defmodule Caxton.Web.TokenRules do
  @moduledoc false
  # The API's `:jwt` option, and the check of a token against it, which native/caxton_jwt does.

  alias Caxton.{Codec, HTTP, Native, Options}
  alias Caxton.Web.{Identity, PEM}

  @algorithms ~w(HS256 HS384 HS512 RS256 RS384 RS512 PS256 PS384 PS512 ES256 ES384 EdDSA)

  @own_options [
    algorithms: [
      required: true,
      type: {:list, {:in, @algorithms}},
      doc: "The algorithms that a token may use, such as `[\"RS256\"]`."
    ],
    issuer: [required: true, type: :string, doc: "The `iss` that a token must have."],
    audience: [required: true, type: :string, doc: "The `aud` that a token must have."],
    secret: [type: :any, doc: "A secret of 32 bytes or more, for HS256, HS384 and HS512."],
    public_key: [type: :string, doc: "A public key or a certificate, in PEM."],
    jwks: [
      type: {:custom, HTTP, :validate_url},
      doc: "The URL of an OAuth2 provider's keys, which are read again every five minutes."
    ],
    role_claim: [
      type: {:custom, __MODULE__, :validate_claim},
      default: "role",
      doc:
        "The claim that has the roles, as a list or separated by spaces as in `scope`. Dots " <>
          "name a nested claim, as in Keycloak's `realm_access.roles`. So does a list of names."
    ],
    tenant_claim: [
      type: {:custom, __MODULE__, :validate_claim},
      default: "tenant",
      doc:
        "The claim that has the tenant, or `*` for all. A token without it sees the agents " <>
          "with no tenant."
    ]
  ]

  @options @own_options ++
             Keyword.take(Identity.options(), [:runtime, :tools, :fetch]) ++ HTTP.options()

  @typedoc "The options of `options/0`, with their defaults."
  @type t :: %{atom() => term()}

  @typedoc "Why a token is refused. `:wrong_curve` is for a key of another elliptic curve."
  @type reason :: :no_key | :wrong_curve | :invalid

  @spec options() :: Options.schema()
  def options, do: @options

  @spec validate_claim(term()) :: {:ok, String.t() | [String.t()]} | {:error, String.t()}
  def validate_claim([_ | _] = path), do: Options.cast({:list, :string}, path)
  def validate_claim(name), do: Options.cast(:string, name)

  @spec new!(keyword()) :: t()
  def new!(given) do
    rules = Options.complete!(given, @options)

    case Enum.filter([:secret, :public_key, :jwks], &rules[&1]) do
      [:secret] ->
        check_secret!(rules.secret)
        check_algorithms!(rules, :secret)

      [:public_key] ->
        check_public_key!(rules.public_key)
        check_algorithms!(rules, :public_key)

      [:jwks] ->
        :ok

      _none_or_several ->
        raise ArgumentError, "the option :jwt needs exactly one of :secret, :public_key and :jwks"
    end

    rules
  end

  @doc "Checks a token with the rules' own key or a provider's keys, and returns its claims."
  @spec verify(t(), binary(), list()) :: {:ok, binary()} | {:error, reason(), String.t()}
  def verify(rules, token, provider_keys \\ []) do
    {:ok, json} =
      Codec.to_json(%{
        algorithms: rules.algorithms,
        issuer: rules.issuer,
        audience: rules.audience,
        keys: secret_keys(rules.secret) ++ provider_keys,
        pem: rules.public_key
      })

    case Native.verify_jwt(token, json) do
      {:ok, claims} -> {:ok, claims}
      {:error, {reason, text}} -> {:error, reason, text}
    end
  end

  defp secret_keys(secret) when is_binary(secret),
    do: [%{kty: "oct", k: Base.url_encode64(secret, padding: false)}]

  defp secret_keys(_none), do: []

  defp check_secret!(secret) when is_binary(secret) and byte_size(secret) >= 32, do: :ok

  defp check_secret!(_other),
    do: raise(ArgumentError, "the option :secret must have 32 bytes or more")

  defp check_public_key!(text) do
    if not one_public_key?(text) do
      raise ArgumentError,
            "the option :public_key must be PEM text with one public key or a certificate, " <>
              "and no private key"
    end
  end

  defp one_public_key?(text) do
    case PEM.decode(text) do
      {:ok, [first | rest] = entries} ->
        (rest == [] or PEM.certificate?(first)) and not Enum.any?(entries, &PEM.private_key?/1)

      _damaged_or_empty ->
        false
    end
  end

  defp check_algorithms!(rules, option) do
    if not Enum.any?(rules.algorithms, &key_fits?(rules, &1)) do
      raise ArgumentError,
            "the option #{inspect(option)} fits none of the :algorithms " <>
              inspect(rules.algorithms)
    end
  end

  # A token with no signature is always refused. The reason shows whether the key could be tried.
  defp key_fits?(rules, algorithm) do
    header = Base.url_encode64(~s({"alg":"#{algorithm}"}), padding: false)
    claims = Base.url_encode64("{}", padding: false)
    match?({:error, :invalid, _text}, verify(rules, "#{header}.#{claims}."))
  end
end

defmodule Caxton.Web.Token do
  @moduledoc false
  # Finds the identity that a JSON Web Token stands for.

  alias Caxton.Codec
  alias Caxton.Message.Fields
  alias Caxton.Web.{Identity, Provider, Settings, TokenRules}

  @max_bytes 16_384

  # How old a provider's keys may be, in milliseconds: as a rule, and when none fits the token.
  @max_key_age 300_000
  @max_key_age_on_miss 10_000

  @spec identify(Settings.t(), binary()) :: {:ok, Identity.t()} | {:error, String.t()}
  def identify(_settings, token) when byte_size(token) > @max_bytes,
    do: {:error, "the token is too long"}

  def identify(settings, token) do
    case verify(settings, token) do
      {:ok, json} -> from_claims(settings, json)
      {:error, _reason, text} -> {:error, "the token is refused: #{String.slice(text, 0, 200)}"}
    end
  end

  defp verify(%Settings{jwt: %{jwks: nil} = rules}, token), do: TokenRules.verify(rules, token)

  defp verify(%Settings{name: api, jwt: rules}, token) do
    case TokenRules.verify(rules, token, Provider.keys(api, @max_key_age)) do
      # The provider may have published a new key since the last fetch.
      {:error, :no_key, _text} ->
        TokenRules.verify(rules, token, Provider.keys(api, @max_key_age_on_miss))

      result ->
        result
    end
  end

  defp from_claims(%Settings{jwt: rules} = settings, json) do
    with {:ok, %{} = claims} <- Codec.from_json(json),
         {:ok, tenant} <- tenant(claims[rules.tenant_claim]) do
      roles = roles(claims[rules.role_claim])

      {:ok,
       %Identity{
         name: if(Fields.label?(claims["sub"]), do: claims["sub"], else: "token"),
         tenant: tenant,
         runtime: rules.runtime,
         tools: rules.tools,
         permissions: Enum.flat_map(roles, &Map.get(settings.roles, &1, []))
       }}
    else
      _unreadable -> {:error, "the token's claims cannot be read"}
    end
  end

  defp roles(text) when is_binary(text), do: String.split(text)
  defp roles(list), do: List.wrap(list)

  defp tenant("*"), do: {:ok, :host}
  defp tenant(nil), do: {:ok, nil}

  defp tenant(tenant) do
    if Fields.label?(tenant, 255), do: {:ok, tenant}, else: :error
  end
end

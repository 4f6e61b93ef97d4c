defmodule Caxton.Web.Token do
  @moduledoc false
  # Finds the identity that a JSON Web Token stands for.

  alias Caxton.Codec
  alias Caxton.Message.Fields
  alias Caxton.Web.{Identity, Provider, Settings, TokenRules}

  @max_bytes 16_384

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
    case TokenRules.verify(rules, token, Provider.keys(api)) do
      # The provider may have published a new key since the last fetch.
      {:error, :no_key, _text} ->
        TokenRules.verify(rules, token, Provider.recent_keys(api))

      result ->
        result
    end
  end

  defp from_claims(%Settings{jwt: rules} = settings, json) do
    with {:ok, %{} = claims} <- Codec.from_json(json),
         {:ok, tenant} <- tenant(claim(claims, rules.tenant_claim)) do
      roles = roles(claim(claims, rules.role_claim))

      {:ok,
       %Identity{
         name: if(Fields.label?(claims["sub"]), do: claims["sub"], else: "token"),
         tenant: tenant,
         runtime: rules.runtime,
         tools: rules.tools,
         fetch: rules.fetch,
         permissions: Enum.flat_map(roles, &Map.get(settings.roles, &1, []))
       }}
    else
      _unreadable -> {:error, "the token's claims cannot be read"}
    end
  end

  # A claim's own name may have dots, as when it is a URL, so the whole name is tried first.
  defp claim(claims, name) when is_binary(name) do
    Map.get_lazy(claims, name, fn -> claim(claims, String.split(name, ".")) end)
  end

  defp claim(value, []), do: value
  defp claim(%{} = claims, [name | path]), do: claim(claims[name], path)
  defp claim(_not_an_object, _path), do: nil

  defp roles(text) when is_binary(text), do: String.split(text)
  defp roles(list), do: List.wrap(list)

  defp tenant("*"), do: {:ok, :host}
  defp tenant(nil), do: {:ok, nil}

  defp tenant(tenant) do
    if Fields.label?(tenant, 255), do: {:ok, tenant}, else: :error
  end
end

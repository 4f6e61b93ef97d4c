defmodule Caxton.Web.Authentication do
  @moduledoc false
  # Finds a request's identity. It tries a key or a token, then a client certificate, and then
  # the app's own function.

  alias Caxton.Cluster.Certificates
  alias Caxton.Web.{Identity, Request, Settings, Token}

  @spec identify(Settings.t(), Request.t()) :: {:ok, Identity.t()} | {:error, String.t()}
  def identify(settings, request) do
    secret = request.headers["x-api-key"] || bearer(request.headers["authorization"])

    case by_secret(settings, secret) do
      {:ok, identity} ->
        {:ok, identity}

      {:error, why} ->
        case by_certificate(settings, request.certificate) || by_app(settings, request) do
          nil -> {:error, why}
          identity -> {:ok, %{identity | ambient?: true}}
        end
    end
  end

  defp bearer(<<scheme::binary-7, secret::binary>>) do
    if String.downcase(scheme, :ascii) == "bearer ", do: String.trim(secret)
  end

  defp bearer(_none), do: nil

  defp by_secret(_settings, nil), do: {:error, "credentials are needed"}

  defp by_secret(settings, secret) do
    case Map.fetch(settings.keys, Settings.digest(secret)) do
      {:ok, identity} -> {:ok, identity}
      :error when settings.jwt == nil -> {:error, "the key is not known"}
      :error -> Token.identify(settings, secret)
    end
  end

  defp by_certificate(_settings, nil), do: nil
  defp by_certificate(settings, der), do: settings.certificates[Certificates.common_name(der)]

  defp by_app(%Settings{authenticate: nil}, _request), do: nil

  defp by_app(settings, request) do
    case settings.authenticate.(request.conn || request.headers) do
      {:ok, identity} -> Identity.new!(identity, "app", settings.roles)
      _refused -> nil
    end
  end
end

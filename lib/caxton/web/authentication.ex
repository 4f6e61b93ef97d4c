defmodule Caxton.Web.Authentication do
  @moduledoc false
  # From a request's credentials to its identity.

  alias Caxton.Cluster.Certificates
  alias Caxton.Web.{Identity, Request, Settings, Token}

  @spec identify(Settings.t(), Request.t()) :: {:ok, Identity.t()} | {:error, String.t()}
  def identify(settings, request) do
    secret = request.headers["x-api-key"] || bearer(request.headers["authorization"])

    with {:error, why} <- presented(settings, secret),
         nil <- certified(settings, request) || by_app(settings, request) do
      {:error, why}
    else
      {:ok, identity} -> {:ok, identity}
      identity -> {:ok, %{identity | ambient?: true}}
    end
  end

  defp bearer(<<scheme::binary-7, secret::binary>>),
    do: if(String.downcase(scheme, :ascii) == "bearer ", do: String.trim(secret))

  defp bearer(_none), do: nil

  defp presented(_settings, nil), do: {:error, "credentials are needed"}

  defp presented(settings, secret) do
    with :error <- Map.fetch(settings.keys, Settings.digest(secret)),
         do:
           if(settings.jwt,
             do: Token.identify(settings, secret),
             else: {:error, "the key is not known"}
           )
  end

  defp certified(settings, %{certificate: der}),
    do: der && settings.certificates[Certificates.common_name(der)]

  defp by_app(%{authenticate: nil}, _request), do: nil

  defp by_app(settings, request) do
    with {:ok, identity} <- settings.authenticate.(request.native || request.headers) do
      Identity.new!(identity, "app", settings.roles)
    else
      _refused -> nil
    end
  end
end

defmodule Caxton.HTTP.Proxy do
  @moduledoc false
  # Chooses the proxy for a request. docs/fetch.md has the rules.

  alias Caxton.HTTP.Addresses

  @type url :: %{:scheme => String.t(), :host => String.t(), optional(atom()) => term()}

  @doc "For the host's own requests: the app's proxy, or else the environment's."
  @spec for_host(url()) :: String.t() | nil
  def for_host(url) do
    if Application.get_env(:caxton_ex, :proxy) == nil do
      exempt = [
        "localhost",
        "127.0.0.0/8",
        "::1" | String.split(env("no_proxy") || "", [",", " "])
      ]

      unless_exempt(env("#{url.scheme}_proxy") || env("all_proxy"), url.host, exempt)
    else
      for_guest(url)
    end
  end

  @doc """
  For a guest's requests: the app's proxy alone.

  A proxy looks the name up again, and so weakens the guard. A variable that was set for other
  programs must not do that.
  """
  @spec for_guest(url()) :: String.t() | nil
  def for_guest(url) do
    exempt = Application.get_env(:caxton_ex, :no_proxy, [])
    unless_exempt(Application.get_env(:caxton_ex, :proxy), url.host, exempt)
  end

  defp env(name) do
    Enum.find([System.get_env(name), System.get_env(String.upcase(name))], &(&1 not in [nil, ""]))
  end

  defp unless_exempt(none, _host, _exempt) when none in [nil, false], do: nil

  defp unless_exempt(proxy, host, exempt) do
    if not Enum.any?(exempt, &exempts?(String.downcase(&1), String.downcase(host))), do: proxy
  end

  defp exempts?("", _host), do: false
  defp exempts?("*", _host), do: true

  defp exempts?(entry, host) do
    case {Addresses.parse_range(entry), Addresses.parse(host)} do
      {{:ok, range}, {:ok, ip}} -> Addresses.in_range?(ip, range)
      _names -> String.ends_with?("." <> host, "." <> String.replace(entry, ~r/^\*?\./, ""))
    end
  end
end

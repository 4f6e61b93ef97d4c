defmodule Caxton.WebClient do
  @moduledoc false
  # Starts an HTTP API for a test, and makes requests to it.

  import Caxton.Case
  import ExUnit.Assertions

  alias Caxton.{Codec, HTTP}

  @doc """
  Starts an API with a port and a platform of its own. Each role has a key of the same name, which
  sees all tenants. The keys `role@red` and `role@blue` each see one tenant.
  """
  def api!(opts \\ [], platform_opts \\ []) do
    name = unique_atom("api")
    platform = platform!(platform_opts ++ [history: true])
    opts = Keyword.put(opts, :keys, Keyword.get(opts, :keys, []) ++ keys())

    ExUnit.Callbacks.start_supervised!(
      {Caxton.API, opts ++ [name: name, platform: platform, listen: [port: 0]]}
    )

    %{name: name, platform: platform, url: Caxton.API.url(name)}
  end

  @doc "Returns the status and the body, which is decoded if it is JSON."
  def http(api, key, method, path, body \\ nil, opts \\ []) do
    url = URI.parse("#{api.url}/api/v1/#{path}")
    headers = authorization(key) ++ Keyword.get(opts, :headers, [])
    body = if method in [:post, :put], do: {opts[:type] || "application/json", encode(body)}
    client_opts = Enum.into(opts, %{timeout: 30_000, cacertfile: nil})

    {:ok, response} = HTTP.request(method, url, headers, body, client_opts)

    case Codec.from_json(response.body) do
      {:ok, data} -> {response.status, data}
      {:error, _not_json} -> {response.status, response.body}
    end
  end

  @doc "Makes a request as `http/6` does, and returns only its status."
  def status(api, key, method, path, body \\ nil) do
    {status, _body} = http(api, key, method, path, body)
    status
  end

  @doc """
  Makes a request as the admin, and checks the answer against its schema in the OpenAPI description.

  `id` is the route's `{id}`, or a pair of that and its `{letter}`.
  """
  def described(api, method, route, id, body \\ nil) do
    {status, data} = http(api, "admin", method, fill(route, id), body)
    assert Caxton.Schema.check(response_schema(method, route, status), data) == :ok
    {status, data}
  end

  def json(data) do
    {:ok, text} = Codec.to_json(data)
    text
  end

  def data(text) do
    {:ok, data} = Codec.from_json(text)
    data
  end

  defp fill(route, {id, letter}), do: route |> String.replace("{letter}", letter) |> fill(id)
  defp fill(route, id), do: String.replace(route, "{id}", URI.encode(id, &URI.char_unreserved?/1))

  defp response_schema(method, route, status) do
    %{"paths" => paths, "components" => components} = data(File.read!("priv/openapi.json"))
    [path | _query] = String.split(route, "?")
    fallback = if status >= 400, do: components["responses"]["Error"]
    response = Map.get(paths["/" <> path]["#{method}"]["responses"], "#{status}", fallback)
    schema = response["content"]["application/json"]["schema"]

    {:ok, compiled} = Caxton.Schema.compile(Map.put(schema, "components", components))
    compiled
  end

  defp keys do
    for role <- ~w(admin deployer operator viewer), tenant <- [:all, "red", "blue"] do
      key = if tenant == :all, do: role, else: "#{role}@#{tenant}"
      [key: key, name: key, role: role, tenant: tenant]
    end
  end

  defp authorization(nil), do: []
  defp authorization(key), do: [{"authorization", "Bearer #{key}"}]

  defp encode(text) when is_binary(text), do: text
  defp encode(data), do: json(data || %{})
end

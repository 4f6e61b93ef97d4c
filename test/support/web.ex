defmodule Caxton.WebClient do
  @moduledoc false

  import Caxton.Case

  alias Caxton.Codec

  @doc "An API on a port and a platform of its own. Each role has a key of that name, and `role@tenant` one for a tenant."
  def api!(opts \\ [], platform \\ []) do
    {name, platform} = {unique_atom("api"), platform!(platform ++ [history: true])}

    keys =
      for role <- ~w(admin deployer operator viewer),
          tenant <- [:all, "red", "blue"],
          key = if(tenant == :all, do: role, else: "#{role}@#{tenant}"),
          do: [key: key, name: key, role: role, tenant: tenant]

    opts = Keyword.update(opts, :keys, keys, &(&1 ++ keys))

    ExUnit.Callbacks.start_supervised!(
      {Caxton.API, opts ++ [name: name, platform: platform, listen: [port: 0]]}
    )

    %{name: name, platform: platform, url: Caxton.API.url(name)}
  end

  @doc "The status, and the body as data if it is JSON."
  def http(api, key, method, path, body \\ nil, opts \\ []) do
    headers =
      if(key, do: [{"authorization", "Bearer #{key}"}], else: []) ++
        Keyword.get(opts, :headers, [])

    body =
      if method in [:post, :put],
        do:
          {opts[:type] || "application/json",
           if(is_binary(body), do: body, else: json(body || %{}))}

    settings = Enum.into(opts, %{timeout: 30_000, cacertfile: nil})

    {:ok, response} =
      Caxton.HTTPClient.request(
        method,
        URI.parse("#{api.url}/api/v1/#{path}"),
        headers,
        body,
        settings
      )

    {response.status,
     with({:ok, data} <- Codec.from_json(response.body), do: data, else: (_ -> response.body))}
  end

  def json(data), do: elem(Codec.to_json(data), 1)
  def data(text), do: with({:ok, data} <- Codec.from_json(text), do: data)
end

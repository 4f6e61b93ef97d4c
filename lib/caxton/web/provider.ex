defmodule Caxton.Web.Provider do
  @moduledoc false
  # An OAuth2 provider's keys. Anybody's token can set off a fetch, so those whose key is known do not wait for one.

  use GenServer

  require Logger

  alias Caxton.{Codec, HTTPClient}
  alias Caxton.Web.Settings

  @max_age %{known: 300_000, fresh: 10_000}

  @spec start_link(atom()) :: GenServer.on_start()
  def start_link(api),
    do:
      GenServer.start_link(__MODULE__, api,
        name: Settings.via(api, :provider),
        hibernate_after: 1_000
      )

  @spec keys(atom(), :known | :fresh) :: list()
  def keys(api, which), do: GenServer.call(Settings.via(api, :provider), which, :infinity)

  @impl true
  def init(api), do: {:ok, %{api: api, keys: [], read: nil, waiting: []}}

  @impl true
  def handle_call(which, from, provider) do
    if provider.read && System.monotonic_time(:millisecond) - provider.read < @max_age[which] do
      {:reply, provider.keys, provider}
    else
      server = self()
      if provider.waiting == [], do: spawn_link(fn -> GenServer.cast(server, fetch(provider)) end)
      {:noreply, %{provider | waiting: [from | provider.waiting]}}
    end
  end

  @impl true
  def handle_cast(keys, provider) do
    for from <- provider.waiting, do: GenServer.reply(from, keys)
    {:noreply, %{provider | keys: keys, read: System.monotonic_time(:millisecond), waiting: []}}
  end

  defp fetch(provider) do
    rules = Settings.get(provider.api).jwt

    with {:ok, %{status: 200, body: body}} <-
           HTTPClient.request(:get, rules.jwks, [], nil, Map.put(rules, :timeout, 5_000)),
         {:ok, %{"keys" => keys}} when is_list(keys) <- Codec.from_json(body) do
      # A published key is no secret.
      Enum.reject(keys, &match?(%{"kty" => "oct"}, &1))
    else
      _ ->
        Logger.warning(
          "Caxton: the keys at #{rules.jwks.host} cannot be read, so the last ones stay"
        )

        provider.keys
    end
  end
end

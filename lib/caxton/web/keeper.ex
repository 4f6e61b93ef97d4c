defmodule Caxton.Web.Keeper do
  @moduledoc false
  # What outlives a request: the address that the API sends from, and a token provider's keys.
  #
  # A reply to a message that nobody waits for ends here. With no such address, its agent would get a `failure`.

  use GenServer

  require Logger

  import Caxton.Platform.Entry

  alias Caxton.HTTPClient
  alias Caxton.Platform.{Config, Entry, Names}
  alias Caxton.Sandbox.Wire
  alias Caxton.Web.Settings

  @max_age %{known: 300_000, fresh: 10_000}

  @spec start_link(atom()) :: GenServer.on_start()
  def start_link(api),
    do: GenServer.start_link(__MODULE__, api, name: Settings.via(api, :keeper), hibernate_after: 1_000)

  @spec sender(Settings.t(), String.t() | :host | nil) :: Entry.t()
  def sender(settings, tenant) do
    platform = Config.get(settings.platform)
    mark = Base.url_encode64(binary_part(Settings.digest(:erlang.term_to_binary({settings.name, tenant})), 0, 15))

    entry =
      entry(
        name: platform.prefix <> "api" <> mark,
        pid: GenServer.whereis(Settings.via(settings.name, :keeper)),
        tenant: tenant
      )

    if Names.local(platform, entry(entry, :name)) != entry, do: Names.take(platform, entry)
    entry
  end

  @spec keys(atom(), :known | :fresh) :: list()
  def keys(api, which), do: GenServer.call(Settings.via(api, :keeper), which, :infinity)

  @impl true
  def init(api), do: {:ok, %{api: api, keys: [], read: nil}}

  @impl true
  def handle_call(which, _from, keeper) do
    now = System.monotonic_time(:millisecond)

    keeper =
      if keeper.read && now - keeper.read < @max_age[which],
        do: keeper,
        else: %{keeper | keys: fetch(keeper), read: now}

    {:reply, keeper.keys, keeper}
  end

  @impl true
  def handle_info(_reply, keeper), do: {:noreply, keeper}

  defp fetch(keeper) do
    rules = Settings.get(keeper.api).jwt

    with {:ok, %{status: 200, body: body}} <-
           HTTPClient.request(:get, rules.jwks, [], nil, Map.put(rules, :timeout, 5_000)),
         {:ok, %{"keys" => keys}} when is_list(keys) <- Wire.from_json(body) do
      # A published key is no secret.
      Enum.reject(keys, &match?(%{"kty" => "oct"}, &1))
    else
      _ ->
        tap(keeper.keys, fn _ ->
          Logger.warning("Caxton: the keys at #{rules.jwks.host} cannot be read, so the last ones stay")
        end)
    end
  end
end

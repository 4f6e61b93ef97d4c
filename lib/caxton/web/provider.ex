defmodule Caxton.Web.Provider do
  @moduledoc false
  # Caches an OAuth2 provider's keys.
  #
  # Any caller's token can cause a fetch. So the fetch runs in a process of its own, and requests
  # that the cache can answer do not wait for it.

  use GenServer

  require Logger

  alias Caxton.{Codec, HTTPClient, Processes}
  alias Caxton.Web.Settings

  defstruct [:api, :fetched_at, keys: [], waiting: []]

  @type t :: %__MODULE__{
          api: atom(),
          fetched_at: integer() | nil,
          keys: list(),
          waiting: [GenServer.from()]
        }

  @fetch_timeout 5_000

  @spec start_link(atom()) :: GenServer.on_start()
  def start_link(api),
    do: GenServer.start_link(__MODULE__, api, name: via(api), hibernate_after: 1_000)

  @doc "Returns the keys. It fetches them first if they are older than `max_age` milliseconds."
  @spec keys(atom(), pos_integer()) :: list()
  def keys(api, max_age), do: GenServer.call(via(api), {:keys, max_age}, :infinity)

  @impl true
  def init(api) do
    Processes.label({:caxton_api_provider, api})
    {:ok, %__MODULE__{api: api}}
  end

  @impl true
  def handle_call({:keys, max_age}, from, state) do
    if state.fetched_at != nil and now() - state.fetched_at < max_age do
      {:reply, state.keys, state}
    else
      if state.waiting == [], do: start_fetch(state.api)
      {:noreply, %{state | waiting: [from | state.waiting]}}
    end
  end

  @impl true
  def handle_cast({:fetched, {:ok, keys}}, state), do: {:noreply, finish_fetch(state, keys)}
  def handle_cast({:fetched, :error}, state), do: {:noreply, finish_fetch(state, state.keys)}

  defp start_fetch(api) do
    server = self()
    rules = Settings.get(api).jwt

    spawn_link(fn ->
      Processes.label({:caxton_api_key_fetch, api})
      GenServer.cast(server, {:fetched, fetch(rules)})
    end)
  end

  defp finish_fetch(state, keys) do
    Enum.each(state.waiting, &GenServer.reply(&1, keys))
    %{state | keys: keys, fetched_at: now(), waiting: []}
  end

  defp fetch(rules) do
    opts = %{timeout: @fetch_timeout, cacertfile: rules.cacertfile}

    with {:ok, %{status: 200, body: body}} <- HTTPClient.request(:get, rules.jwks, [], nil, opts),
         {:ok, %{"keys" => keys}} when is_list(keys) <- Codec.from_json(body) do
      # A symmetric key that has been published would let anyone sign a token.
      {:ok, Enum.reject(keys, &match?(%{"kty" => "oct"}, &1))}
    else
      _failed ->
        Logger.warning(
          "Caxton: cannot read the keys at #{rules.jwks.host}, so the previous keys stay in use"
        )

        :error
    end
  end

  defp via(api), do: Settings.via(api, :provider)
  defp now, do: System.monotonic_time(:millisecond)
end

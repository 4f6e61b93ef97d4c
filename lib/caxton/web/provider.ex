defmodule Caxton.Web.Provider do
  @moduledoc false
  # Caches an OAuth2 provider's keys.
  #
  # The keys are fetched for the first token, and from then on in the background. Only a token that
  # fits none of them waits for a fetch, so a slow provider holds up nobody whose key is known.

  use GenServer

  require Logger

  alias Caxton.{Codec, HTTP, Processes}
  alias Caxton.Web.Settings

  defstruct [:api, :fetched_at, keys: [], waiting: [], fetching?: false]

  @type t :: %__MODULE__{
          api: atom(),
          fetched_at: integer() | nil,
          keys: list(),
          waiting: [GenServer.from()],
          fetching?: boolean()
        }

  @fetch_timeout 5_000
  @max_bytes 1024 * 1024
  @refresh_interval 300_000
  # Anybody can send a token that fits no key, so that causes a fetch at most this often.
  @recent 10_000

  @spec start_link(atom()) :: GenServer.on_start()
  def start_link(api),
    do: GenServer.start_link(__MODULE__, api, name: via(api), hibernate_after: 1_000)

  @doc "Returns the keys that are known now."
  @spec keys(atom()) :: list()
  def keys(api), do: GenServer.call(via(api), :keys, :infinity)

  @doc "Returns the keys. It fetches them first, unless that was done in the last seconds."
  @spec recent_keys(atom()) :: list()
  def recent_keys(api), do: GenServer.call(via(api), :recent_keys, :infinity)

  @impl true
  def init(api) do
    Processes.label({:caxton_api_provider, api})
    {:ok, %__MODULE__{api: api}}
  end

  @impl true
  def handle_call(:keys, _from, state), do: {:reply, state.keys, state}

  def handle_call(:recent_keys, from, state) do
    if state.fetched_at != nil and now() - state.fetched_at < @recent do
      {:reply, state.keys, state}
    else
      {:noreply, start_fetch(%{state | waiting: [from | state.waiting]})}
    end
  end

  @impl true
  def handle_info(:refresh, state) do
    Process.send_after(self(), :refresh, @refresh_interval)
    {:noreply, start_fetch(state)}
  end

  @impl true
  def handle_cast({:fetched, {:ok, keys}}, state), do: {:noreply, finish_fetch(state, keys)}
  def handle_cast({:fetched, :error}, state), do: {:noreply, finish_fetch(state, state.keys)}

  defp start_fetch(%{fetching?: true} = state), do: state

  defp start_fetch(%{api: api} = state) do
    server = self()
    rules = Settings.get(api).jwt

    spawn_link(fn ->
      Processes.label({:caxton_api_key_fetch, api})
      GenServer.cast(server, {:fetched, fetch(rules)})
    end)

    %{state | fetching?: true}
  end

  defp finish_fetch(state, keys) do
    if state.fetched_at == nil, do: Process.send_after(self(), :refresh, @refresh_interval)
    Enum.each(state.waiting, &GenServer.reply(&1, keys))
    %{state | keys: keys, fetched_at: now(), waiting: [], fetching?: false}
  end

  defp fetch(rules) do
    opts = %{timeout: @fetch_timeout, cacertfile: rules.cacertfile, max_body: @max_bytes}

    with {:ok, %{status: 200, body: body}} <- HTTP.request(:get, rules.jwks, [], nil, opts),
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

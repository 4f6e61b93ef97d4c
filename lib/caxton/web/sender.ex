defmodule Caxton.Web.Sender do
  @moduledoc false
  # The process behind the addresses that the API sends from. It has one for each tenant.
  #
  # It outlives each request, and drops the replies that nobody waits for. Without it, an agent
  # that replied to such a message would get a `failure`.

  use GenServer

  import Caxton.Platform.Registry.Entry

  alias Caxton.Processes
  alias Caxton.Platform.Config
  alias Caxton.Platform.Registry.{Entry, Names}
  alias Caxton.Web.Settings

  @spec start_link(atom()) :: GenServer.on_start()
  def start_link(api),
    do: GenServer.start_link(__MODULE__, api, name: via(api), hibernate_after: 1_000)

  @doc "Returns the entry that the API sends as for a tenant, and registers it on first use."
  @spec register(Config.t(), atom(), String.t() | :host | nil) :: Entry.t()
  def register(platform, api, tenant) do
    <<hash::binary-15, _::binary>> = Settings.digest(:erlang.term_to_binary({api, tenant}))
    name = platform.prefix <> "api" <> Base.url_encode64(hash)
    sender = entry(name: name, kind: :process, pid: GenServer.whereis(via(api)), tenant: tenant)

    if Names.local(platform, name) != sender, do: Names.claim_locally(platform, sender)
    sender
  end

  @impl true
  def init(api) do
    Processes.label({:caxton_api_sender, api})
    {:ok, nil}
  end

  @impl true
  def handle_info(_reply, nil), do: {:noreply, nil}

  defp via(api), do: Settings.via(api, :sender)
end

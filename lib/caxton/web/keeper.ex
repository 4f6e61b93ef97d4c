defmodule Caxton.Web.Keeper do
  @moduledoc false
  # The address that the API sends from, which outlives a request.
  #
  # A reply to a message that nobody waits for ends here. With no such address, its agent would get a `failure`.

  use GenServer

  import Caxton.Platform.Registry.Entry

  alias Caxton.Platform.Config
  alias Caxton.Platform.Registry.{Entry, Names}
  alias Caxton.Web.Settings

  @spec start_link(atom()) :: GenServer.on_start()
  def start_link(api),
    do:
      GenServer.start_link(__MODULE__, api,
        name: Settings.via(api, :keeper),
        hibernate_after: 1_000
      )

  @spec sender(Settings.t(), String.t() | :host | nil) :: Entry.t()
  def sender(settings, tenant) do
    platform = Config.get(settings.platform)

    mark =
      Base.url_encode64(
        binary_part(Settings.digest(:erlang.term_to_binary({settings.name, tenant})), 0, 15)
      )

    entry =
      entry(
        name: platform.prefix <> "api" <> mark,
        pid: GenServer.whereis(Settings.via(settings.name, :keeper)),
        tenant: tenant
      )

    if Names.local(platform, entry(entry, :name)) != entry, do: Names.take(platform, entry)
    entry
  end

  @impl true
  def init(api), do: {:ok, api}

  @impl true
  def handle_info(_reply, api), do: {:noreply, api}
end

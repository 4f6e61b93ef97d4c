defmodule Caxton.Application do
  @moduledoc false
  # Runtimes, platforms and agents live in the user's own tree. This holds only what must outlive their crashes.

  use Application

  @impl true
  def start(_type, _args) do
    Caxton.Telemetry.load()

    children = [
      {Registry, keys: :unique, name: Caxton.Registry},
      Caxton.Sandbox.Secrets,
      Caxton.Sandbox.Ticker,
      Caxton.Platform.Tables,
      Caxton.Cluster.Mirror.scope()
    ]

    Supervisor.start_link(children, strategy: :one_for_one, name: __MODULE__)
  end
end

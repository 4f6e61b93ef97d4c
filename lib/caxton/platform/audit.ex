defmodule Caxton.Platform.Audit do
  @moduledoc false
  # Writes a platform's audit log, if it was given a sink. `Caxton.Audit` lists the events.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Audit.Writer
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.RateLimits
  alias Caxton.Platform.Registry.Entry
  alias Caxton.Sandbox.Scheduler

  # A guest can cause refusals and read secrets without end. That must not hold up other tenants at
  # the sink, or rotate their lines out of the log.
  @refusals_of_tenant {20, 1_000}
  @reads_of_secret {1, 1_000}

  @doc "Returns the child that writes the log. A crash of the sink restarts nothing else."
  @spec child_spec({Config.t(), Writer.sink()}) :: Supervisor.child_spec()
  def child_spec({platform, sink}) do
    writer = {Writer, {via(platform), sink}}
    start = {Supervisor, :start_link, [[writer], [strategy: :one_for_one, max_restarts: 100]]}
    %{id: :audit, start: start, type: :supervisor}
  end

  @spec record(Config.t(), atom(), map()) :: :ok
  def record(%Config{audit?: false}, _event, _fields), do: :ok

  def record(platform, event, fields) do
    Writer.write(via(platform), Map.merge(fields, %{event: event, platform: platform.name}))
  end

  @doc "Records that something of an agent's was refused, or something that was meant for it."
  @spec refused(Config.t(), Entry.t(), map()) :: :ok
  def refused(platform, entry(tenant: tenant) = agent, fields) do
    record_within(platform, {:refused, tenant}, @refusals_of_tenant, agent, fields)
  end

  @spec secret_read(Config.t(), Entry.t(), String.t(), String.t() | nil) :: :ok
  def secret_read(platform, entry(name: name) = agent, tool, secret) do
    fields = %{tool: tool, secret: secret}
    record_within(platform, {:secret_read, {name, fields}}, @reads_of_secret, agent, fields)
  end

  @doc "Returns the fields that say which agent a line is about."
  @spec subject(Entry.t()) :: map()
  def subject(entry(name: name, tenant: :host)), do: %{agent: name}
  def subject(entry(name: name, tenant: tenant)), do: %{agent: name, tenant: tenant}

  defp record_within(%Config{audit?: false}, _bucket, _rate, _agent, _fields), do: :ok

  defp record_within(platform, {event, _of} = bucket, rate, agent, fields) do
    if RateLimits.within?(platform, {:audit, bucket}, rate) do
      # A tenant has one such line at the sink at a time, so others do not queue behind its backlog.
      Scheduler.with_permits(
        {"audit of #{platform.name} for #{entry(agent, :tenant)}", 1},
        nil,
        1,
        fn ->
          record(platform, event, Map.merge(subject(agent), fields))
        end
      )
    else
      :ok
    end
  end

  defp via(platform), do: {:via, Registry, {Caxton.Registry, {__MODULE__, platform.name}}}
end

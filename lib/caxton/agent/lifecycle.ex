defmodule Caxton.Agent.Lifecycle do
  @moduledoc false
  # Reports what has happened to an agent, to telemetry and to its platform's audit log.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Telemetry
  alias Caxton.Agent.State
  alias Caxton.Platform.{Audit, Config}

  @spec announce(State.t(), atom()) :: :ok
  # Waking changes neither an agent's code nor its rights, and would flood the audit log.
  def announce(agent, :woken),
    do: Telemetry.lifecycle(:woken, agent.spec.platform, State.name(agent))

  def announce(%State{spec: spec} = agent, event) do
    Telemetry.lifecycle(event, spec.platform, State.name(agent))

    audit(
      agent,
      event,
      if(event in [:started, :moved, :cloned, :reloaded], do: agent.program.module)
    )
  end

  @doc "Writes an event to the audit log alone. With a module, the line has its id and the grants."
  @spec audit(State.t(), atom(), Caxton.Module.t() | nil) :: :ok
  def audit(%State{spec: spec}, event, module) do
    case Config.get(spec.platform) do
      %Config{audit?: false} ->
        :ok

      platform ->
        Audit.record(platform, event, Map.merge(Audit.subject(spec.entry), code(spec, module)))
    end
  end

  defp code(_spec, nil), do: %{}

  defp code(spec, module) do
    grants = %{
      runtime: spec.runtime,
      tools: spec.tools,
      mobility: spec.mobility,
      exported: entry(spec.entry, :exported?)
    }

    %{module: Base.encode16(module.id, case: :lower), grants: grants}
  end
end

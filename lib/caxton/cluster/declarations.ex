defmodule Caxton.Cluster.Declarations do
  @moduledoc false
  # Starts the agents that supervision trees declare.
  #
  # Every node of an app declares the same agents, and one node runs each. The others stand by: they
  # keep its spec, to start it if that node goes, and to give it to an agent that moves to them.

  alias Caxton.Log
  alias Caxton.Agent.{Client, Manifest, Server, Spec}
  alias Caxton.Durable.StoreHealth
  alias Caxton.Platform.{Config, Launch}
  alias Caxton.Platform.Registry.{Declared, Sleepers}

  @doc "Starts an agent linked to the calling supervisor. Returns `:ignore` if this node stands by."
  @spec start_link(keyword()) :: Client.started() | :ignore
  def start_link(opts) do
    with {:ok, opts} <- Manifest.expand(opts) do
      case Spec.new(opts) do
        {:ok, spec} -> start_or_stand_by(Spec.declare(spec))
        {:error, error} -> restart_with_last_code(opts, error)
      end
    end
  end

  defp start_or_stand_by(spec) do
    platform = Config.get(spec.platform)

    case Launch.run(&Server.start_link(spec, &1), launch_options(platform, spec)) do
      {:ok, pid} ->
        declare(platform, spec, pid)
        {:ok, pid}

      {:error, {:already_started, pid}} ->
        name_taken(platform, spec, pid)

      {:error, error} ->
        {:error, error}
    end
  end

  # An error from a restart would have the supervisor try again at once, until it gives up on all its
  # children. And an app must boot while its store is down. So in these cases an agent that fails
  # keeps its process, and tries again with backoff.
  defp launch_options(platform, spec) do
    cond do
      spec.durable? and StoreHealth.hangs?(platform) -> [on_failure: :retry, timeout: 0]
      crashed_child(platform, Spec.name(spec)) -> [on_failure: :retry]
      true -> [on_failure: :retry_outage]
    end
  end

  # The agent's file may have gone or been broken since it first started.
  defp restart_with_last_code(opts, error) do
    platform = Config.running!(Keyword.get(opts, :platform, Config.default_name()))

    case crashed_child(platform, opts[:name]) do
      nil ->
        {:error, error}

      %Declared{spec: spec} ->
        text = "it restarts with the code that it had: #{Exception.message(error)}"
        Log.agent(:error, Spec.name(spec), text)
        start_or_stand_by(spec)
    end
  end

  # Returns the declaration if the calling supervisor's child of this name has died unasked.
  defp crashed_child(platform, name) do
    case Declared.get(platform, name) do
      %Declared{supervisor: supervisor, child: child, stopped?: false} = declared
      when supervisor == self() and is_pid(child) ->
        if not Process.alive?(child), do: declared

      _other ->
        nil
    end
  end

  defp name_taken(platform, spec, holder) do
    case identify_holder(platform, spec, holder) do
      :same_agent ->
        declare(platform, spec, nil)
        :ignore

      # It was on its way out, as after a crash of the platform.
      :gone ->
        start_or_stand_by(spec)

      :another ->
        {:error, {:already_started, holder}}
    end
  end

  defp identify_holder(_platform, _spec, holder) when node(holder) != node(), do: :same_agent

  # On this node it is the same agent only if the platform has taken this very declaration over.
  defp identify_holder(platform, spec, holder) do
    case Declared.get(platform, Spec.name(spec)) do
      %Declared{child: child, spec: known} when child == holder or known.owner != spec.owner ->
        :another

      _same_or_none ->
        case Client.get({spec.platform, Spec.name(spec)}, :declared?) do
          {:ok, true} -> :same_agent
          {:ok, false} -> :another
          {:error, _no_answer} -> if Process.alive?(holder), do: :another, else: :gone
        end
    end
  end

  defp declare(platform, spec, child) do
    if spec.idle != nil, do: Sleepers.expect(platform)

    Declared.put(platform, Spec.name(spec), %Declared{
      spec: spec,
      supervisor: self(),
      child: child
    })
  end
end

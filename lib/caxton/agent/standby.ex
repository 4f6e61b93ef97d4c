defmodule Caxton.Agent.Standby do
  @moduledoc false
  # The agents that this node's supervision trees declare. Every node of an app declares the same ones, and one runs
  # each. The others keep its spec, to start it if that node goes, and to give it to one that moves here.

  require Logger

  import Caxton.Platform.Entry

  alias Caxton.Agent.Spec
  alias Caxton.Platform.{Config, Peers}

  # A row is `{:declared, {:declared, name}, spec, supervisor, pid, stopped?}`.
  @stopped 6

  @doc "`pid` is the caller's own child, if that runs."
  @spec declare(Spec.t(), pid() | nil) :: :ok
  def declare(spec, pid) do
    {platform, name} = {Config.get(spec.platform), Spec.name(spec)}
    :ets.insert(platform.names, {:declared, {:declared, name}, spec, self(), pid, false})
    if pid, do: Peers.publish(platform, {:stopped, name, false}), else: :ok
  end

  @doc "Those that should be running, and whose supervisor lives."
  @spec all(Config.t()) :: %{String.t() => Spec.t()}
  def all(platform) do
    for {_tag, {_, name} = key, spec, supervisor, _pid, stopped?} <-
          :ets.match_object(platform.names, {:declared, :_, :_, :_, :_, :_}),
        Process.alive?(supervisor) or not :ets.delete(platform.names, key),
        not stopped?,
        into: %{},
        do: {name, spec}
  end

  @doc """
  For a declared agent that moves here, as in a rolling deploy: the spec that it has from now on, and any code to
  reload it with.
  """
  @spec redeclare(Spec.t()) :: {Spec.t(), Caxton.Module.t() | nil}
  def redeclare(%{declared: nil} = spec), do: {spec, nil}

  def redeclare(%{declared: {id, _opts} = declared} = spec) do
    case :ets.lookup(Config.get(spec.platform).names, {:declared, Spec.name(spec)}) do
      [{_tag, _key, %{declared: other} = own, _supervisor, _pid, _stopped?}] when other != declared ->
        if identity(own) == identity(spec),
          do: {own, if(own.module.id not in [id, spec.module.id], do: own.module)},
          else: keep(spec)

      _same_or_none ->
        {spec, nil}
    end
  end

  @doc "For the agent's process, as it ends. One that was stopped stays so on every node, until one starts it again."
  @spec ended(Config.t(), String.t(), term()) :: term()
  def ended(platform, name, :normal) do
    put_stopped(platform, name, true)
    Peers.publish(platform, {:stopped, name, true})
  end

  def ended(_platform, _name, {:shutdown, why}) when why in [:moved, :duplicate, :fenced], do: :ok

  def ended(platform, name, _reason),
    do: :ets.match_delete(platform.names, {:declared, {:declared, name}, :_, :_, self(), :_})

  @spec put_stopped(Config.t(), String.t(), boolean()) :: boolean()
  def put_stopped(platform, name, stopped?),
    do: :ets.update_element(platform.names, {:declared, name}, {@stopped, stopped?})

  defp identity(spec), do: {spec.durable, entry(spec.entry, :tenant)}

  defp keep(spec) do
    Logger.warning(
      "Caxton: this node declares #{inspect(Spec.name(spec))} with another :tenant or :durable, " <>
        "so it runs as before until it is stopped and started"
    )

    {spec, nil}
  end
end

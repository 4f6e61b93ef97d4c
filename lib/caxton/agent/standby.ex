defmodule Caxton.Agent.Standby do
  @moduledoc false
  # The agents that this node's supervision trees declare. Every node of an app declares the same ones, and one runs
  # each. The others keep its spec, to start it if that node goes.

  alias Caxton.Agent.Spec
  alias Caxton.Platform.{Config, Peers}

  @doc "`pid` is the caller's own child, if that runs."
  @spec declare(Spec.t(), pid() | nil) :: true
  def declare(spec, pid),
    do: :ets.insert(Config.get(spec.platform).names, {:declared, {:declared, Spec.name(spec)}, spec, self(), pid})

  @doc "Those whose supervisor lives."
  @spec all(Config.t()) :: %{String.t() => Spec.t()}
  def all(platform) do
    for {_tag, {_, name} = key, spec, supervisor, _pid} <-
          :ets.match_object(platform.names, {:declared, :_, :_, :_, :_}),
        Process.alive?(supervisor) or not :ets.delete(platform.names, key),
        into: %{},
        do: {name, spec}
  end

  @doc "For the agent's process, as it ends. One that was stopped stays stopped on every node."
  @spec ended(Config.t(), String.t(), term()) :: term()
  def ended(platform, name, :normal) do
    forget(platform, name)
    Peers.publish(platform, {:undeclare, name})
  end

  def ended(_platform, _name, {:shutdown, why}) when why in [:moved, :duplicate, :fenced], do: :ok

  def ended(platform, name, _reason),
    do: :ets.match_delete(platform.names, {:declared, {:declared, name}, :_, :_, self()})

  @spec forget(Config.t(), String.t()) :: true
  def forget(platform, name), do: :ets.delete(platform.names, {:declared, name})
end

defmodule Caxton.Cluster.Declarations do
  @moduledoc false
  # The agents that this node's supervision trees declare. Every node of an app declares the same ones, and one runs
  # each. The others keep its spec, to start it if that node goes, and to give it to one that moves here.

  require Logger

  import Caxton.Platform.Registry.Entry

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

  @doc "For a declared agent that moves here with these options, as in a rolling deploy: this node's spec, if it differs."
  @spec other(term(), keyword()) :: Spec.t() | nil
  def other(declared, opts) do
    with {%{declared: other} = own, supervisor, _pid} when other != declared <-
           row(opts[:platform], opts[:name]),
         true <- Process.alive?(supervisor),
         true <-
           {own.durable, entry(own.entry, :tenant)} == {opts[:durable], opts[:tenant]} or
             refuse(own) do
      own
    else
      _same_or_none -> nil
    end
  end

  @doc "Whether declaring `spec` would take the place of a running child `pid`, or of another declaration."
  @spec clashes?(Spec.t(), pid()) :: boolean()
  def clashes?(spec, pid) do
    case row(spec.platform, Spec.name(spec)) do
      {known, _supervisor, child} -> child == pid or known.declared != spec.declared
      nil -> false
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

  defp row(platform, name) do
    case :ets.lookup(Config.running!(platform).names, {:declared, name}) do
      [{_tag, _key, spec, supervisor, pid, _stopped?}] -> {spec, supervisor, pid}
      [] -> nil
    end
  end

  defp refuse(spec) do
    Logger.warning(
      "Caxton: this node declares #{inspect(Spec.name(spec))} with another :tenant or :durable, " <>
        "so it runs as before until it is stopped and started"
    )

    false
  end
end

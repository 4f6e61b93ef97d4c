defmodule Caxton.Agent.Control do
  @moduledoc false
  # Starting, stopping and calling an agent's process, from outside it.

  import Caxton.Platform.Entry

  alias Caxton.Agent.{Durable, Server, Spec}
  alias Caxton.DeliveryError
  alias Caxton.Platform.{Address, Config, Entry, Janitor, Names}
  alias Caxton.Sandbox.Wire

  @type started :: {:ok, pid()} | {:error, Caxton.Agent.start_error()}

  @spec start_link(Spec.t()) :: started()
  def start_link(spec), do: await_init(&Server.start_link(spec, &1))

  @doc "As `start/1`, and has the platform bring a durable agent back."
  @spec start(Spec.t(), keyword()) :: started()
  def start(%{durable: false} = spec, _opts), do: start(spec)

  def start(spec, opts) do
    stored = [module: spec.module] ++ Keyword.drop(opts, [:source, :path, :module, :state, :platform])

    with {:ok, pid} <- start(spec) do
      case Durable.enlist(spec.platform, Spec.name(spec), stored) do
        :ok -> {:ok, pid}
        error -> tap(error, fn _ -> halt(pid, %{drain: false, timeout: 0}) end)
      end
    end
  end

  @spec start(Spec.t()) :: started()
  def start(spec) do
    supervisor = Config.whereis(Config.get(spec.platform), :agents)

    await_init(&with({:ok, :undefined} <- :supervisor.start_child(supervisor, [spec, &1]), do: :ignore))
  catch
    :exit, _platform_crashed -> {:error, %DeliveryError{reason: :noproc, detail: "the platform has stopped"}}
  end

  @spec find(Caxton.Agent.name()) :: {:ok, Config.t(), Entry.t()} | {:error, DeliveryError.t()}
  def find(address) do
    {platform, name} = Address.one!(address)

    with {:ok, platform} <- Config.running(platform) do
      case Names.lookup(platform, name) do
        nil -> {:error, %DeliveryError{reason: :unknown_receiver, receiver: name}}
        entry -> {:ok, platform, entry}
      end
    end
  end

  @spec call(Caxton.Agent.name(), term()) :: term()
  def call(name, request), do: with({:ok, _platform, entry} <- find(name), do: call_entry(entry, request))

  @spec details(Entry.t()) :: {:ok, map()} | {:error, DeliveryError.t()}
  def details(entry(mailbox: nil)), do: {:ok, %{kind: :process, state: nil}}

  def details(entry),
    do: with({:ok, details} <- call_entry(entry, :details), do: {:ok, Map.update!(details, :state, &Wire.decode!/1)})

  @spec stop(Caxton.Agent.name(), map()) :: :ok | {:error, Exception.t()}
  def stop(name, opts) do
    case find(name) do
      {:ok, platform, entry(mailbox: nil, pid: pid)} ->
        Janitor.forget(platform, pid)

      {:ok, _platform, entry(pid: pid, inbox: nil)} ->
        halt(pid, opts)

      {:ok, platform, entry(pid: pid, name: name)} ->
        halt(pid, opts)
        if opts.erase, do: Durable.erase(platform.name, name), else: Durable.delist(platform.name, name)

      # It may be stopped already, or too damaged to start.
      {:error, %{reason: :unknown_receiver}} when opts.erase ->
        {platform, name} = Address.one!(name)
        Durable.erase(platform, name)

      {:error, error} ->
        {:error, error}
    end
  end

  defp halt(pid, opts) do
    monitor = Process.monitor(pid)
    GenServer.cast(pid, {:stop, opts})
    receive do: ({:DOWN, ^monitor, _, _, _} -> :ok)
  end

  # `init` runs after the supervisor has the child, so that a slow one holds up nobody else.
  defp await_init(start) do
    inbox = :erlang.alias()

    try do
      case start.(inbox) do
        {:ok, pid} -> await_init(inbox, pid, Process.monitor(pid))
        :ignore -> receive do: ({^inbox, error} -> error)
        {:error, reason} -> {:error, reason}
      end
    after
      :erlang.unalias(inbox)
    end
  end

  defp await_init(inbox, pid, monitor) do
    receive do
      {^inbox, :ok} ->
        Process.demonitor(monitor, [:flush])
        {:ok, pid}

      {^inbox, {:error, error}} ->
        Process.unlink(pid)
        receive do: ({:DOWN, ^monitor, _, _, _} -> {:error, error})

      {:DOWN, ^monitor, _, _, _} ->
        {:error, %DeliveryError{reason: :noproc, detail: "the agent was stopped before its init had run"}}
    end
  end

  defp call_entry(entry(mailbox: nil, name: name), _request),
    do: {:error, %DeliveryError{reason: :invalid_message, receiver: name, detail: "that is a process, and not a guest"}}

  defp call_entry(entry(pid: pid, name: name), request) do
    GenServer.call(pid, request, :infinity)
  catch
    :exit, _reason -> {:error, %DeliveryError{reason: :noproc, receiver: name}}
  end
end

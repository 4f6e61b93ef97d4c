defmodule Caxton.Platform.Launch do
  @moduledoc false
  # The handshake between an agent's new process and the process that starts it.
  #
  # An agent runs its `init` after its supervisor has the child, so that a slow one holds up nobody
  # else. The starter therefore waits for a message. The supervisor keeps the launch among the
  # child's arguments, so `first_use?/1` tells a start from a restart.

  alias Caxton.{DeliveryError, Processes}

  defstruct [:reply_to, :callers, :used, :arrival, :on_failure, :waking]

  @typedoc """
  `arrival` is set when the agent comes from a snapshot, and `waking` when it is woken.
  With `on_failure: :retry`, an agent that
  fails to start keeps its name and tries again. With `:retry_outage` it does so only if its store
  is down.
  """
  @type t :: %__MODULE__{
          reply_to: reference(),
          callers: [pid(), ...],
          used: :atomics.atomics_ref(),
          arrival: :move | :clone | nil,
          on_failure: on_failure(),
          waking: :message | :work | nil
        }

  @type on_failure :: :stop | :retry | :retry_outage
  @type result :: {:ok, pid()} | {:error, term()}
  @type option ::
          {:on_failure, on_failure()}
          | {:timeout, timeout()}
          | {:waking, :message | :work}
          | {:arrival, {:move | :clone, payload :: term()}}

  @doc """
  Starts a process by calling `start` with a launch, and waits until that process reports.

  After the option `:timeout`, it returns the process as started.

  An arrival's payload is sent as a message, so that the supervisor does not keep it.
  """
  @spec run((t() -> GenServer.on_start()), [option()]) :: result()
  def run(start, opts \\ []) do
    {arrival, payload} = Keyword.get(opts, :arrival, {nil, nil})
    reply_to = :erlang.alias()

    launch = %__MODULE__{
      reply_to: reply_to,
      callers: Processes.callers(),
      used: :atomics.new(1, []),
      arrival: arrival,
      waking: opts[:waking],
      on_failure: Keyword.get(opts, :on_failure, :stop)
    }

    try do
      case start.(launch) do
        {:ok, pid} ->
          if arrival, do: send(pid, {:caxton_arrival, payload})

          await_report(
            reply_to,
            pid,
            Process.monitor(pid),
            Keyword.get(opts, :timeout, :infinity)
          )

        :ignore ->
          receive do
            {^reply_to, {:error, reason}} -> {:error, reason}
          end

        {:error, reason} ->
          {:error, reason}
      end
    after
      :erlang.unalias(reply_to)
      flush(reply_to)
    end
  end

  @doc "Returns true to the first process that asks, and false to those restarted in its place."
  @spec first_use?(t()) :: boolean()
  def first_use?(launch), do: :atomics.exchange(launch.used, 1, 1) == 0

  @doc "Tells the starter how the start went. After an error, the reporting process must exit."
  @spec report(t(), :ok | {:error, term()}) :: :ok
  def report(%__MODULE__{reply_to: reply_to}, outcome) do
    send(reply_to, {reply_to, outcome})
    :ok
  end

  @doc "Receives an arrival's payload in the new process. It fails if the starter exits first."
  @spec receive_payload(t()) :: {:ok, term()} | :error
  def receive_payload(%__MODULE__{callers: [starter | _]}) do
    monitor = Process.monitor(starter)

    receive do
      {:caxton_arrival, payload} ->
        Process.demonitor(monitor, [:flush])
        {:ok, payload}

      {:DOWN, ^monitor, :process, _starter, _reason} ->
        :error
    end
  end

  defp flush(reply_to) do
    receive do
      {^reply_to, _unawaited_report} -> :ok
    after
      0 -> :ok
    end
  end

  defp await_report(reply_to, pid, monitor, timeout) do
    receive do
      {^reply_to, :ok} ->
        Process.demonitor(monitor, [:flush])
        {:ok, pid}

      {^reply_to, {:error, error}} ->
        Process.unlink(pid)

        receive do
          {:DOWN, ^monitor, :process, _pid, _reason} -> {:error, error}
        end

      {:DOWN, ^monitor, :process, _pid, _reason} ->
        detail = "the agent was stopped before its init had run"
        {:error, %DeliveryError{reason: :noproc, detail: detail}}
    after
      timeout ->
        Process.demonitor(monitor, [:flush])
        {:ok, pid}
    end
  end
end

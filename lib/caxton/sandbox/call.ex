defmodule Caxton.Sandbox.Call do
  @moduledoc false
  # One call of a guest, run in the process that wants its result.
  #
  # `start/1` waits only briefly, for the CPU, and most calls end within it. `await/1` does the rest,
  # and may run in another process. There `Admission` gets the call its program and an instance, and
  # `Driver` runs the guest to its end.

  alias Caxton.{Deadline, Native, RuntimeError}
  alias Caxton.Sandbox.{Caps, HostCalls, Loader, Playback, Plugin, Scheduler, Tape}
  alias Caxton.Sandbox.Call.{Admission, Driver, Result}

  # The milliseconds for which `start/1` waits for the CPU.
  @brief_wait 1_000

  @enforce_keys [:mode, :module, :input, :caps, :serve]
  defstruct @enforce_keys ++
              [
                owner: nil,
                globals: nil,
                state: "",
                context: "",
                metadata: [],
                tape: nil,
                traceparent: nil,
                patience: :timeout,
                details?: false
              ]

  @typedoc """
  A call, and all that it needs.

    * `serve` answers the guest's requests.
    * `owner` is the process to which the guest's secrets belong. It defaults to the caller of
      `start/1`.
    * `globals` is the memory that a turn starts from, or what a program is loaded on.
    * `metadata` goes with the call's log lines. `:caxton_agent` and `:caxton_tenant` also go into
      their text.
    * With `details?`, its usage lists its tool calls.
  """
  @type t :: %__MODULE__{
          mode: Native.mode(),
          module: Caxton.Module.t(),
          input: term(),
          caps: Caps.t(),
          serve: HostCalls.serve() | Playback.t(),
          owner: pid() | nil,
          globals: reference() | binary() | nil,
          state: binary(),
          context: binary(),
          metadata: keyword(),
          tape: Tape.t() | nil,
          traceparent: String.t() | nil,
          patience: patience(),
          details?: boolean()
        }

  @typedoc """
  What a call waits for, however long it takes.

    * `:timeout`: nothing. It waits for an instance until its timeout.
    * `:quota`: its tenant's quotas, and its first turn at the CPU.
    * `:all`: everything, so that it never fails before its guest has run.
  """
  @type patience :: :timeout | :quota | :all

  @type usage :: %{
          fuel: non_neg_integer(),
          memory: non_neg_integer(),
          cpu_time: non_neg_integer(),
          logs: Native.logs(),
          calls: [Caxton.Result.tool_call()],
          tape: Tape.t() | nil
        }
  @type result ::
          {:ok, term(), usage()}
          | {:error, Caxton.error() | %RuntimeError{kind: :syntax}, usage()}
  @opaque pending :: {t(), Deadline.t(), Admission.first_step()}

  @doc "Returns the usage of a call that never ran."
  @spec unused() :: usage()
  defdelegate unused, to: Result

  @doc "Returns a usage as the measurements of a telemetry span."
  @spec measurements(usage()) :: map()
  def measurements(%{fuel: fuel, memory: memory, cpu_time: cpu_time}) do
    %{
      fuel: fuel,
      memory: memory,
      cpu_time: System.convert_time_unit(cpu_time, :microsecond, :native)
    }
  end

  @doc "Makes a call record its randomness, its clock and the host's answers on a `Tape`."
  @spec record(t()) :: t()
  def record(%__MODULE__{caps: caps} = call) do
    tape = Tape.new(caps)
    %{call | tape: tape, caps: %{caps | seed: tape.seed, now: caps.now || :recorded}}
  end

  @spec run(t()) :: result()
  def run(call) do
    case start(call) do
      {:done, result} -> result
      {:pending, pending} -> await(pending)
    end
  end

  @spec start(t()) :: {:done, result()} | {:pending, pending()}
  def start(%__MODULE__{} = call) do
    case Plugin.check_runnable(call.module, call.caps.plugin) do
      :ok -> start_guest(call, Deadline.new(call.caps.timeout))
      {:error, _error} when call.patience == :all -> pending(call, :infinity, :not_started)
      {:error, error} -> {:done, {:error, error, unused()}}
    end
  end

  defp start_guest(call, deadline) do
    case first_step(call, deadline) do
      {:ok, _value, _usage} = last ->
        {:done, Result.new(call, last)}

      {:error, fault, _usage} = last ->
        if Driver.cut_short?(fault) do
          pending(call, deadline, last)
        else
          {:done, Result.new(call, last)}
        end

      :late ->
        pending(call, deadline, :no_cpu)

      step ->
        pending(call, deadline, step)
    end
  end

  defp first_step(call, deadline) do
    case Driver.start(call, nil, 0, false) do
      :no_cpu ->
        start = fn _permit -> Driver.start(call, nil, 0, true) end

        Scheduler.with_cpu(
          call.caps.tenant,
          :quick,
          min(deadline, Deadline.new(@brief_wait)),
          start
        )

      step ->
        step
    end
  end

  defp pending(call, deadline, step) do
    {:pending, {%{call | owner: call.owner || self()}, deadline, step}}
  end

  @doc """
  Drives a call to its end. The guest's store calls have ended too when this returns.

  A patient call that waits to be admitted gives up if its process is given to `Scheduler.interrupt/1`.
  """
  @spec await(pending()) :: result() | :interrupted
  def await({call, deadline, step}), do: Admission.run(call, deadline, step, &load/1)

  # A call that loads a program can miss only the plugin that the program runs on.
  defp load(%{mode: :load} = call), do: Loader.load_plugin(call.module)
  defp load(call), do: Loader.ensure(call.module, call.caps)
end

defmodule Caxton.Sandbox.Call do
  @moduledoc false
  # One call of a guest, run in the process that wants its result.
  #
  # `start/1` never waits, and most calls end within it. `await/1` does the rest, and may run in
  # another process. It loads the program and queues for an instance, and then `Driver` runs the
  # guest to its end. A call with `must_run?` gets its instance from `Admission` instead.

  alias Caxton.{Deadline, Native, RuntimeError}
  alias Caxton.Sandbox.{Caps, HostCalls, Loader, Playback, Plugin, Semaphore, Tape}
  alias Caxton.Sandbox.Call.{Admission, Driver, Result}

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
                must_run?: false
              ]

  @typedoc """
  A call, and all that it needs.

    * `serve` answers the guest's requests.
    * `owner` is the process to which the guest's secrets belong. It defaults to the caller of
      `start/1`.
    * `globals` is the memory that a turn starts from, or what a program is loaded on.
    * `metadata` goes with the call's log lines. `:caxton_agent` and `:caxton_tenant` also go into
      their text.
    * With `must_run?`, the call never fails before its guest has run.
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
          must_run?: boolean()
        }

  @type usage :: %{
          fuel: non_neg_integer(),
          memory: non_neg_integer(),
          logs: Native.logs(),
          tape: Tape.t() | nil
        }
  @type result ::
          {:ok, term(), usage()}
          | {:error, Caxton.error() | %RuntimeError{kind: :syntax}, usage()}
  @opaque pending :: {t(), Deadline.t(), Native.step() | :slow | :missing | :busy | :not_started}

  @doc "Returns the usage of a call that never ran."
  @spec unused() :: usage()
  def unused, do: %{fuel: 0, memory: 0, logs: [], tape: nil}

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
      {:error, _error} when call.must_run? -> pending(call, :infinity, :not_started)
      {:error, error} -> {:done, {:error, error, unused()}}
    end
  end

  defp start_guest(call, deadline) do
    case Driver.start(call) do
      {:ok, _value, _usage} = last ->
        {:done, Result.new(call, last)}

      {:error, {:overloaded, _message, _stack}, _usage} when call.must_run? ->
        pending(call, deadline, :not_started)

      {:error, _fault, _usage} = last ->
        {:done, Result.new(call, last)}

      step ->
        pending(call, deadline, step)
    end
  end

  defp pending(call, deadline, step) do
    {:pending, {%{call | owner: call.owner || self()}, deadline, step}}
  end

  @doc "Drives a call to its end. The guest's store calls have ended too when this returns."
  @spec await(pending()) :: result()
  def await({%{must_run?: true} = call, _deadline, step})
      when step in [:not_started, :slow, :missing, :busy] do
    Admission.run(call, &ensure_loaded/1)
  end

  def await({%{must_run?: true} = call, _deadline, {:more, running}}) do
    Admission.resume(call, running, &ensure_loaded/1)
  end

  # The input is too large to convert on a normal scheduler.
  def await({call, deadline, :slow}), do: await({call, deadline, Driver.start_slow(call)})

  # The program is not in the cache. It loads under its own caps, and that time is not the call's.
  def await({call, deadline, :missing}) do
    time_left = Deadline.left(deadline)

    case load(call) do
      {:ok, _exports} -> restart(call, Deadline.new(time_left))
      {:error, error} -> {:error, error, unused()}
    end
  end

  # All the runtime's instances are in use.
  def await({call, deadline, :busy}) do
    admitted = %{call | caps: Caps.admitted(call.caps)}
    run_admitted = fn -> restart(admitted, deadline) end

    case Semaphore.through(call.caps.semaphore, deadline, run_admitted) do
      :late -> {:error, overloaded(call), unused()}
      result -> result
    end
  end

  def await({call, deadline, step}), do: Driver.run(call, deadline, step)

  defp restart(call, deadline), do: await({call, deadline, Driver.start(call)})

  # A call that loads a program can miss only the plugin that the program runs on.
  defp load(%{mode: :load} = call), do: Loader.load_plugin(call.module)
  defp load(call), do: Loader.restore(call.module, call.caps)

  defp ensure_loaded(call), do: Loader.ensure(call.module, call.caps)

  defp overloaded(%{caps: %{timeout: timeout}}) do
    message = "no instance came free within #{timeout} ms; see the runtime's :max_instances"
    %RuntimeError{kind: :overloaded, message: message}
  end
end

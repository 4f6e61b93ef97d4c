defmodule Caxton.Sandbox.Call do
  @moduledoc false
  # Drives one call in the process that wants its result.
  #
  # `start/1` never waits, and most calls end within it. `await/1` does the rest: it loads the program, queues for an
  # instance, runs slices on dirty schedulers, serves the guest's requests and keeps the deadline.
  #
  # A call with `must_run?` never fails before its guest has run. It waits for an instance and for its program to load,
  # however long that takes, and its timeout starts when it has both.

  require Logger

  alias Caxton.{Deadline, Native, RuntimeError}

  alias Caxton.Sandbox.{
    Caps,
    HostCalls,
    Loader,
    Log,
    Playback,
    Plugin,
    Secrets,
    Semaphore,
    SourceMap,
    Tape
  }

  @enforce_keys [:mode, :module, :input, :caps, :serve]
  defstruct [
              owner: nil,
              globals: nil,
              state: "",
              context: "",
              metadata: [],
              tape: nil,
              traceparent: nil
            ] ++
              [must_run?: false] ++ @enforce_keys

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
  @opaque pending :: {t(), Deadline.t(), term()}

  # Calls queue apart once they have had this many slices, so endless loops do not hold up work that is merely long.
  @young_slices 10
  # How often the first caller in the queue for the node's pool looks for a free instance, a millisecond apart.
  @pool_polls 100
  @max_load_delay 30_000

  @doc "That of a call which never ran."
  @spec unused() :: usage()
  def unused, do: %{fuel: 0, memory: 0, logs: [], tape: nil}

  @spec record(t()) :: t()
  def record(%{caps: caps} = call) do
    with tape <- Tape.new(caps) do
      %{call | tape: tape, caps: %{caps | seed: tape.seed, now: caps.now || :recorded}}
    end
  end

  @spec run(t()) :: result()
  def run(call) do
    case start(call) do
      {:done, result} -> result
      {:pending, pending} -> await(pending)
    end
  end

  @spec start(t()) :: {:done, result()} | {:pending, pending()}
  def start(%__MODULE__{module: %{version: 1}} = call) do
    deadline = Deadline.new(call.caps.timeout)

    case with(
           :ok <- Plugin.check(call.module, call.caps.plugin),
           do: Native.start(request(call), call.caps.gate)
         ) do
      {:error, _cannot_run} when call.must_run? ->
        {:pending, {%{call | owner: self()}, deadline, :not_started}}

      {:error, {:overloaded, _, _}, _} when call.must_run? ->
        {:pending, {%{call | owner: self()}, deadline, :not_started}}

      {:error, error} ->
        {:done, {:error, error, unused()}}

      step when elem(step, 0) in [:ok, :error] ->
        {:done, finish(call, step)}

      step ->
        {:pending, {%{call | owner: self()}, deadline, step}}
    end
  end

  def start(%{must_run?: true} = call),
    do: {:pending, {%{call | owner: self()}, :infinity, :not_started}}

  def start(call),
    do: {:done, Tuple.insert_at(Loader.restore(call.module, call.caps), 2, unused())}

  @spec await(pending()) :: result()
  def await({%{must_run?: true} = call, _deadline, step})
      when step in [:not_started, :slow, :missing, :busy],
      do: run_when_possible(call, 100)

  def await({call, deadline, :slow}),
    do: await({call, deadline, Native.start_slow(request(call), call.caps.gate)})

  # Loading runs under the module's own caps, and its time is not the call's.
  def await({call, deadline, :missing}) do
    left = Deadline.left(deadline)

    loaded =
      if call.mode == :load,
        do: Loader.load_plugin(call.module),
        else: Loader.restore(call.module, call.caps)

    with {:ok, _exports} <- loaded do
      restart(call, Deadline.new(left))
    else
      {:error, error} -> {:error, error, unused()}
    end
  end

  def await({call, deadline, :busy}) do
    with :late <-
           Semaphore.through(call.caps.gate, deadline, fn ->
             restart(put_in(call.caps.gate, nil), deadline)
           end) do
      message =
        "no instance came free within #{call.caps.timeout} ms; see the runtime's :max_instances"

      {:error, %RuntimeError{kind: :overloaded, message: message}, unused()}
    end
  end

  def await({call, deadline, step}),
    do: drive(step, %{call: call, deadline: deadline, slices: 0, helpers: nil})

  defp run_when_possible(call, delay) do
    case Semaphore.through(call.caps.gate, :infinity, fn ->
           load_and_run(put_in(call.caps.gate, nil))
         end) do
      {:ran, result} ->
        result

      {:not_loaded, error} ->
        text = "a turn waits, because its code cannot be loaded: #{Exception.message(error)}"

        Logger.warning(fn ->
          Caxton.Log.escape("Caxton: agent #{inspect(call.metadata[:caxton_agent])}: #{text}")
        end)

        Process.sleep(delay)
        run_when_possible(call, min(2 * delay, @max_load_delay))
    end
  end

  defp load_and_run(call) do
    case start_loaded(call) do
      :pool_full -> wait_for_pool(call)
      started -> continue_started(started, call)
    end
  end

  # The pool tells nobody when an instance comes free. So callers queue, and only the first of them polls it.
  defp wait_for_pool(call) do
    case Semaphore.through(Semaphore.shared(:pool, 1), :infinity, fn ->
           poll_pool(call, @pool_polls)
         end) do
      :pool_full -> wait_for_pool(call)
      started -> continue_started(started, call)
    end
  end

  defp poll_pool(call, polls_left) do
    case start_loaded(call) do
      :pool_full when polls_left > 1 ->
        Process.sleep(1)
        poll_pool(call, polls_left - 1)

      outcome ->
        outcome
    end
  end

  defp continue_started({:started, deadline, step}, call),
    do: {:ran, drive(step, %{call: call, deadline: deadline, slices: 0, helpers: nil})}

  defp continue_started({:not_loaded, error}, _call), do: {:not_loaded, error}

  defp start_loaded(call) do
    with :ok <- Plugin.check(call.module, call.caps.plugin),
         {:ok, _exports} <- Loader.ensure(call.module, call.caps) do
      deadline = Deadline.new(call.caps.timeout)

      case with(
             :slow <- Native.start(request(call), nil),
             do: Native.start_slow(request(call), nil)
           ) do
        :missing -> start_loaded(call)
        {:error, {:overloaded, _message, _stack}, _usage} -> :pool_full
        step -> {:started, deadline, step}
      end
    else
      {:error, %RuntimeError{kind: :overloaded}} -> :pool_full
      {:error, error} -> {:not_loaded, error}
    end
  end

  defp restart(call, deadline),
    do: await({call, deadline, Native.start(request(call), call.caps.gate)})

  defp request(call) do
    {call.mode, program(call), call.input, call.state, call.context, Caps.limits(call.caps)}
  end

  defp program(%{mode: :load} = call), do: {call.module.id, call.globals}
  defp program(call), do: call.globals || call.module.id

  defp drive({:more, running}, drive), do: slow_slice(running, [], drive)

  defp drive({:wait, running, requests, milliseconds}, drive) do
    {answers, drive} = collect(requests, milliseconds, drive)
    drive = update_in(drive.call.tape, &Tape.note(&1, answers))

    if Deadline.passed?(drive.deadline) do
      time_out(running, drive)
    else
      case Native.resume(running, answers) do
        :slow -> slow_slice(running, answers, drive)
        step -> drive(step, drive)
      end
    end
  end

  defp drive(last, drive) do
    HostCalls.stop(
      drive.helpers,
      if(elem(last, 0) == :ok, do: Deadline.left(drive.deadline), else: 0)
    )

    finish(drive.call, last)
  end

  defp collect(requests, milliseconds, %{call: %{serve: %Playback{} = playback}} = drive) do
    {answers, playback} = Playback.next(playback, requests, milliseconds != nil)
    if answers == [], do: Process.sleep(patience(milliseconds, drive))
    {answers, put_in(drive.call.serve, playback)}
  end

  defp collect(requests, milliseconds, drive) do
    helpers = HostCalls.serve(drive.helpers, requests, drive.call)
    {HostCalls.await(helpers, patience(milliseconds, drive)), %{drive | helpers: helpers}}
  end

  defp patience(milliseconds, drive),
    do: min(milliseconds || :infinity, Deadline.left(drive.deadline))

  defp slow_slice(running, answers, drive) do
    gate = Semaphore.cpu(if drive.slices < @young_slices, do: :young, else: :old)
    slice = fn -> Native.resume_slow(running, answers) end

    case if(Deadline.passed?(drive.deadline),
           do: :late,
           else: Semaphore.through(gate, drive.deadline, slice)
         ) do
      :late -> time_out(running, drive)
      step -> drive(step, %{drive | slices: drive.slices + 1})
    end
  end

  defp time_out(running, drive) do
    drive(
      {:error, {:timeout, "the call took longer than #{drive.call.caps.timeout} ms", nil},
       Native.cancel(running)},
      drive
    )
  end

  defp finish(call, {:ok, value, usage}) do
    {:ok, value, usage(call, usage)}
  end

  defp finish(call, {:error, {kind, message, stack}, usage}) do
    stack =
      if kind == :js_error and call.module.format == :javascript,
        do: SourceMap.translate(stack, call.module.source),
        else: stack

    [message, stack] = Enum.map([message, stack], &redact(call, &1))
    usage = usage(call, usage)

    error = %RuntimeError{
      kind: kind,
      message: message,
      stack: stack,
      logs: Enum.map(usage.logs, &elem(&1, 1))
    }

    {:error, error, usage}
  end

  defp usage(%{tape: tape} = call, {logs, fuel, memory, clock}),
    do: %{fuel: fuel, memory: memory, logs: log(call, logs), tape: tape && %{tape | clock: clock}}

  defp redact(call, text), do: Secrets.redact(text, call.owner || self())

  defp log(_call, []), do: []

  defp log(call, logs) do
    logs = for {level, line} <- logs, do: {level, redact(call, line)}

    Log.write(logs, [
      {:caxton_module, Base.encode16(binary_part(call.module.id, 0, 6), case: :lower)}
      | call.metadata
    ])

    logs
  end
end

defmodule Caxton.Telemetry do
  @moduledoc """
  The `:telemetry` events, which are emitted when the host app has `:telemetry`. See
  [Operations](operations.md).

  ## Spans

  A span begins with a `:start` event, and ends with either `:stop` or `:exception`. All three
  have the span's metadata and a `telemetry_span_context`. Times are in native units.

    * `:start` measures `system_time`.
    * `:stop` measures `duration`. Its `error` is `nil` if all went well. A fault of a guest, a
      tool or a store's adapter is returned as an error, and so ends its span with `:stop`.
    * `:exception` measures `duration`, and has `kind`, `reason` and `stacktrace`. It ends a span
      whose work did not return. A tool or a store call that is killed because its call has ended
      has the kind `:exit` and the reason `:killed`, and its event comes from another process.

  If one of your own processes is killed in the middle of a span, nothing is left to end that
  span.

  | Span | More measurements of `:stop` | Metadata |
  |---|---|---|
  | `[:caxton, :compile]` | | `format`, `bytes`, `tenant` |
  | `[:caxton, :run]` | `fuel`, `memory`, `cpu_time` | `runtime`, `module`, `tenant` |
  | `[:caxton, :turn]` | `fuel`, `memory`, `cpu_time`, `queue_time` | `platform`, `agent`, `tenant`, `cause`, `message`, `traceparent` |
  | `[:caxton, :tool]` | | `tool`, `agent`, `tenant`, `traceparent` |
  | `[:caxton, :fetch]` | | `method`, `host`, `agent`, `tenant`, and in `:stop` the `status` |
  | `[:caxton, :store]` | | `store`, `operation`, `keys` |

  A turn's `cause` is `:message`, `:timer`, `:hook`, `:init`, `:migrate` or `:shutdown`, and its
  `message` has no content. Each run of a task is reported as a turn whose cause is `:task`.
  `cpu_time` leaves out waits and tools. A call that times out reports
  its fuel rounded down. A fetch has a span for each hop, which ends with the response's head. It
  ends with the exit `:aborted` if its guest cancels it before then.

  ## Events

  | Event | When | Metadata |
  |---|---|---|
  | `[:caxton, :dead_letter]` | A message was not delivered, as when a policy refused it | `platform`, `message`, `receiver`, `reason` |
  | `[:caxton, :dead_letter, :kept]` | A durable agent has kept a [dead letter](state.md#dead-letters) | `platform`, `agent`, `id`, `error` |
  | `[:caxton, :dead_letter, :dropped]` | It has dropped one, for the `reason` `:too_many` or `:too_old` | `platform`, `agent`, `id`, `reason` |
  | `[:caxton, :refusal]` | A gateway refused a request. `door` is `:api` or `:fipa` | `platform`, `door`, `status`, `reason`, `peer` |
  | `[:caxton, :tenant, :refusal]` | A [quota](tenants.md#quotas) or a limit of the node refused something. `limit` is the setting's name | `tenant`, `limit` |
  | `[:caxton, :agent, event]` | An agent has `:started`, `:suspended`, `:resumed`, `:reloaded`, `:canary_rolled_back`, `:moved`, `:cloned`, fallen `:asleep`, `:woken` or `:stopped` | `platform`, `agent` |
  | `[:caxton, :cluster, event]` | A node has `:joined` or `:left`, or is `:lost` or `:forgotten` | `platform`, `node`, `status` |
  | `[:caxton, :cluster, :conflict]` | This node's agent lost its name to one on `node` | `platform`, `agent`, `node`, `state` |
  | `[:caxton, :guest, :metric]` | A turn committed a metric, whose `value` is the measurement | `platform`, `agent`, `tenant`, `kind`, `name` |
  """

  alias Caxton.Telemetry.Logger, as: EventLogger

  @compile {:no_warn_undefined, :telemetry}

  @spans ~w(compile run turn tool fetch store)a
  @lifecycle ~w(started suspended resumed reloaded canary_rolled_back moved cloned asleep woken stopped)a
  @cluster ~w(joined left lost forgotten conflict)a

  # Keys in the process dictionary.
  @traceparent {__MODULE__, :traceparent}
  @span_watcher {__MODULE__, :span_watcher}

  @typedoc false
  @type span :: {atom(), started :: integer(), metadata :: map()} | nil

  @doc "Returns every event's name, for `:telemetry.attach_many/4`."
  @spec events() :: [[atom()]]
  def events do
    spans = for span <- @spans, edge <- [:start, :stop, :exception], do: [:caxton, span, edge]
    lifecycle = for event <- @lifecycle, do: [:caxton, :agent, event]
    cluster = for event <- @cluster, do: [:caxton, :cluster, event]
    others = [[:caxton, :dead_letter], [:caxton, :refusal], [:caxton, :guest, :metric]]
    kept = for event <- [:kept, :dropped], do: [:caxton, :dead_letter, event]
    spans ++ lifecycle ++ cluster ++ kept ++ [[:caxton, :tenant, :refusal] | others]
  end

  @doc """
  Logs a line for each event, with no message content and no state.

  What went wrong is a warning, agents and nodes coming and going are `:info`, and the rest is
  `:debug`. The option `level:` is the lowest level to log, and is `:info` by default.
  """
  @spec attach_logger(keyword()) :: :ok | {:error, :already_exists}
  def attach_logger(opts \\ []), do: EventLogger.attach(events(), opts)

  @doc "Undoes `attach_logger/1`."
  @spec detach_logger() :: :ok | {:error, :not_found}
  def detach_logger, do: EventLogger.detach()

  @doc "Returns this process's W3C `traceparent`. In a tool, it is that of the calling turn."
  @spec traceparent() :: String.t() | nil
  def traceparent, do: Process.get(@traceparent)

  @doc """
  Sets what this process's messages carry as `params["traceparent"]`.

  A value that is not a valid `traceparent` counts as `nil`. Called by a handler of
  `[:caxton, :turn, :start]`, this sets the parent of all that the turn sends and calls.
  """
  @spec put_traceparent(String.t() | nil) :: :ok
  def put_traceparent(traceparent) do
    if valid_traceparent?(traceparent) do
      Process.put(@traceparent, traceparent)
    else
      Process.delete(@traceparent)
    end

    :ok
  end

  defp valid_traceparent?(<<"00-", id::binary-32, ?-, parent::binary-16, ?-, flags::binary-2>>) do
    case Base.decode16(id <> parent <> flags, case: :lower) do
      {:ok, <<trace_id::128, parent_id::64, _flags>>} -> trace_id > 0 and parent_id > 0
      :error -> false
    end
  end

  defp valid_traceparent?(_other), do: false

  # Loads `:telemetry` if the host app has it. Events are emitted only once it is loaded.
  @doc false
  @spec load() :: boolean()
  def load, do: Code.ensure_loaded?(:telemetry)

  # Begins a span, or returns `nil` without `:telemetry`. It does not ask whether the span has a
  # handler, because asking costs as much as emitting to none.
  @doc false
  @spec start(atom(), (() -> map())) :: span()
  def start(name, metadata_fun) when name in @spans do
    if loaded?() do
      started = System.monotonic_time()
      metadata = Map.put(metadata_fun.(), :telemetry_span_context, make_ref())
      span = {name, started, metadata}
      tell_watcher(:span_opened, span)

      measurements = %{monotonic_time: started, system_time: started + System.time_offset()}
      :telemetry.execute([:caxton, name, :start], measurements, metadata)
      span
    end
  end

  @doc false
  @spec stop(span(), map(), term()) :: :ok
  def stop(nil, _measurements, _error), do: :ok
  def stop(span, measurements, error), do: close(span, :stop, measurements, %{error: error})

  @doc false
  @spec exception(span(), :error | :exit | :throw, term(), Exception.stacktrace()) :: :ok
  def exception(nil, _kind, _reason, _stacktrace), do: :ok

  def exception(span, kind, reason, stacktrace) do
    close(span, :exception, %{}, %{kind: kind, reason: reason, stacktrace: stacktrace})
  end

  defp close({name, started, metadata} = span, edge, measurements, outcome) do
    measurements = Map.put(measurements, :duration, System.monotonic_time() - started)
    :telemetry.execute([:caxton, name, edge], measurements, Map.merge(metadata, outcome))
    tell_watcher(:span_closed, span)
  end

  # Runs `fun`. If it raises, throws or exits, this ends the span with `:exception` and re-raises.
  @doc false
  @spec guard(span(), (() -> result)) :: result when result: term()
  def guard(nil, fun), do: fun.()

  def guard(span, fun) do
    fun.()
  catch
    kind, reason ->
      exception(span, kind, reason, __STACKTRACE__)
      :erlang.raise(kind, reason, __STACKTRACE__)
  end

  # Runs `fun` in a span, whose `error` is that of an error tuple that `fun` returns.
  @doc false
  @spec span(atom(), map(), (() -> result)) :: result when result: term()
  def span(name, metadata, fun), do: span(name, metadata, fn _result -> %{} end, fun)

  # `describe` gives more metadata for `:stop`.
  @doc false
  @spec span(atom(), map(), (result -> map()), (() -> result)) :: result when result: term()
  def span(name, metadata, describe, fun) do
    span = start(name, fn -> metadata end)
    result = guard(span, fun)
    if span, do: close(span, :stop, %{}, Map.put(describe.(result), :error, error_of(result)))
    result
  end

  defp error_of({:error, error}), do: error
  defp error_of({:error, code, _message}), do: code
  defp error_of(_result), do: nil

  # A process that is killed cannot end its own spans. After this, the calling process sends
  # `{:span_opened, pid, span}` and `{:span_closed, pid, span}` to `watcher`, which can end them.
  @doc false
  @spec report_spans_to(pid()) :: :ok
  def report_spans_to(watcher) do
    Process.put(@span_watcher, watcher)
    :ok
  end

  defp tell_watcher(tag, span) do
    if watcher = Process.get(@span_watcher) do
      send(watcher, {tag, self(), span})
    end

    :ok
  end

  @doc false
  @spec dead_letter(atom(), term(), term(), atom()) :: :ok
  def dead_letter(platform, message, receiver, reason) do
    metadata = %{message: message, receiver: receiver, reason: reason}
    count([:caxton, :dead_letter], platform, metadata)
  end

  @doc false
  @spec kept_dead_letter(:kept | :dropped, atom(), map()) :: :ok
  def kept_dead_letter(event, platform, metadata),
    do: count([:caxton, :dead_letter, event], platform, metadata)

  @doc false
  @spec lifecycle(atom(), atom(), String.t()) :: :ok
  def lifecycle(event, platform, agent) when event in @lifecycle do
    count([:caxton, :agent, event], platform, %{agent: agent})
  end

  @doc false
  @spec cluster(atom(), atom(), map()) :: :ok
  def cluster(event, platform, metadata) when event in @cluster do
    count([:caxton, :cluster, event], platform, metadata)
  end

  @doc false
  @spec refusal(atom(), :api | :fipa, map()) :: :ok
  def refusal(platform, gateway, metadata) do
    count([:caxton, :refusal], platform, Map.put(metadata, :door, gateway))
  end

  @doc false
  @spec limit_reached(String.t() | nil, atom()) :: :ok
  def limit_reached(tenant, limit) do
    emit([:caxton, :tenant, :refusal], %{count: 1}, %{tenant: tenant, limit: limit})
  end

  @doc false
  @spec metric(number(), map()) :: :ok
  def metric(value, metadata), do: emit([:caxton, :guest, :metric], %{value: value}, metadata)

  defp count(event, platform, metadata) do
    emit(event, %{count: 1}, Map.put(metadata, :platform, platform))
  end

  defp emit(event, measurements, metadata) do
    if loaded?(), do: :telemetry.execute(event, measurements, metadata), else: :ok
  end

  defp loaded?, do: function_exported?(:telemetry, :execute, 3)
end

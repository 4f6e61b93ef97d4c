defmodule Caxton.Telemetry do
  @moduledoc """
  The `:telemetry` events, which are emitted when the host app has `:telemetry`. See [Operations](operations.md).

  ## Spans

  Each has a `:start` event with `system_time`, and a `:stop` event with `duration`, in native units. Both have
  `telemetry_span_context`, and the `:stop` has `error`, which is `nil` if all went well.

  | Span | More measurements | Metadata |
  |---|---|---|
  | `[:caxton, :compile]` | | `format`, `bytes` |
  | `[:caxton, :run]` | `fuel`, `memory` | `runtime`, `module` |
  | `[:caxton, :turn]` | `fuel`, `memory`, `queue_time` | `platform`, `agent`, `tenant`, `cause`, `message`, `traceparent` |
  | `[:caxton, :tool]` | | `tool`, `agent`, `tenant`, `traceparent` |
  | `[:caxton, :store]` | | `store`, `operation`, `keys` |

  A turn's `cause` is `:message`, `:timer`, `:hook`, `:init`, `:migrate` or `:shutdown`, and its `message` has no content.
  A call that times out reports its fuel roughly, and 0 for its memory.

  ## Events

  | Event | When | Metadata |
  |---|---|---|
  | `[:caxton, :dead_letter]` | A message was not delivered, as when a policy refused it | `platform`, `message`, `receiver`, `reason` |
  | `[:caxton, :refusal]` | A request was refused at the `door` `:api` or `:fipa` | `platform`, `door`, `status`, `reason`, `peer` |
  | `[:caxton, :agent, event]` | It has `:started`, `:suspended`, `:resumed`, `:reloaded`, `:canary_rolled_back`, `:moved`, `:cloned` or `:stopped` | `platform`, `agent` |
  | `[:caxton, :cluster, event]` | A node has `:joined` or `:left`, or is `:lost` or `:forgotten` | `platform`, `node`, `status` |
  | `[:caxton, :cluster, :conflict]` | This node's agent lost its name to one on `node` | `platform`, `agent`, `node`, `state` |
  | `[:caxton, :guest, :metric]` | A turn committed a metric, whose `value` is the measurement | `platform`, `agent`, `tenant`, `kind`, `name` |
  """

  @spans ~w(compile run turn tool store)a
  @lifecycle ~w(started suspended resumed reloaded canary_rolled_back moved cloned stopped)a
  @cluster ~w(joined left lost forgotten conflict)a
  @trace {__MODULE__, :traceparent}

  @typedoc false
  @type span :: {atom(), started :: integer(), metadata :: map()} | nil

  @doc "Every event's name, for `:telemetry.attach_many/4`."
  @spec events() :: [[atom()]]
  def events do
    for(span <- @spans, edge <- [:start, :stop], do: [:caxton, span, edge]) ++
      for(event <- @lifecycle, do: [:caxton, :agent, event]) ++
      for(event <- @cluster, do: [:caxton, :cluster, event]) ++
      [[:caxton, :dead_letter], [:caxton, :refusal], [:caxton, :guest, :metric]]
  end

  @doc """
  Logs a line for each event: a warning for what went wrong, `:info` for agents and nodes coming and going, and
  `:debug` for the rest. No content or state is logged. `level:` is the lowest to log, `:info` by default.
  """
  @spec attach_logger(keyword()) :: :ok | {:error, :already_exists}
  defdelegate attach_logger(opts \\ []), to: Caxton.Telemetry.Logger, as: :attach

  @doc "Undoes `attach_logger/1`."
  @spec detach_logger() :: :ok | {:error, :not_found}
  defdelegate detach_logger, to: Caxton.Telemetry.Logger, as: :detach

  @doc "The W3C `traceparent` of this process: in a tool, that of the turn which called it."
  @spec traceparent() :: String.t() | nil
  def traceparent, do: Process.get(@trace)

  @doc """
  Sets what this process's messages carry as `params["traceparent"]`. What is not a valid one counts as `nil`.

  Called by a handler of `[:caxton, :turn, :start]`, it sets the parent of all that the turn sends and calls.
  """
  @spec put_traceparent(String.t() | nil) :: :ok
  def put_traceparent(
        <<"00-", trace::binary-32, ?-, parent::binary-16, ?-, flags::binary-2>> = text
      ) do
    if match?(
         {:ok, <<trace::128, parent::64, _flags>>} when trace > 0 and parent > 0,
         Base.decode16(trace <> parent <> flags, case: :lower)
       ),
       do: Process.put(@trace, text),
       else: Process.delete(@trace)

    :ok
  end

  def put_traceparent(_none) do
    Process.delete(@trace)
    :ok
  end

  @doc false
  @spec load() :: boolean()
  def load, do: Enum.all?([:telemetry, :telemetry_handler_table], &Code.ensure_loaded?/1)

  @doc false
  @spec start(atom(), (() -> map())) :: span()
  def start(span, metadata) when span in @spans do
    if on?() and heard?(span) do
      {started, metadata} =
        {System.monotonic_time(), Map.put(metadata.(), :telemetry_span_context, make_ref())}

      measurements = %{monotonic_time: started, system_time: started + System.time_offset()}
      execute([:caxton, span, :start], measurements, metadata)
      {span, started, metadata}
    end
  end

  @doc false
  @spec stop(span(), map(), term()) :: :ok
  def stop(nil, _measurements, _error), do: :ok

  def stop({span, started, metadata}, measurements, error) do
    execute(
      [:caxton, span, :stop],
      Map.put(measurements, :duration, System.monotonic_time() - started),
      Map.put(metadata, :error, error)
    )
  end

  @doc false
  @spec span(atom(), map(), (() -> result)) :: result when result: term()
  def span(name, metadata, fun) do
    span = start(name, fn -> metadata end)
    result = fun.()
    stop(span, %{}, if(is_tuple(result) and elem(result, 0) == :error, do: elem(result, 1)))
    result
  end

  @doc false
  @spec dead_letter(atom(), term(), term(), atom()) :: :ok
  def dead_letter(platform, message, receiver, reason),
    do:
      count([:caxton, :dead_letter], platform, %{
        message: message,
        receiver: receiver,
        reason: reason
      })

  @doc false
  @spec lifecycle(atom(), atom(), String.t()) :: :ok
  def lifecycle(event, platform, agent) when event in @lifecycle,
    do: count([:caxton, :agent, event], platform, %{agent: agent})

  @doc false
  @spec cluster(atom(), atom(), map()) :: :ok
  def cluster(event, platform, metadata) when event in @cluster,
    do: count([:caxton, :cluster, event], platform, metadata)

  @doc false
  @spec refusal(atom(), :api | :fipa, map()) :: :ok
  def refusal(platform, door, metadata),
    do: count([:caxton, :refusal], platform, Map.put(metadata, :door, door))

  @doc false
  @spec metric(number(), map()) :: :ok
  def metric(value, metadata),
    do: if(on?(), do: execute([:caxton, :guest, :metric], %{value: value}, metadata), else: :ok)

  defp count(event, platform, metadata),
    do:
      if(on?(), do: execute(event, %{count: 1}, Map.put(metadata, :platform, platform)), else: :ok)

  @compile {:no_warn_undefined, [:telemetry, :telemetry_handler_table]}

  defp on?, do: function_exported?(:telemetry, :execute, 3)

  # A span that nobody hears would cost 7% of a call. `:telemetry.list_handlers/1` costs more than that, so this asks
  # the library's own table, if it is as in 1.0 to 1.4.
  defp heard?(span) do
    not function_exported?(:telemetry_handler_table, :list_for_event, 1) or
      :telemetry_handler_table.list_for_event([:caxton, span, :stop]) != [] or
      :telemetry_handler_table.list_for_event([:caxton, span, :start]) != []
  end

  defp execute(event, measurements, metadata),
    do: :telemetry.execute(event, measurements, metadata)
end

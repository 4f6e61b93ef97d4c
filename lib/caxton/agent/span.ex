defmodule Caxton.Agent.Span do
  @moduledoc false
  # The telemetry span of one turn, and the trace that the turn belongs to.

  import Caxton.Platform.Registry.Entry

  alias Caxton.Telemetry
  alias Caxton.Agent.{Job, Spec}
  alias Caxton.Platform.Delivery.{Envelope, Outgoing}
  alias Caxton.Sandbox.Call

  defstruct [:telemetry, :queue_time, :traceparent]

  @typedoc "`telemetry` is nil when nobody listens. `queue_time` is in native units."
  @type t :: %__MODULE__{
          telemetry: Telemetry.span(),
          queue_time: integer(),
          traceparent: String.t() | nil
        }

  @unix_epoch_in_days 719_528

  @spec start(Spec.t(), Job.t()) :: t()
  def start(%Spec{entry: entry(name: name, tenant: tenant)} = spec, job) do
    message = message(job)
    Telemetry.put_traceparent(message && message.params["traceparent"])

    telemetry =
      Telemetry.start(:turn, fn ->
        %{
          platform: spec.platform,
          agent: name,
          tenant: tenant,
          cause: Job.cause(job),
          message: message,
          traceparent: Telemetry.traceparent()
        }
      end)

    %__MODULE__{
      telemetry: telemetry,
      queue_time: if(telemetry && message, do: time_since(message.timestamp), else: 0),
      # A handler of the start event may have set another.
      traceparent: Telemetry.traceparent()
    }
  end

  @doc "Puts the turn's trace on its messages, in place of any that the guest put there."
  @spec add_trace([Outgoing.t()], t()) :: [Outgoing.t()]
  def add_trace(sends, %__MODULE__{traceparent: nil}), do: sends

  def add_trace(sends, %__MODULE__{traceparent: traceparent}) do
    Enum.map(sends, fn outgoing -> put_in(outgoing.message.params["traceparent"], traceparent) end)
  end

  @spec stop(t(), Call.usage(), Exception.t() | nil) :: :ok
  def stop(%__MODULE__{telemetry: nil}, _usage, _error), do: :ok

  def stop(span, usage, error) do
    measurements = Map.put(Call.measurements(usage), :queue_time, span.queue_time)
    Telemetry.stop(span.telemetry, measurements, error)
  end

  @doc "Ends the span of a turn that was given up because its agent's process exits."
  @spec abort(t(), term()) :: :ok
  def abort(span, reason), do: Telemetry.exception(span.telemetry, :exit, reason, [])

  defp message({:mail, %Envelope{head: head}}), do: head
  defp message(_job), do: nil

  # A timestamp is always in UTC, and this takes a tenth of the time of `DateTime.diff/3`.
  defp time_since(%DateTime{microsecond: {microsecond, _precision}} = time) do
    days = :calendar.date_to_gregorian_days(time.year, time.month, time.day) - @unix_epoch_in_days
    seconds = ((days * 24 + time.hour) * 60 + time.minute) * 60 + time.second
    elapsed = :os.system_time(:microsecond) - (seconds * 1_000_000 + microsecond)
    System.convert_time_unit(max(elapsed, 0), :microsecond, :native)
  end
end

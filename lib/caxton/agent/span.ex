defmodule Caxton.Agent.Span do
  @moduledoc false
  # What is observed of one turn: its events, its trace, its totals and its history.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Message, Telemetry}
  alias Caxton.Agent.{Spec, Turn}
  alias Caxton.Platform.{Config, Recorder}
  alias Caxton.Platform.Delivery.Mailbox
  alias Caxton.Sandbox.Call

  @type t :: {Telemetry.span(), queue_time :: integer(), traceparent :: String.t() | nil}

  @unix_epoch 719_528

  @spec start(Spec.t(), Turn.job()) :: t()
  def start(%{entry: entry(name: name, tenant: tenant)} = spec, job) do
    head = with {:mail, {head, _wire, _asked?}} <- job, do: head, else: (_ -> nil)
    Telemetry.put_traceparent(head && head.params["traceparent"])

    span =
      Telemetry.start(:turn, fn ->
        metadata = %{
          platform: spec.platform,
          agent: name,
          tenant: tenant,
          cause: cause(job),
          message: head
        }

        Map.put(metadata, :traceparent, Telemetry.traceparent())
      end)

    # Read again, since a handler may have set it.
    {span, if(span && head, do: since(head.timestamp), else: 0), Telemetry.traceparent()}
  end

  @spec traceparent(t()) :: String.t() | nil
  def traceparent({_span, _queue_time, traceparent}), do: traceparent

  @doc "Whatever the guest put there itself."
  @spec carry([Turn.send()], t()) :: [Turn.send()]
  def carry(sends, {_span, _queue_time, nil}), do: sends

  def carry(sends, {_span, _queue_time, traceparent}) do
    for {to, %Message{} = message, role} <- sends,
        do: {to, put_in(message.params["traceparent"], traceparent), role}
  end

  @spec stop(t(), Spec.t(), Call.usage(), Exception.t() | nil) :: term()
  def stop({span, queue_time, _traceparent}, %{entry: entry} = spec, usage, error) do
    Mailbox.count(entry(entry, :mailbox), usage.fuel, error != nil)

    if span,
      do:
        Telemetry.stop(
          span,
          %{fuel: usage.fuel, memory: usage.memory, queue_time: queue_time},
          error
        )

    lines =
      if error,
        do: usage.logs ++ [{:error, "the turn failed: #{Exception.message(error)}"}],
        else: usage.logs

    if lines != [], do: Recorder.logs(Config.get(spec.platform), entry, lines)
  end

  defp cause({:mail, _envelope}), do: :message
  defp cause({:event, event}), do: event
  defp cause(job), do: elem(job, 0)

  # A timestamp is in UTC, and this takes a tenth of the time of `DateTime.diff/3`.
  defp since(%{
         year: year,
         month: month,
         day: day,
         hour: hour,
         minute: minute,
         second: second,
         microsecond: {microsecond, _}
       }) do
    seconds =
      (((:calendar.date_to_gregorian_days(year, month, day) - @unix_epoch) * 24 + hour) * 60 +
         minute) * 60 + second

    :erlang.convert_time_unit(
      max(:os.system_time(:microsecond) - seconds * 1_000_000 - microsecond, 0),
      :microsecond,
      :native
    )
  end
end

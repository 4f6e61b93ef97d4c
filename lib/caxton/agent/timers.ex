defmodule Caxton.Agent.Timers do
  @moduledoc false
  # Reads a guest's argument to `setTimer`, and says when a timer rings. Times are Unix milliseconds.

  alias Caxton.{Native, Options}
  alias Caxton.Message.Fields

  @longest 10 * 366 * 86_400_000

  @typedoc "A timer rings once, at an interval, or by `[cron, time_zone]`."
  @type repeat :: nil | pos_integer() | [String.t()]
  @type t :: {due :: integer(), repeat()}

  @spec parse(term(), integer()) :: {:ok, t()} | {:error, String.t()}
  def parse(%{"cron" => cron} = times, now) when cron != nil do
    zone = times["timeZone"] || "UTC"

    if only?(times, ~w(cron timeZone)) and Fields.label?(cron) and Fields.label?(zone) do
      with {:ok, due} <- Native.next_cron(cron, zone, now), do: {:ok, {due, [cron, zone]}}
    else
      invalid(times)
    end
  end

  def parse(%{"at" => at} = times, now) when at != nil do
    due = moment(at)

    if only?(times, ~w(at every)) and due != nil and due <= now + @longest and interval?(times) do
      {:ok, {max(due, now), interval(times)}}
    else
      invalid(times)
    end
  end

  def parse(times, now) when is_map(times) and not is_struct(times) do
    delay = times["after"] || times["every"]

    if only?(times, ~w(after every)) and duration?(delay, 0) and interval?(times) do
      {:ok, {now + ceil(delay), interval(times)}}
    else
      invalid(times)
    end
  end

  def parse(other, _now), do: invalid(other)

  @doc "Returns a timer after its ring, or nil. One that has fallen behind skips what it missed."
  @spec after_ring(t(), integer()) :: t() | nil
  def after_ring({_due, nil}, _now), do: nil

  def after_ring({due, [cron, zone]}, now) do
    case Native.next_cron(cron, zone, max(due, now)) do
      {:ok, next} -> {next, [cron, zone]}
      {:error, _rings_no_more} -> nil
    end
  end

  def after_ring({due, every}, now),
    do: {due + every * (div(max(now - due, 0), every) + 1), every}

  defp moment(milliseconds) when is_number(milliseconds), do: ceil(milliseconds)

  defp moment(text) when is_binary(text) do
    case Fields.moment(text) do
      {:ok, moment} -> DateTime.to_unix(moment, :millisecond)
      :error -> nil
    end
  end

  defp moment(_other), do: nil

  defp only?(times, keys), do: Map.keys(times) -- keys == []
  defp interval?(times), do: times["every"] == nil or duration?(times["every"], 1)
  defp interval(times), do: times["every"] && ceil(times["every"])

  defp duration?(value, shortest),
    do: is_number(value) and value >= shortest and value <= @longest

  defp invalid(times) do
    {:error,
     "expected {after} or {every} in milliseconds, up to ten years, or else {at} or " <>
       "{cron, timeZone}, got: #{Options.show(times)}"}
  end
end

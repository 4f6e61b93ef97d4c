defmodule Caxton.Store.CrashLog do
  @moduledoc false
  # Logs the crashes of one store's adapter. In an outage every call crashes, so there is at most
  # one line in ten seconds, and that line counts the crashes which were left out before it.

  require Logger

  alias Caxton.{Deadline, Log}

  @opaque t :: :atomics.atomics_ref()

  @quiet_time 10_000

  # The slots of the atomics.
  @quiet_until 1
  @left_out 2

  @spec new() :: t()
  def new do
    log = :atomics.new(2, [])
    :atomics.put(log, @quiet_until, Deadline.new(0))
    log
  end

  @doc "Logs `text` and a stack, without the arguments in the stack."
  @spec write(t(), String.t(), Exception.stacktrace()) :: :ok
  def write(log, text, stacktrace) do
    if claim_line(log) do
      left_out = :atomics.exchange(log, @left_out, 0)
      stack = stacktrace |> Enum.map(&without_arguments/1) |> Exception.format_stacktrace()
      Logger.error(Log.escape("Caxton: #{text}#{count_text(left_out)}\n#{String.trim(stack)}"))
    else
      :atomics.add(log, @left_out, 1)
    end
  end

  # Of the callers that find the quiet time over, only one succeeds in starting the next.
  defp claim_line(log) do
    quiet_until = :atomics.get(log, @quiet_until)

    Deadline.passed?(quiet_until) and
      :atomics.compare_exchange(log, @quiet_until, quiet_until, Deadline.new(@quiet_time)) == :ok
  end

  defp count_text(0), do: ""
  defp count_text(count), do: " (#{count} earlier crashes were not logged)"

  defp without_arguments({module, function, args, location}) when is_list(args) do
    {module, function, length(args), location}
  end

  defp without_arguments({fun, args, location}) when is_list(args) do
    {fun, length(args), location}
  end

  defp without_arguments(entry), do: entry
end

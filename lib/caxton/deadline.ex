defmodule Caxton.Deadline do
  @moduledoc false
  # A point in monotonic time, in microseconds. `:infinity` compares as later than all others.

  @type t :: integer() | :infinity

  # The longest timeout that `receive` takes.
  @longest_wait 0xFFFFFFFF

  @spec new(timeout()) :: t()
  def new(:infinity), do: :infinity
  def new(milliseconds), do: :erlang.monotonic_time(:microsecond) + milliseconds * 1000

  @doc "Returns the milliseconds left, rounded up, as a timeout for `receive`."
  @spec left(t()) :: timeout()
  def left(:infinity), do: :infinity

  def left(deadline) do
    microseconds = deadline - :erlang.monotonic_time(:microsecond)
    milliseconds = div(microseconds + 999, 1000)
    milliseconds |> max(0) |> min(@longest_wait)
  end

  @spec passed?(t()) :: boolean()
  def passed?(deadline), do: left(deadline) == 0
end

defmodule Caxton.Deadline do
  @moduledoc false

  @type t :: integer() | :infinity

  @spec new(timeout()) :: t()
  def new(:infinity), do: :infinity
  def new(milliseconds), do: :erlang.monotonic_time(:microsecond) + milliseconds * 1000

  @doc "The milliseconds left, rounded up, for `receive`."
  @spec left(t()) :: timeout()
  def left(:infinity), do: :infinity

  def left(deadline),
    do:
      (deadline - :erlang.monotonic_time(:microsecond) + 999)
      |> div(1000)
      |> max(0)
      |> min(0xFFFFFFFF)

  @spec passed?(t()) :: boolean()
  def passed?(deadline), do: left(deadline) == 0
end

defmodule Caxton.Agent.Throttle do
  @moduledoc false
  # When an agent with a fuel rate or replicas may begin its next turn. Times are monotonic milliseconds.
  #
  # Every turn has its own instance anyway, so a replica is only the right to run one more at a time, with its own
  # share of fuel. `credit` is the fuel that has been earned and not spent, up to a second's worth.

  defstruct [:rate, :scaling, :at, size: 1, peak: 0, credit: 0, running: %{}, wake: nil]

  @type t :: %__MODULE__{
          rate: pos_integer() | nil,
          scaling: %{min: non_neg_integer(), max: pos_integer(), target: 1..100} | nil,
          at: integer() | nil,
          size: non_neg_integer(),
          peak: non_neg_integer(),
          credit: number(),
          running: %{pid() => Caxton.Agent.State.task()},
          wake: integer() | nil
        }

  @spec new(pos_integer() | nil, map() | nil) :: t() | nil
  def new(nil, nil), do: nil
  def new(rate, nil), do: %__MODULE__{rate: rate}

  def new(rate, scaling) do
    if scaling.min > scaling.max or scaling.target > 100,
      do:
        raise(
          ArgumentError,
          "the option :replicas needs a :min of at most its :max, and a :target of at most 100"
        )

    %__MODULE__{rate: rate, scaling: scaling, size: scaling.min}
  end

  @doc "For a job that is waiting. With `:full`, ask again when a turn ends."
  @spec admit(t(), integer()) :: {:go | :full | {:wait, pos_integer()}, t()}
  def admit(pace, now) do
    pace = earn(pace, now)
    # In debt, every replica is used up.
    pace = grow(pace, if(pace.credit < 0, do: pace.size, else: map_size(pace.running)))

    cond do
      pace.credit < 0 -> {{:wait, ceil(-pace.credit * 1000 / income(pace))}, pace}
      map_size(pace.running) >= pace.size -> {:full, pace}
      true -> {:go, pace}
    end
  end

  @spec charge(t() | nil, Caxton.Sandbox.Call.result()) :: t() | nil
  def charge(%{rate: rate, at: at} = pace, {_status, _value, usage})
      when rate != nil and at != nil,
      do: %{pace | credit: pace.credit - usage.fuel}

  def charge(pace, _result), do: pace

  @doc "Keeps as many replicas as the busiest moment since the last review needed."
  @spec review(t()) :: t()
  def review(%{scaling: scaling} = pace) do
    needed = ceil(max(pace.peak, map_size(pace.running)) * 100 / scaling.target)
    %{pace | size: needed |> min(pace.size) |> max(scaling.min), peak: 0}
  end

  @spec grown?(t()) :: boolean()
  def grown?(pace), do: pace.scaling != nil and pace.size > pace.scaling.min

  defp earn(%{rate: nil} = pace, now), do: %{pace | at: now}
  defp earn(%{at: nil} = pace, now), do: %{pace | at: now, credit: income(pace)}

  defp earn(pace, now),
    do: %{
      pace
      | at: now,
        credit: min(pace.credit + (now - pace.at) * income(pace) / 1000, income(pace))
    }

  defp income(pace), do: pace.rate * max(pace.size, 1)

  defp grow(%{scaling: nil} = pace, _used), do: pace

  defp grow(%{scaling: scaling, size: size} = pace, used) do
    size = if used * 100 >= size * scaling.target, do: min(size + 1, scaling.max), else: size
    %{pace | size: size, peak: max(pace.peak, used + 1)}
  end
end

defmodule Caxton.Agent.Throttle do
  @moduledoc false
  # Decides when an agent with a fuel rate or with replicas may begin its next turn. It is pure.
  #
  # Every turn has its own instance anyway. So a replica is only the right to run one more turn at a
  # time, with one more share of fuel.

  alias Caxton.Agent.Spec

  defstruct [:fuel_rate, :replicas, :updated_at, size: 1, peak: 0, credit: 0]

  @typedoc """
  `size` is the number of replicas, and `peak` the most that were wanted since the last review.
  `credit` is the fuel that was earned and not spent, up to a second's worth. `updated_at` is in
  monotonic milliseconds.
  """
  @type t :: %__MODULE__{
          fuel_rate: pos_integer() | nil,
          replicas: Spec.replicas() | nil,
          updated_at: integer() | nil,
          size: non_neg_integer(),
          peak: non_neg_integer(),
          credit: number()
        }

  @doc "Returns nil for an agent that needs no throttle."
  @spec new(pos_integer() | nil, Spec.replicas() | nil) :: t() | nil
  def new(nil, nil), do: nil
  def new(fuel_rate, nil), do: %__MODULE__{fuel_rate: fuel_rate}

  def new(fuel_rate, replicas) do
    %__MODULE__{fuel_rate: fuel_rate, replicas: replicas, size: replicas.min}
  end

  @doc """
  Says whether a waiting job may begin while `running` replicas are busy.

  After `:full`, ask again when a turn ends. After `{:wait, milliseconds}`, ask again then.
  """
  @spec admit(t(), non_neg_integer(), integer()) :: {:go | :full | {:wait, pos_integer()}, t()}
  def admit(throttle, running, now) do
    throttle = earn(throttle, now)
    # An agent that is in debt has used up every replica.
    throttle = grow(throttle, if(throttle.credit < 0, do: throttle.size, else: running))

    cond do
      throttle.credit < 0 -> {{:wait, ceil(-throttle.credit * 1000 / income(throttle))}, throttle}
      running >= throttle.size -> {:full, throttle}
      true -> {:go, throttle}
    end
  end

  @doc "Pays for the fuel of a turn that has ended, whether or not it failed."
  @spec charge(t() | nil, non_neg_integer()) :: t() | nil
  def charge(%__MODULE__{fuel_rate: rate} = throttle, fuel) when rate != nil do
    %{throttle | credit: throttle.credit - fuel}
  end

  def charge(throttle, _fuel), do: throttle

  @doc "Keeps only as many replicas as the busiest moment since the last review needed."
  @spec review(t(), non_neg_integer()) :: t()
  def review(%__MODULE__{replicas: replicas} = throttle, running) do
    needed = ceil(max(throttle.peak, running) * 100 / replicas.target)
    %{throttle | size: needed |> min(throttle.size) |> max(replicas.min), peak: 0}
  end

  @doc "Whether it has more than its fewest replicas, and so needs reviews."
  @spec grown?(t()) :: boolean()
  def grown?(throttle), do: throttle.replicas != nil and throttle.size > throttle.replicas.min

  defp earn(%__MODULE__{fuel_rate: nil} = throttle, _now), do: throttle

  defp earn(%__MODULE__{updated_at: nil} = throttle, now) do
    %{throttle | updated_at: now, credit: income(throttle)}
  end

  defp earn(throttle, now) do
    earned = (now - throttle.updated_at) * income(throttle) / 1000
    %{throttle | updated_at: now, credit: min(throttle.credit + earned, income(throttle))}
  end

  defp income(throttle), do: throttle.fuel_rate * max(throttle.size, 1)

  defp grow(%__MODULE__{replicas: nil} = throttle, _in_use), do: throttle

  defp grow(%__MODULE__{replicas: replicas, size: size} = throttle, in_use) do
    size = if in_use * 100 >= size * replicas.target, do: min(size + 1, replicas.max), else: size
    %{throttle | size: size, peak: max(throttle.peak, in_use + 1)}
  end
end

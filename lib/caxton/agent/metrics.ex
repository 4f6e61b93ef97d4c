defmodule Caxton.Agent.Metrics do
  @moduledoc false
  # A guest's own counters, gauges and histograms, as data.

  alias Caxton.Options

  @type kind :: :counter | :gauge | :histogram
  @type value ::
          number()
          | {sum :: number(), counts :: %{(bound :: number() | :infinity) => pos_integer()}}
  @type t :: %{optional(String.t()) => {kind(), value()}}

  @max_metrics 32
  @kinds %{"counter" => :counter, "gauge" => :gauge, "histogram" => :histogram}
  @bounds [0.001, 0.01, 0.1, 0.5, 1, 5, 10, 50, 100, 500, 1_000, 10_000, 100_000, 1_000_000]
  # No sum of these overflows a float.
  @largest 1.0e100

  @spec bounds() :: [number()]
  def bounds, do: @bounds

  @spec record(t(), term(), term(), term()) :: {:ok, t(), kind()} | {:error, String.t()}
  def record(metrics, kind, name, value) do
    {kind, old} = {@kinds[kind], metrics[name]}

    cond do
      kind == nil ->
        {:error, "a metric is a counter, a gauge or a histogram"}

      old == nil and not (is_binary(name) and name =~ ~r/\A[a-zA-Z_][\w.]{0,63}\z/) ->
        {:error, "expected a name of letters, digits, _ and ., got: #{Options.show(name)}"}

      not is_number(value) or abs(value) > @largest ->
        {:error, "expected a number no larger than 1e100, got: #{Options.show(value)}"}

      kind == :counter and value < 0 ->
        {:error, "a counter cannot go down"}

      old == nil and map_size(metrics) == @max_metrics ->
        {:error, "an agent may have #{@max_metrics} metrics, and no more"}

      old != nil and elem(old, 0) != kind ->
        {:error, "#{name} is a #{elem(old, 0)}"}

      true ->
        {:ok, Map.put(metrics, name, {kind, add(kind, old && elem(old, 1), value)}), kind}
    end
  end

  defp add(:counter, old, value), do: (old || 0) + value
  defp add(:gauge, _old, value), do: value
  defp add(:histogram, nil, value), do: add(:histogram, {0, %{}}, value)

  defp add(:histogram, {sum, counts}, value),
    do:
      {sum + value,
       Map.update(counts, Enum.find(@bounds, :infinity, &(value <= &1)), 1, &(&1 + 1))}
end

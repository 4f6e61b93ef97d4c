defmodule Caxton.Agent.Metrics do
  @moduledoc false
  # A guest's own counters, gauges and histograms, as data.

  alias Caxton.Options

  @type kind :: :counter | :gauge | :histogram
  @type histogram ::
          {sum :: number(), counts :: %{(bound :: number() | :infinity) => pos_integer()}}
  @type value :: number() | histogram()
  @type t :: %{optional(String.t()) => {kind(), value()}}

  @max_metrics 32
  @bounds [0.001, 0.01, 0.1, 0.5, 1, 5, 10, 50, 100, 500, 1_000, 10_000, 100_000, 1_000_000]
  # No sum of values this small overflows a float.
  @largest 1.0e100

  @doc "Returns the upper bounds of a histogram's buckets."
  @spec bounds() :: [number()]
  def bounds, do: @bounds

  @doc "Adds a measurement, whose kind, name and value are as the guest gave them."
  @spec record(t(), term(), term(), term()) :: {:ok, t(), kind()} | {:error, String.t()}
  def record(metrics, kind, name, value) do
    with {:ok, kind} <- parse_kind(kind),
         {:ok, current} <- current_value(metrics, kind, name),
         :ok <- check_value(kind, value) do
      {:ok, Map.put(metrics, name, {kind, add(kind, current, value)}), kind}
    end
  end

  defp parse_kind("counter"), do: {:ok, :counter}
  defp parse_kind("gauge"), do: {:ok, :gauge}
  defp parse_kind("histogram"), do: {:ok, :histogram}
  defp parse_kind(_other), do: {:error, "a metric is a counter, a gauge or a histogram"}

  defp current_value(metrics, kind, name) do
    case metrics do
      %{^name => {^kind, value}} -> {:ok, value}
      %{^name => {other_kind, _value}} -> {:error, "#{name} is a #{other_kind}"}
      %{} -> initial_value(metrics, kind, name)
    end
  end

  defp initial_value(metrics, kind, name) do
    cond do
      not (is_binary(name) and name =~ ~r/\A[a-zA-Z_][\w.]{0,63}\z/) ->
        {:error, "expected a name of letters, digits, _ and ., got: #{Options.show(name)}"}

      map_size(metrics) == @max_metrics ->
        {:error, "an agent may have #{@max_metrics} metrics, and no more"}

      kind == :histogram ->
        {:ok, {0, %{}}}

      true ->
        {:ok, 0}
    end
  end

  defp check_value(_kind, value) when not is_number(value) or abs(value) > @largest do
    {:error, "expected a number no larger than 1e100, got: #{Options.show(value)}"}
  end

  defp check_value(:counter, value) when value < 0, do: {:error, "a counter cannot go down"}
  defp check_value(_kind, _value), do: :ok

  defp add(:counter, total, value), do: total + value
  defp add(:gauge, _last, value), do: value

  defp add(:histogram, {sum, counts}, value) do
    bound = Enum.find(@bounds, :infinity, &(value <= &1))
    {sum + value, Map.update(counts, bound, 1, &(&1 + 1))}
  end
end

defmodule Caxton.Web.Prometheus do
  @moduledoc false
  # Writes metrics in Prometheus's text format.

  alias Caxton.Agent.Metrics

  @type labels :: keyword(String.t())
  @type sample :: {name :: String.t(), Metrics.kind(), labels(), Metrics.value()}
  @type series :: {name :: String.t(), labels(), number()}

  @spec format([sample()]) :: iodata()
  def format(samples) do
    families = Enum.group_by(samples, fn {name, kind, _labels, _value} -> {name, kind} end)

    for {{name, kind}, family} <- Enum.sort(families) do
      ["# TYPE #{name} #{kind}\n" | Enum.map(flatten(family), &format_series/1)]
    end
  end

  @doc "Returns the samples' series. A histogram has one for each bucket, a sum and a count."
  @spec flatten([sample()]) :: [series()]
  def flatten(samples), do: Enum.flat_map(samples, &series/1)

  defp series({name, :histogram, labels, {sum, counts}}) do
    {buckets, count} =
      Enum.map_reduce(Metrics.bounds() ++ [:infinity], 0, fn bound, below ->
        total = below + Map.get(counts, bound, 0)
        bucket = {name <> "_bucket", labels ++ [le: format_bound(bound)], total}
        {bucket, total}
      end)

    buckets ++ [{name <> "_sum", labels, sum}, {name <> "_count", labels, count}]
  end

  defp series({name, _kind, labels, value}), do: [{name, labels, value}]

  defp format_bound(:infinity), do: "+Inf"
  defp format_bound(bound), do: to_string(bound)

  defp format_series({name, labels, value}), do: [name, format_labels(labels), " #{value}\n"]

  defp format_labels([]), do: []
  defp format_labels(labels), do: ["{", Enum.map_intersperse(labels, ",", &format_label/1), "}"]

  defp format_label({name, value}) do
    escaped = String.replace(value, ["\\", "\"", "\n"], &escape/1)
    ~s(#{name}="#{escaped}")
  end

  defp escape("\n"), do: "\\n"
  defp escape(char), do: "\\" <> char
end

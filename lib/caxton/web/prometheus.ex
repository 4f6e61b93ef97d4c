defmodule Caxton.Web.Prometheus do
  @moduledoc false
  # Prometheus's text format.

  alias Caxton.Agent.Metrics

  @type sample ::
          {name :: String.t(), Metrics.kind(), labels :: keyword(String.t()), Metrics.value()}

  @spec format([sample()]) :: iodata()
  def format(samples) do
    for {{name, kind}, family} <- Enum.sort(Enum.group_by(samples, &{elem(&1, 0), elem(&1, 1)})) do
      [
        "# TYPE #{name} #{kind}\n"
        | for({name, labels, value} <- flatten(family), do: [name, labels(labels), " #{value}\n"])
      ]
    end
  end

  @doc "With each histogram as its series."
  @spec flatten([sample()]) :: [{String.t(), keyword(String.t()), number()}]
  def flatten(samples) do
    Enum.flat_map(samples, fn
      {name, :histogram, labels, {sum, counts}} ->
        {buckets, count} =
          Enum.map_reduce(Metrics.bounds() ++ [:infinity], 0, fn bound, below ->
            below = below + Map.get(counts, bound, 0)

            {{name <> "_bucket",
              labels ++ [le: if(bound == :infinity, do: "+Inf", else: "#{bound}")], below}, below}
          end)

        buckets ++ [{name <> "_sum", labels, sum}, {name <> "_count", labels, count}]

      {name, _kind, labels, value} ->
        [{name, labels, value}]
    end)
  end

  defp labels([]), do: []

  defp labels(labels),
    do: [
      ?{,
      Enum.map_intersperse(labels, ?,, fn {name, value} -> ["#{name}=\"", escape(value), ?"] end),
      ?}
    ]

  defp escape(value),
    do: String.replace(value, ["\\", "\"", "\n"], &if(&1 == "\n", do: "\\n", else: "\\" <> &1))
end

defmodule Measure.Plot do
  @moduledoc false
  # Latencies as an SVG of bars: p50 in full, and p99 paler.

  @left 250
  @width 400
  @row 30

  @spec svg(String.t(), [{String.t(), Measure.latency()}]) :: iodata()
  def svg(title, rows) do
    longest = Enum.max(for {_name, latency} <- rows, do: latency.p99)
    height = @row * length(rows) + 56

    [
      ~s(<svg xmlns="http://www.w3.org/2000/svg" width="780" height="#{height}" font-family="sans-serif" font-size="13">\n),
      ~s(<rect width="100%" height="100%" fill="#fff"/>\n<text x="12" y="24" font-weight="bold">#{title}</text>\n),
      Enum.with_index(rows, &bar(&1, 44 + &2 * @row, longest)),
      "</svg>\n"
    ]
  end

  defp bar({name, %{p50: p50, p99: p99}}, top, longest) do
    colour = if String.starts_with?(name, "Caxton"), do: "#5b3fc4", else: "#6b7280"
    [short, long] = for time <- [p50, p99], do: ceil(time / longest * @width)

    """
    <text x="#{@left - 8}" y="#{top + 14}" text-anchor="end">#{name}</text>
    <rect x="#{@left}" y="#{top}" width="#{long}" height="20" fill="#{colour}" opacity="0.25"/>
    <rect x="#{@left}" y="#{top}" width="#{short}" height="20" fill="#{colour}"/>
    <text x="#{@left + long + 6}" y="#{top + 14}">#{Measure.number(p50)} / #{Measure.number(p99)}</text>
    """
  end
end

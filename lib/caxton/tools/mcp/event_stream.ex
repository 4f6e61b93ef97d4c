defmodule Caxton.Tools.MCP.EventStream do
  @moduledoc false
  # Reads the data of server-sent events from bytes that come in pieces of any size.

  defstruct line: "", data: [], size: 0, after_return?: false

  @typedoc """
  `line` is unfinished, and `data` has the event's finished lines, the last first. `size` counts the
  bytes of both. `after_return?` says that the last piece ended with a carriage return.
  """
  @type t :: %__MODULE__{
          line: binary(),
          data: [binary()],
          size: non_neg_integer(),
          after_return?: boolean()
        }

  @doc "Returns the data of the events that these bytes end."
  @spec feed(t(), binary()) :: {[binary()], t()}
  def feed(stream, ""), do: {[], stream}

  def feed(%{after_return?: true} = stream, "\n" <> bytes),
    do: feed(%{stream | after_return?: false}, bytes)

  def feed(stream, bytes) do
    stream = %{stream | after_return?: String.ends_with?(bytes, "\r")}
    read_lines(String.split(bytes, ["\r\n", "\n", "\r"]), [], stream)
  end

  defp read_lines([unfinished], events, stream) do
    {Enum.reverse(events),
     %{stream | line: stream.line <> unfinished, size: stream.size + byte_size(unfinished)}}
  end

  defp read_lines([ending | lines], events, stream) do
    next = %{stream | line: "", size: stream.size + byte_size(ending) + 1}

    case {stream.line <> ending, stream.data} do
      {"", []} ->
        read_lines(lines, events, %{next | size: 0})

      {"", data} ->
        read_lines(lines, [data |> Enum.reverse() |> Enum.join("\n") | events], %{
          next
          | data: [],
            size: 0
        })

      {"data:" <> text, data} ->
        read_lines(lines, events, %{next | data: [String.replace_prefix(text, " ", "") | data]})

      _comment_or_other_field ->
        read_lines(lines, events, next)
    end
  end
end

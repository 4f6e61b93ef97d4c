defmodule Caxton.Codec.Structs do
  @moduledoc false
  # Replaces the structs in a term by plain data, as `Caxton.Encoder` describes.
  #
  # This runs only after the NIF has refused a term, so plain data never comes here. What cannot be
  # replaced is left in its place, for the NIF to refuse by its path.

  require Logger

  alias Caxton.{Native, RuntimeError}

  # The NIF refuses anything deeper than this, so an encoder that returns its own struct ends too.
  @max_depth 600
  # A range takes no memory until it is a list, and some callers have no limit of their own.
  @max_range 4 * 1024 * 1024
  @native [Date, Time, NaiveDateTime, DateTime, Caxton.Codec.Bytes]

  @doc "`limit` is the most bytes that the term may have as JSON, and bounds the work."
  @spec replace(term(), String.t(), pos_integer()) :: {:ok, term()} | {:error, RuntimeError.t()}
  def replace(term, root, limit) do
    {data, _room} = walk(term, limit, 0)
    {:ok, data}
  catch
    {__MODULE__, :too_large} ->
      message = "the #{root} is larger than max_input, #{limit} bytes"
      {:error, %RuntimeError{kind: :input_too_large, message: message}}

    {__MODULE__, :long_range} ->
      message = "the #{root} has a range of more than #{@max_range} numbers"
      {:error, %RuntimeError{kind: :input_too_large, message: message}}

    {__MODULE__, {:failed, module}} ->
      message = "the #{root} has a %#{inspect(module)}{} whose encoder failed; see the host's log"
      {:error, %RuntimeError{kind: :invalid_input, message: message}}
  end

  # Each value takes at least one byte of `room`.
  defp walk(_term, room, _depth) when room < 0, do: throw({__MODULE__, :too_large})
  defp walk(term, room, depth) when depth > @max_depth, do: {term, room - 1}
  defp walk(%module{} = struct, room, _depth) when module in @native, do: {struct, room - 1}

  defp walk(%Range{} = range, room, _depth) do
    case Enum.count(range) do
      count when count > room -> throw({__MODULE__, :too_large})
      count when count > @max_range -> throw({__MODULE__, :long_range})
      count -> {Enum.to_list(range), room - count - 1}
    end
  end

  defp walk(%MapSet{} = set, room, depth), do: walk(MapSet.to_list(set), room, depth)

  defp walk(%_module{} = struct, room, depth) do
    case encode(struct) do
      {:ok, data} -> walk(data, room, depth + 1)
      :none -> {struct, room - 1}
    end
  end

  defp walk(%{} = map, room, depth) do
    Enum.reduce(map, {%{}, room - 1}, fn {key, value}, {done, room} ->
      {data, room} = walk(value, room, depth + 1)
      {Map.put(done, key, data), room}
    end)
  end

  # The guard fails for an improper list.
  defp walk(list, room, depth) when length(list) > 0 do
    Enum.map_reduce(list, room - 1, &walk(&1, &2, depth + 1))
  end

  defp walk(term, room, _depth), do: {term, room - 1}

  defp encode(%module{} = struct) do
    cond do
      encoder = implementation(Caxton.Encoder, module) -> {:ok, encoder.encode(struct)}
      module == Decimal -> {:ok, module.to_string(struct)}
      implementation(JSON.Encoder, module) -> through_json(JSON, struct)
      implementation(Jason.Encoder, module) -> through_json(Jason, struct)
      true -> :none
    end
  rescue
    # The exception may print the struct's private fields, and an error can reach a guest.
    exception ->
      Logger.error(
        "Caxton: the encoder of #{inspect(module)} failed: " <>
          Exception.format(:error, exception, __STACKTRACE__)
      )

      throw({__MODULE__, {:failed, module}})
  end

  defp through_json(library, struct) do
    {:ok, _data} = Native.decode_json(library.encode!(struct))
  end

  # Going by the name also finds what a script or IEx has defined since protocols were consolidated.
  defp implementation(protocol, module) do
    name = Module.concat(protocol, module)

    if function_exported?(name, :__impl__, 1) or
         (available?(protocol) and protocol.impl_for(%{__struct__: module}) == name) do
      name
    end
  end

  # Looking for a module that is absent searches the whole code path, so the answer is kept.
  defp available?(protocol) do
    key = {__MODULE__, protocol}

    if :persistent_term.get(key, nil) == nil do
      :persistent_term.put(key, Code.ensure_loaded?(protocol))
    end

    :persistent_term.get(key)
  end
end

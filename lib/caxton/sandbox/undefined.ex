defmodule Caxton.Sandbox.Undefined do
  @moduledoc false
  # Removes the arguments that a guest left `undefined` from a tool call.
  #
  # The engine sends them as nil, with a list of their paths. The paths come from the guest, so one
  # that leads nowhere is ignored.

  @max_paths 256

  @doc "With the empty path, no argument was given at all, and that counts as an empty object."
  @spec drop(term(), list()) :: term()
  def drop(nil, [[]]), do: %{}
  def drop(args, paths), do: drop_all(args, Enum.take(paths, @max_paths))

  defp drop_all(value, []), do: value

  defp drop_all(%{} = map, paths) do
    for {key, rests} <- by_first_key(paths), is_map_key(map, key), reduce: map do
      %{^key => nil} = map -> Map.delete(map, key)
      map -> Map.update!(map, key, &drop_all(&1, rests))
    end
  end

  defp drop_all(list, paths) when is_list(list) do
    rests = by_first_key(paths)
    Enum.with_index(list, &drop_all(&1, Map.get(rests, Integer.to_string(&2), [])))
  end

  defp drop_all(value, _paths), do: value

  defp by_first_key(paths) do
    paths |> Enum.filter(&match?([_ | _], &1)) |> Enum.group_by(&hd/1, &tl/1)
  end
end

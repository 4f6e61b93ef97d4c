defmodule Caxton.NativeLayersTest do
  use ExUnit.Case, async: true

  # A module and its submodules count as one, since they share their private items. So this looks
  # for cycles among the children of each crate's root, and among the children of each module.

  @native Path.expand("../native", __DIR__)

  test "the modules of a crate form no cycle" do
    roots = Path.wildcard("#{@native}/*/src/{lib,main}.rs")
    assert length(roots) >= 7

    for root <- roots do
      folder = Path.dirname(root)

      sources =
        for path <- Path.wildcard("#{folder}/**/*.rs"), into: %{} do
          module = path |> Path.relative_to(folder) |> Path.rootname() |> Path.split()
          {if(path == root, do: [], else: module), File.read!(path)}
        end

      assert {folder, cycles(sources)} == {folder, []}
    end
  end

  test "a cycle is found through a re-export, a submodule, a full path and super" do
    sources = %{
      [] => "pub use b::{Other, Thing};",
      ["a"] => "use crate::{\n    Thing,\n    d::{self, c},\n};",
      ["b"] => "",
      ["b", "x"] => "use super::y::Y; fn f() { crate::c::g() }",
      ["b", "y"] => "use super::{Thing, x};",
      ["c"] => "use crate::a;",
      ["d"] => "/// See [`crate::a`]."
    }

    assert cycles(sources) == [[["a"], ["b"], ["c"]], [["b", "x"], ["b", "y"]]]
  end

  defp cycles(sources) do
    graph = :digraph.new()

    for {module, source} <- sources, path <- imports(module, source) do
      add_edge(graph, [], module, resolve(path, sources))
    end

    cycles = :digraph_utils.cyclic_strong_components(graph)
    :digraph.delete(graph)
    cycles |> Enum.map(&Enum.sort/1) |> Enum.sort()
  end

  defp add_edge(graph, parent, [same | from], [same | to]),
    do: add_edge(graph, parent ++ [same], from, to)

  defp add_edge(graph, parent, [from | _], [to | _]) do
    from = :digraph.add_vertex(graph, parent ++ [from])
    to = :digraph.add_vertex(graph, parent ++ [to])
    :digraph.add_edge(graph, from, to)
  end

  defp add_edge(_graph, _parent, _ancestor, _descendant), do: :ok

  # The paths that a file names, from the crate's root. Comments and unit tests are left out.
  defp imports(module, source) do
    [code | _tests] = source |> String.replace(~r{//.*}, "") |> String.split("#[cfg(test)]")
    tree = ~r/\b(?:crate|super)(?:::\w+)*(?:::(\{(?:[^{}]|(?1))*\}))?/

    for [text] <- Regex.scan(tree, code, capture: :first), path <- expand(text) do
      case path do
        ["crate" | rest] -> rest
        ["super" | _] -> climb(module, path)
      end
    end
  end

  defp climb(module, ["super" | path]), do: climb(Enum.drop(module, -1), path)
  defp climb(module, path), do: module ++ path

  # Turns "a::{b, c::{d}}" into [["a", "b"], ["a", "c", "d"]], from the innermost braces outwards.
  defp expand(tree) do
    flatter =
      Regex.replace(~r/([\w:]+)\{([^{}]*)\}/, tree, fn _group, prefix, items ->
        items |> String.split([",", " ", "\n"], trim: true) |> Enum.map_join(",", &(prefix <> &1))
      end)

    if flatter == tree do
      tree |> String.split(",") |> Enum.map(&String.split(&1, "::"))
    else
      expand(flatter)
    end
  end

  # The module that defines the item at `path`, following `pub use`.
  defp resolve(path, sources, module \\ [])
  defp resolve([], _sources, module), do: module

  defp resolve([name | rest], sources, module) do
    if Map.has_key?(sources, module ++ [name]) do
      resolve(rest, sources, module ++ [name])
    else
      trees = Regex.scan(~r/pub use ([^;]+);/, sources[module], capture: :all_but_first)
      exports = Enum.flat_map(trees, fn [tree] -> expand(tree) end)

      case Enum.find(exports, &(List.last(&1) == name)) do
        nil -> module
        path -> resolve(Enum.drop(path, -1), sources, module)
      end
    end
  end
end

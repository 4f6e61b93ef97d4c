defmodule Caxton.LayersTest do
  use ExUnit.Case, async: true

  # From the top, as in docs/architecture.md. Data and helpers that several layers share are in none.
  @layers [
    ~S"^Mix\.|^Caxton\.Toolchain",
    ~S"^Caxton\.(Web|FIPA|Cluster.(?!Recovery|Declarations)|API|Plug|Audit)",
    ~S"^Caxton\.(Agent|Durable|Migration|Cluster.(Recovery|Declarations)|Protocols?\b|Responder|Testing|History|Directory)",
    ~S"^Caxton\.Platform\.(?!AgentSupervisor)",
    ~S"^Caxton\.(Sandbox|Runtime$)|^Caxton$",
    ~S"^Caxton\.Native"
  ]

  defp layer(module), do: Enum.find_index(@layers, &(inspect(module) =~ Regex.compile!(&1)))

  test "no module names one of a higher layer" do
    {:ok, modules} = :application.get_key(:caxton_ex, :modules)

    edges =
      for module <- modules,
          layer(module),
          {:ok, {_, [atoms: atoms]}} = :beam_lib.chunks(:code.which(module), [:atoms]),
          {_index, named} <- atoms,
          named in modules and layer(named) != nil,
          do: {module, named}

    assert {Caxton.Agent.State, Caxton.Sandbox.Call} in edges
    assert Enum.filter(edges, fn {from, to} -> layer(to) < layer(from) end) == []
  end
end

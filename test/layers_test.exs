defmodule Caxton.LayersTest do
  use ExUnit.Case, async: true

  # From the top, as in docs/architecture.md. A name stands for that module and all below it, and a
  # module belongs to the layer that has the longest name for it.
  @layers [
    tasks: ~w(Mix Caxton.Toolchain Caxton.Toolchains),
    edges: ~w(Caxton.Web Caxton.API Caxton.Plug Caxton.Signature Caxton.FIPA),
    facades: ~w(Caxton.Application Caxton.Testing Caxton.History Caxton.Directory Caxton.Responder
         Caxton.CodeMode),
    cluster: ~w(Caxton.Cluster),
    agents: ~w(Caxton.Agent Caxton.Protocol Caxton.Protocols),
    migration: ~w(Caxton.Migration),
    durable: ~w(Caxton.Durable),
    agent_data:
      ~w(Caxton.Agent.Spec Caxton.Agent.Committed Caxton.Agent.TaskLog Caxton.Agent.Timers),
    platform: ~w(Caxton.Platform),
    adapters: ~w(Caxton.Stores Caxton.Store.Conformance),
    services: ~w(Caxton.Store Caxton.Tool Caxton.Tools Caxton.HTTP Caxton.Audit),
    sandbox: ~w(Caxton.Sandbox Caxton.Runtime),
    tenants: ~w(Caxton.Tenant),
    messages: ~w(Caxton.Message Caxton.Template Caxton.Ontology Caxton.Schema),
    base:
      ~w(Caxton.Native Caxton.Codec Caxton.Options Caxton.Module Caxton.Result Caxton.Telemetry Caxton.Log
             Caxton.Deadline Caxton.Backoff Caxton.Bounded Caxton.Processes Caxton.UntilError Caxton.CompileError
             Caxton.RuntimeError Caxton.IncompatibleProviderError Caxton.DeliveryError
             Caxton.ProtocolError Caxton.StoreError Caxton.MigrationError Caxton.DecodeError
             Caxton.ManifestError Caxton.Encoder)
  ]

  # The public faces of folders that lie lower.
  @facades [Caxton, Caxton.Agent, Caxton.Platform, Caxton.Tenant]

  # This one holds the atom as the default name of a platform, and never calls it.
  @default_name Caxton.Platform

  defp modules do
    {:ok, modules} = :application.get_key(:caxton_ex, :modules)
    lib = Path.expand("lib")
    Enum.filter(modules, &String.starts_with?("#{&1.module_info(:compile)[:source]}", lib))
  end

  defp layer(module) when module in @facades, do: depth(:facades)

  defp layer(module) do
    # An implementation of a protocol lies where its struct does.
    name = module |> inspect() |> String.replace(~r/^(Inspect|String\.Chars)\./, "")

    matches =
      for {layer, prefixes} <- @layers,
          prefix <- prefixes,
          name == prefix or String.starts_with?(name, prefix <> "."),
          do: {byte_size(prefix), depth(layer)}

    case Enum.max(matches, fn -> nil end) do
      {_length, depth} -> depth
      nil -> nil
    end
  end

  defp depth(layer), do: Enum.find_index(Keyword.keys(@layers), &(&1 == layer))

  # The modules that a module calls, and those that it names in any other way.
  defp references(module, known) do
    {:ok, {_, chunks}} = :beam_lib.chunks(:code.which(module), [:atoms, :imports])
    called = for {called, _function, _arity} <- chunks[:imports], do: called
    named = for {_index, atom} <- chunks[:atoms], atom != @default_name, do: atom
    Enum.filter(Enum.uniq(called ++ named), &(&1 in known and &1 != module))
  end

  defp graph do
    known = MapSet.new(modules())
    Map.new(known, &{&1, references(&1, known)})
  end

  test "every module belongs to a layer" do
    assert length(modules()) > 200
    assert Enum.reject(modules(), &layer/1) == []
  end

  test "no module names one of a higher layer" do
    edges = for {from, references} <- graph(), to <- references, do: {from, to}
    assert {Caxton.Agent.Executor, Caxton.Sandbox.Call} in edges
    assert layer(Caxton.Agent.Server) < layer(Caxton.Message)
    assert Enum.filter(edges, fn {from, to} -> layer(to) < layer(from) end) == []
  end

  test "no more than three modules depend on each other in a cycle" do
    digraph = :digraph.new()
    graph = graph()
    for {module, _references} <- graph, do: :digraph.add_vertex(digraph, module)
    for {from, references} <- graph, to <- references, do: :digraph.add_edge(digraph, from, to)

    assert Enum.filter(:digraph_utils.strong_components(digraph), &(length(&1) > 3)) == []
  end
end

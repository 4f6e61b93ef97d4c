defmodule Caxton.TenantCase do
  @moduledoc false

  use ExUnit.CaseTemplate

  using do
    quote do
      import Caxton.{Case, TenantCase}
      alias Caxton.{Agent, DeliveryError, RuntimeError, StoreError, Tenant}
    end
  end

  @doc "Returns the name of a new tenant with these settings, which is forgotten after the test."
  def tenant!(settings \\ []) do
    name = Caxton.Case.unique("tenant")
    :ok = Caxton.Tenant.put(name, settings)
    on_exit(fn -> Caxton.Tenant.delete(name) end)
    name
  end

  @doc "Starts a call that keeps its instance until its tool's process is sent an answer."
  def hold!(opts, before \\ "") do
    opts = opts ++ [tools: [hold: Caxton.Case.held_tool()], timeout: :infinity]

    task =
      Task.async(fn -> Caxton.Case.body("#{before}; return ctx.tools.call('hold')", opts) end)

    assert_receive {:held, tool, _args}
    {task, tool}
  end

  def release!({task, tool}) do
    send(tool, :released)
    assert Task.await(task) == {:ok, "released"}
  end

  def inform(to, content \\ nil),
    do: Caxton.Agent.send(to, performative: :inform, content: content)

  def mib(count), do: count * 1024 * 1024
end

defmodule Measure.TenantLoads do
  @moduledoc false
  # What a tenant can do to spoil a node. Each function starts a load, and returns what ends it.

  import Measure

  alias Caxton.Agent

  @type stop :: (() -> term())

  @doc "Runs `fun` while the loads go on."
  @spec beside([stop()], (() -> result)) :: result when result: term()
  def beside(stops, fun) do
    Process.sleep(500)
    fun.()
  after
    Enum.each(stops, fn stop -> stop.() end)
  end

  @spec endless_loops(String.t(), pos_integer()) :: stop()
  def endless_loops(tenant, count) do
    spin = compile!("export default () => { for (;;); }")
    callers(count, fn -> Caxton.run(spin, nil, tenant: tenant, fuel: :infinity) end)
  end

  @spec echoes(String.t(), pos_integer()) :: stop()
  def echoes(tenant, count) do
    {echo, order} = {compile!("export default (x) => x"), order()}
    callers(count, fn -> Caxton.run(echo, order, tenant: tenant) end)
  end

  @spec self_messaging(String.t(), pos_integer()) :: stop()
  def self_messaging(tenant, count) do
    source =
      "export const onMessage = (msg, ctx) => ctx.send(msg.receiver, {performative: 'inform'})"

    agents(tenant, count, [source: source], &inform_each/1)
  end

  @spec waiting_turns(String.t(), pos_integer()) :: stop()
  def waiting_turns(tenant, count) do
    source = "export const onMessage = (msg, ctx) => ctx.tools.call('wait')"
    agents(tenant, count, [source: source, tools: [:wait], timeout: 600_000], &inform_each/1)
  end

  @doc "Calls that each fill 55 MB, and then wait."
  @spec large_calls(String.t(), pos_integer()) :: stop()
  def large_calls(tenant, count) do
    source = """
    export default async (_, ctx) => {
      const bytes = new Uint8Array(55e6).fill(1);
      await ctx.tools.call("wait");
      return bytes.length;
    }
    """

    large = compile!(source)

    callers(count, fn ->
      Caxton.run(large, nil, tenant: tenant, tools: [wait: &wait/1], timeout: 2_000)
      Process.sleep(100)
    end)
  end

  @doc "Agents that each keep 55 MB of globals."
  @spec kept_globals(String.t(), pos_integer()) :: stop()
  def kept_globals(tenant, count) do
    source = "let kept; export function onMessage() { kept = new Uint8Array(55e6).fill(1) }"
    agents(tenant, count, [source: source, globals: :keep], &inform_each/1)
  end

  @doc "A publish of 7 MB each second, to so many subscribers."
  @spec large_publishes(String.t(), pos_integer()) :: stop()
  def large_publishes(tenant, count) do
    source = """
    export const init = (ctx) => ctx.subscribe("large");
    export function onMessage(msg, ctx) { ctx.state.length = msg.content.length }
    """

    content = String.duplicate("x", 7_000_000)

    agents(tenant, count, [source: source], fn [{platform, _name} | _] ->
      for _ <- Stream.interval(1_000) do
        Agent.send({platform, {:topic, "large"}}, performative: :inform, content: content)
      end
    end)
  end

  defp wait(_args), do: Process.sleep(:infinity)

  defp inform_each(names), do: Enum.each(names, &Agent.send(&1, performative: :inform))

  defp callers(count, call) do
    pids = for _ <- 1..count, do: spawn(fn -> call |> Stream.repeatedly() |> Stream.run() end)
    fn -> Enum.each(pids, &Process.exit(&1, :kill)) end
  end

  # Each load has a platform of its own, and ends with it.
  defp agents(tenant, count, opts, drive) do
    platform = :"load #{System.unique_integer([:positive])}"
    {:ok, _} = Caxton.Platform.start_link(name: platform, tools: [wait: &wait/1])

    names =
      for n <- 1..count do
        {:ok, _} = Agent.start([name: "a#{n}", platform: platform, tenant: tenant] ++ opts)
        {platform, "a#{n}"}
      end

    driver = spawn(fn -> drive.(names) end)

    fn ->
      Process.exit(driver, :kill)
      :ok = Caxton.Tenant.erase(tenant, platform: platform)
      Supervisor.stop(platform)
    end
  end
end

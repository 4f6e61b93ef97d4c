defmodule Caxton.Model.Round do
  @moduledoc false
  # Carries out a plan on a platform of its own, through the public API, and keeps the model in
  # step. It takes over the calling process, which becomes the agent "test".

  import Caxton.Case, only: [eventually: 1, unique_atom: 1]
  import ExUnit.Assertions

  alias Caxton.{Agent, FlakyStore, Message, Model}
  alias Caxton.Model.{Expected, Sent}

  # `doomed` has the exit reason of each process that the round ends on purpose.
  defstruct [:supervisor, :platform, :runtime, :switch, :modules, :outage, :tenant] ++
              [model: %Model{}, doomed: %{}]

  @patience 10_000
  @external_resource Path.join(__DIR__, "agent.js")
  @source File.read!(@external_resource)
  @migrate "export const migrate = (state) => ({...state, migrations: state.migrations + 1});"

  @doc "Compiles each version of the guest's code."
  def compile do
    endings = %{
      "first" => "",
      "second" => @migrate,
      "third" => @migrate,
      "bad migrate" => "export function migrate(state) { state.log = []; throw new Error(); }",
      "good canary" => "",
      "bad canary" => ""
    }

    Map.new(endings, fn {code, ending} ->
      {:ok, module} = Caxton.compile(~s(const CODE = "#{code}";\n#{@source}\n#{ending}))
      {code, module}
    end)
  end

  @doc "Returns a sentence for each thing that went wrong."
  def run(plan, modules, folder) do
    round = start_platform(plan, modules, folder)

    try do
      round = Enum.reduce(plan.agents, round, &add_agent/2)
      plan.steps |> Enum.reduce(round, &take_step/2) |> heal() |> settle(deadline())
    catch
      kind, reason -> [Exception.format(kind, reason, __STACKTRACE__)]
    after
      Supervisor.stop(round.supervisor)
      if round.tenant, do: assert_nothing_held(round.tenant)
    end
  end

  defp assert_nothing_held(tenant) do
    :erlang.garbage_collect()

    eventually(fn ->
      match?(%{running: 0, waiting: 0, memory: 0, agents: 0}, Caxton.Native.tenant_usage(tenant))
    end)

    Caxton.Tenant.delete(tenant)
  end

  defp start_platform(plan, modules, folder) do
    platform = unique_atom("platform")
    runtime = unique_atom("runtime")
    switch = FlakyStore.switch()
    store = {FlakyStore, path: Path.join(folder, "#{platform}.db"), switch: switch}

    children = [
      {Caxton.Runtime,
       name: runtime, max_instances: plan.max_instances, default_timeout: @patience},
      {Caxton.Platform, name: platform, store: store, tools: [tool: &tool/1]}
    ]

    {:ok, supervisor} = Supervisor.start_link(children, strategy: :one_for_one, max_restarts: 0)
    :ok = Agent.register({platform, "test"})

    %__MODULE__{
      supervisor: supervisor,
      platform: platform,
      runtime: runtime,
      switch: switch,
      tenant: plan.tenant,
      modules: modules
    }
  end

  defp tool("slow") do
    Process.sleep(15)
    {:ok, nil}
  end

  defp tool("error"), do: {:error, "it was told to fail"}
  defp tool("raise"), do: raise("it was told to raise")
  defp tool("kill"), do: Process.exit(self(), :kill)

  defp add_agent({name, opts}, round) do
    start(put_in(round.model.agents[name], %Expected{opts: opts}), name)
  end

  ## The steps

  defp take_step({:pause, time}, round) do
    Process.sleep(time)
    round
  end

  defp take_step({:quota, settings}, round) do
    :ok = Caxton.Tenant.put(round.tenant, settings)
    round
  end

  # The outage ends by itself, because a command waits for a turn that waits for the store.
  defp take_step({:outage, mode, time}, %{switch: switch} = round) do
    round = await_store(round)
    FlakyStore.set(switch, mode)

    outage =
      Task.async(fn ->
        Process.sleep(time)
        FlakyStore.set(switch, :up)
      end)

    %{
      round
      | outage: outage,
        model: %{round.model | outage?: round.model.outage? or mode != :slow}
    }
  end

  defp take_step(:restart_platform, round) do
    running = for {name, %Expected{pid: pid}} <- round.model.agents, pid != nil, do: name
    round = Enum.reduce(running, round, &doom(&2, &1, :shutdown))
    :ok = Supervisor.terminate_child(round.supervisor, round.platform)
    {:ok, _pid} = Supervisor.restart_child(round.supervisor, round.platform)
    # The name is still this process's if the platform's tables outlived the restart.
    assert Agent.register({round.platform, "test"}) in [:ok, {:error, {:already_started, self()}}]
    round = update_in(round.model.restarts, &(&1 + 1))

    Enum.reduce(running, round, fn name, round ->
      if Model.durable?(agent(round, name)),
        do: await_return(round, name),
        else: start(round, name)
    end)
  end

  # A step is skipped if it names a copy that could not be made.
  defp take_step(step, round) do
    [_kind, name | _arguments] = Tuple.to_list(step)
    if agent = agent(round, name), do: take_step(step, round, agent), else: round
  end

  defp take_step({:send, name, number, {action, argument}}, round, agent) do
    id = "m#{number}"
    content = %{action: action, argument: argument, stream: "test", number: number}
    message = [performative: :inform, conversation_id: id, content: content]
    result = Agent.send({round.platform, name}, message)
    if agent.pid, do: assert_ok_unless_outage(result, round, agent)

    sent = %Sent{
      id: id,
      to: name,
      action: {action, argument},
      accepted?: result == :ok,
      restarts: round.model.restarts
    }

    update_in(round.model.sent, &[sent | &1])
  end

  defp take_step({:start, name}, round, %Expected{pid: nil}), do: start(round, name)
  defp take_step({:start, _name}, round, _running), do: round
  defp take_step(_step, round, %Expected{pid: nil}), do: round

  defp take_step({command, name}, round, _agent) when command in [:suspend, :resume] do
    assert apply(Agent, command, [{round.platform, name}]) == :ok
    round
  end

  defp take_step({:reload, name, "bad migrate"}, round, _agent) do
    assert {:error, _} =
             Agent.reload({round.platform, name}, module: round.modules["bad migrate"])

    round
  end

  defp take_step({:reload, name, code}, round, _agent) do
    result = Agent.reload({round.platform, name}, module: round.modules[code])
    reloaded(round, name, result, code, 1)
  end

  defp take_step({:canary, name, code}, round, agent) do
    # Any turn may fail. A bad canary is rolled back at its first failure, and a good one never.
    rate = if code == "bad canary", do: 0.1, else: 1.0
    opts = [module: round.modules[code], canary: [share: 0.5, window: 2, max_error_rate: rate]]
    assert Agent.reload({round.platform, name}, opts) == :ok
    bad_canaries = agent.bad_canaries + if(code == "bad canary", do: 1, else: 0)
    put(round, name, canary: code, resets: agent.resets + 1, bad_canaries: bad_canaries)
  end

  defp take_step({:promote, name}, round, %Expected{canary: "good canary"}) do
    reloaded(round, name, Agent.promote({round.platform, name}), "good canary", 0)
  end

  defp take_step({:promote, name}, round, agent), do: take_step({:roll_back, name}, round, agent)

  defp take_step({:roll_back, name}, round, agent) do
    result = Agent.roll_back({round.platform, name})

    case agent.canary do
      nil -> assert result == {:error, :no_canary}
      "good canary" -> assert result == :ok
      "bad canary" -> assert result in [:ok, {:error, :no_canary}]
    end

    put(round, name, canary: nil)
  end

  defp take_step({:clone, name, copy}, round, agent) do
    case Agent.clone({round.platform, name}, copy) do
      {:ok, pid} ->
        expected = %{agent | original: name, canary: nil, bad_canaries: 0, interrupted?: false}
        watch(put_in(round.model.agents[copy], expected), copy, pid)

      error ->
        assert_ok_unless_outage(error, round, agent)
        round
    end
  end

  defp take_step({:stop, name, opts}, round, agent) do
    round = round |> doom(name, :normal) |> put(name, interrupted?: true)

    case Agent.stop({round.platform, name}, opts) do
      :ok ->
        round

      # The store may still list it as running, so the model makes that true.
      error ->
        assert_ok_unless_outage(error, round, agent)
        start(round, name)
    end
  end

  defp take_step({:stop_and_start, name, opts}, round, _agent) do
    take_step({:start, name}, take_step({:stop, name, opts}, round))
  end

  defp take_step({:kill, name}, round, agent) do
    if Model.durable?(agent) do
      round = round |> doom(name, :killed) |> put(name, interrupted?: true)
      Process.exit(agent.pid, :kill)
      await_return(round, name)
    else
      round
    end
  end

  defp reloaded(round, name, result, code, migrations) do
    agent = agent(round, name)
    assert_ok_unless_outage(result, round, agent)
    counts = Enum.map(agent.migrations, &(&1 + migrations))

    if result == :ok do
      put(round, name, codes: [code], migrations: counts, canary: nil, resets: agent.resets + 1)
    else
      put(round, name,
        codes: [code | agent.codes],
        migrations: Enum.uniq(agent.migrations ++ counts)
      )
    end
  end

  defp assert_ok_unless_outage(result, round, agent) do
    unless round.model.outage? and Model.durable?(agent), do: assert(result == :ok)
  end

  ## Starting and ending agents

  defp start(round, name) do
    agent = agent(round, name)
    fresh? = agent.life == 0 or not Model.durable?(agent)

    round =
      cond do
        fresh? -> put(round, name, life: next_life(), codes: ["first"], migrations: [0])
        # A stop in an outage may not have stored that the next start chooses the code.
        round.model.outage? -> put(round, name, codes: ["first" | agent.codes])
        true -> put(round, name, codes: ["first"])
      end

    life = agent(round, name).life
    state = %{log: [], migrations: 0, life: life, ordered: not Model.replicas?(agent)}
    place = [name: name, platform: round.platform, runtime: round.runtime, tenant: round.tenant]
    opts = place ++ [module: round.modules["first"], state: state, tools: [:tool]] ++ agent.opts

    case Agent.start(opts) do
      {:ok, pid} ->
        watch(round, name, pid)

      error ->
        assert_ok_unless_outage(error, round, agent)
        round = await_store(round)
        assert {:ok, pid} = Agent.start(opts)
        watch(round, name, pid)
    end
  end

  defp next_life, do: System.unique_integer([:positive])

  defp doom(round, name, reason) do
    agent = agent(round, name)
    round = put_in(round.doomed[agent.pid], reason)
    put(round, name, pid: nil, canary: nil, resets: agent.resets + 1)
  end

  defp await_return(round, name, deadline \\ deadline()) do
    case Agent.info({round.platform, name}) do
      {:ok, %{pid: pid, status: :running}} when not is_map_key(round.doomed, pid) ->
        watch(round, name, pid)

      other ->
        assert now() < deadline, "#{name} did not come back: #{inspect(other)}"
        Process.sleep(2)
        await_return(round, name, deadline)
    end
  end

  defp watch(round, name, pid) do
    :erlang.monitor(:process, pid, tag: {:exited, name})
    put(round, name, pid: pid)
  end

  ## The end of a round

  defp await_store(%{outage: nil} = round), do: round

  defp await_store(round) do
    Task.await(round.outage, @patience)
    %{round | outage: nil}
  end

  defp heal(round) do
    for name <- Map.keys(round.model.agents),
        command <- [:start, :resume, :roll_back],
        reduce: await_store(round) do
      round -> take_step({command, name}, round)
    end
  end

  # Nothing says when the last message between agents has arrived, so this looks until the rules
  # hold and two looks agree.
  defp settle(round, deadline, last_found \\ nil) do
    found = Map.new(round.model.agents, fn {name, _agent} -> {name, look_at(round, name)} end)
    round = read_mailbox(round)
    violations = Model.violations(round.model, found)
    idle? = found == last_found and Enum.all?(Map.values(found), &(&1.timers == []))

    cond do
      violations == [] and idle? ->
        []

      now() < deadline ->
        Process.sleep(20)
        settle(round, deadline, found)

      violations == [] ->
        ["the agents never came to rest"]

      true ->
        violations
    end
  end

  defp look_at(round, name) do
    address = {round.platform, name}
    assert {:ok, reply} = Agent.ask(address, [content: "which code?"], timeout: @patience)
    assert {:ok, info} = Agent.info(address)
    %{code: reply.content, state: info.state, timers: info.timers}
  end

  defp read_mailbox(round) do
    receive do
      {:caxton, %Message{performative: :failure} = failure} ->
        read_mailbox(update_in(round.model.failures, &[failure | &1]))

      {:caxton, %Message{content: %{"kind" => _kind} = entry}} ->
        read_mailbox(update_in(round.model.reports, &(&1 ++ [entry])))

      {{:exited, name}, _monitor, :process, pid, reason} ->
        assert round.doomed[pid] == reason, "#{name} exited: #{Exception.format_exit(reason)}"
        read_mailbox(round)
    after
      0 -> round
    end
  end

  defp agent(round, name), do: round.model.agents[name]
  defp put(round, name, fields), do: update_in(round.model.agents[name], &struct!(&1, fields))
  defp deadline, do: now() + @patience
  defp now, do: System.monotonic_time(:millisecond)
end

defmodule Caxton.Model do
  @moduledoc false
  # What a round has done, and the rules that say what must be true once it has settled.
  #
  # The evidence is each agent's log (see agent.js), the copies of its entries that reached the
  # test, and the `failure` messages that reached the test.

  defmodule Expected do
    @moduledoc false
    # What the model knows of one agent.
    #
    #   * `life` counts the starts that began with a fresh state.
    #   * `codes` and `migrations` list all that is possible, since a reload whose write lost its
    #     answer may have been stored.
    #   * `resets` counts what may have cleared its kept globals.
    #   * `interrupted?` says that it was killed or stopped, so that it was absent for a while.
    #   * `original` is the agent that it was copied from.

    defstruct [:opts, :pid, :canary, :original] ++
                [life: 0, codes: ["first"], migrations: [0], resets: 0, bad_canaries: 0] ++
                [interrupted?: false]
  end

  defmodule Sent do
    @moduledoc false
    # A message from the test. `restarts` is how often the platform had restarted before it.

    defstruct [:id, :to, :action, :accepted?, :restarts]
  end

  defstruct agents: %{}, sent: [], reports: [], failures: [], restarts: 0, outage?: false

  def durable?(%Expected{opts: opts}), do: opts[:durable] == true
  def replicas?(%Expected{opts: opts}), do: opts[:replicas] != nil

  @doc "Returns a sentence for each broken rule. `found` has each agent's `state` and `code`."
  def violations(model, found) do
    entries =
      Map.new(found, fn {name, %{state: state}} -> {name, entries(model, name, state)} end)

    of_agents =
      for {name, agent} <- model.agents,
          text <- check_agent(model, name, agent, found, entries[name]) do
        "#{name}: #{text}"
      end

    of_agents ++ Enum.flat_map(Enum.reverse(model.sent), &check_message(model, &1, entries))
  end

  # The turns that an agent has committed in all its lives. Only a durable agent's log has them all.
  defp entries(model, name, state) do
    if durable?(model.agents[name]), do: own(state["log"], name), else: own(model.reports, name)
  end

  defp own(entries, name), do: Enum.filter(entries, &(&1["agent"] == name))

  ## Rules for an agent

  defp check_agent(model, name, agent, found, entries) do
    %{state: state, code: code} = found[name]
    # "ams" answers a published message once for each subscriber that it did not reach.
    keys = for entry <- entries, entry["from"] != "ams", do: Map.take(entry, ~w(kind id from))
    repeats = keys -- Enum.uniq(keys)
    canary_failures = Enum.count(model.failures, &canary_failure?(&1, name))

    broken([
      {repeats == [], "these took effect twice: #{inspect(repeats)}"},
      {replicas?(agent) or in_order?(entries), "a sender's messages are out of order"},
      {log_matches_reports?(model, name, agent, state), "its log differs from what it reported"},
      {inherited_log?(model, name, agent, found), "its log does not begin as its original's"},
      {globals_follow?(agent, entries), "its globals do not follow from its good turns"},
      {code in agent.codes, "it runs #{inspect(code)}, and not one of #{inspect(agent.codes)}"},
      {state["migrations"] in agent.migrations,
       "it migrated #{state["migrations"]} times, and not #{Enum.join(agent.migrations, " or ")}"},
      {replicas?(agent) or canary_failures <= agent.bad_canaries,
       "a bad canary went on after its first failure"}
    ])
  end

  defp canary_failure?(failure, name) do
    failure.sender == name and failure.content["message"] =~ "the canary is bad"
  end

  defp in_order?(entries) do
    entries
    |> Enum.filter(& &1["stream"])
    |> Enum.group_by(& &1["stream"], & &1["number"])
    |> Enum.all?(fn {_stream, numbers} -> numbers == Enum.sort(numbers) end)
  end

  defp log_matches_reports?(model, name, agent, state) do
    log = own(state["log"], name)
    reports = own(model.reports, name)
    of_this_life = Enum.filter(reports, &(&1["life"] == agent.life))

    cond do
      # A report is delivered at most once, so one may be lost with the agent's process.
      durable?(agent) and agent.interrupted? -> reports -- log == []
      durable?(agent) and model.restarts > 0 -> reports -- log == []
      replicas?(agent) -> log == Enum.filter(of_this_life, &(&1["kind"] == "timer"))
      true -> log == of_this_life
    end
  end

  defp inherited_log?(_model, _name, %Expected{original: nil}, _found), do: true

  defp inherited_log?(model, name, agent, found) do
    inherited = Enum.take_while(found[name].state["log"], &(&1["agent"] != name))
    original = found[agent.original].state
    comparable? = model.agents[agent.original].life == agent.life
    not comparable? or List.starts_with?(original["log"], inherited)
  end

  # The module variable `turns` counts up from 1, for each code apart.
  defp globals_follow?(agent, entries) do
    runs = Map.values(Enum.group_by(entries, & &1["code"], & &1["turns"]))
    pairs = Enum.flat_map(runs, &Enum.zip(&1, tl(&1)))
    jumps = for {last, next} <- pairs, next != last + 1, do: next

    if agent.opts[:globals] == :keep do
      Enum.all?(jumps, &(&1 == 1)) and length(jumps) <= agent.resets
    else
      Enum.all?(entries, &(&1["turns"] == 1))
    end
  end

  ## Rules for a message

  defp check_message(model, %Sent{id: id, to: to} = sent, entries) do
    entry = find(entries[to], "mail", id)
    failures = for %{conversation_id: ^id} = failure <- model.failures, do: failure.content
    outcomes = length(failures) + if(entry, do: 1, else: 0)

    texts =
      broken([
        {outcomes <= 1, "it has more than one outcome"},
        {outcomes > 0 or may_vanish?(model, sent), "it was accepted, and is lost"},
        {outcomes == 0 or sent.accepted? or model.outage?, "it was refused, and yet arrived"},
        {entry == nil or not fails?(sent.action), "its turn failed, and yet took effect"},
        {failures == [] or may_fail?(model, sent), "it failed: #{inspect(failures)}"}
      ])

    consequences = if entry, do: check_consequences(model, sent, entry, entries), else: []
    for text <- texts ++ consequences, do: "#{id} to #{to}: #{text}"
  end

  defp fails?({:throw, _argument}), do: true
  defp fails?({:tool, behaviour}), do: behaviour != "slow"
  defp fails?(_action), do: false

  # An agent that is not durable gives its mail back when it stops.
  defp may_fail?(model, sent) do
    agent = model.agents[sent.to]

    fails?(sent.action) or agent.bad_canaries > 0 or
      (not durable?(agent) and disturbed?(model, sent, agent))
  end

  defp disturbed?(model, sent, agent), do: agent.interrupted? or model.restarts > sent.restarts

  defp may_vanish?(_model, %Sent{accepted?: false}), do: true

  defp may_vanish?(model, sent) do
    agent = model.agents[sent.to]

    if durable?(agent) do
      # The `failure` is delivered at most once, after the failed turn is stored.
      may_fail?(model, sent) and disturbed?(model, sent, agent)
    else
      model.restarts > sent.restarts
    end
  end

  defp check_consequences(model, %Sent{action: {:timer, _after}} = sent, entry, entries) do
    rang? = find(entries[sent.to], "timer", sent.id) != nil
    broken([{rang? or entry["life"] != model.agents[sent.to].life, "its timer never rang"}])
  end

  defp check_consequences(model, %Sent{action: {:forward, to}} = sent, _entry, entries) do
    required? = is_map_key(model.agents, to) and reliable?(model, sent, to)
    check_onward(sent, if(required?, do: [to], else: []), entries)
  end

  # A topic reaches only the agents that are running.
  defp check_consequences(model, %Sent{action: {:publish, nil}} = sent, _entry, entries) do
    subscribers =
      for {name, %Expected{original: nil, interrupted?: false}} <- model.agents,
          name != sent.to and reliable?(model, sent, name),
          do: name

    check_onward(sent, subscribers, entries)
  end

  defp check_consequences(_model, _sent, _entry, _entries), do: []

  # Whether a message from one agent to another must take effect or come back as a `failure`.
  defp reliable?(model, sent, to) do
    pair = [model.agents[sent.to], model.agents[to]]
    disturbed? = Enum.any?(pair, &disturbed?(model, sent, &1))

    case Enum.count(pair, &durable?/1) do
      2 -> true
      1 -> not disturbed? and not model.outage?
      0 -> not disturbed?
    end
  end

  defp check_onward(sent, receivers, entries) do
    id = sent.id <> "/onward"
    missing = Enum.reject(receivers, &find(entries[&1], "mail", id))
    failed = for %{"kind" => "failure", "id" => ^id, "from" => from} <- entries[sent.to], do: from
    lost = missing -- failed
    broken([{lost == [] or "ams" in failed, "what it passed on to #{inspect(lost)} is lost"}])
  end

  defp find(entries, kind, id), do: Enum.find(entries, &(&1["kind"] == kind and &1["id"] == id))

  defp broken(rules), do: for({false, text} <- rules, do: text)
end

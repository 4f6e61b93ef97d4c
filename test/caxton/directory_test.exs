defmodule Caxton.DirectoryTest do
  use Caxton.Case, async: true

  alias Caxton.Directory

  @named "export const onMessage = (m, ctx) => ctx.name"

  test "is searched by name, cost and properties, the cheapest first" do
    skill = unique()

    dear =
      agent!(
        "export const capabilities = [{name: '#{skill}', cost: 9, input: {type: 'string'}, properties: {zone: 'eu'}}]; #{@named}"
      )

    me = register!(capabilities: [[name: skill, cost: 1, properties: %{zone: "us"}]])

    assert [%{agent: ^me}, %{agent: ^dear, cost: 9, input: %{"type" => "string"}}] =
             Directory.search(skill)

    assert [%{agent: ^me}] = Directory.search(name: skill, max_cost: 5)
    assert [%{agent: ^dear}] = Directory.search(name: skill, properties: %{zone: "eu"})
    assert_raise ArgumentError, ~r/did you mean "max_cost"/, fn -> Directory.search(cost: 1) end
  end

  test "tells Elixir and guests of changes, and entries vanish with their agent" do
    {skill, me} = {unique(), register!()}
    :ok = Directory.watch(skill)

    spy =
      agent!(
        "export const init = (ctx) => ctx.watch('#{skill}'), onMessage = (m, ctx) => ctx.send('#{me}', {content: m.content})"
      )

    provider = Task.async(fn -> Directory.advertise(skill) end)
    Task.await(provider)

    for event <- ["registered", "deregistered"], sender <- ["df", spy] do
      assert_receive {:caxton,
                      %{
                        sender: ^sender,
                        content: %{"event" => ^event, "capability" => %{"name" => ^skill}}
                      }}
    end

    assert Directory.search(skill) == []
    assert {:error, %{reason: :unknown_receiver}} = Agent.send({:capability, skill}, [])
  end

  test "routes to the least loaded provider, and spreads ties" do
    skill = unique()
    [one, other] = providers = for _ <- 1..2, do: agent!(@named, capabilities: [skill])

    assert Enum.sort(Enum.uniq(for _ <- 1..60, do: content!({:capability, skill}))) ==
             Enum.sort(providers)

    Enum.each(providers, &Agent.suspend/1)
    for _ <- 1..4, do: Agent.send(one, performative: :inform)
    for _ <- 1..6, do: Agent.send({:capability, skill}, performative: :inform)
    assert for(name <- [one, other], do: elem(Agent.info(name), 1).mailbox) == [5, 5]
  end

  test "a guest's entries commit with its turn" do
    skill = unique()

    agent =
      agent!(
        "export function onMessage({content: [verb, fail]}, ctx) { ctx[verb]('#{skill}'); if (fail) throw 1; return 1 }"
      )

    for {content, count} <- [{["advertise", true], 0}, {["advertise"], 1}, {["withdraw"], 0}] do
      Agent.ask(agent, content: content)
      assert length(Directory.search(skill)) == count
    end
  end

  test "a topic reaches every subscriber, and having none is no error" do
    topic = unique()
    assert Agent.send({:topic, topic}, []) == :ok
    :ok = Agent.subscribe(topic)

    agent =
      agent!(
        "export const init = (ctx) => ctx.subscribe('#{topic}'); export function onMessage(m, ctx) { ctx.unsubscribe('#{topic}'); ctx.publish('#{topic}', m.content + 1) }"
      )

    :ok = Agent.send({:topic, topic}, performative: :inform, content: 1)
    assert {:ok, %{content: 2, sender: ^agent}} = Agent.receive(topic: topic, content: 2)
    assert {:ok, %{content: 1}} = Agent.receive(topic: topic)

    :ok = Agent.unsubscribe(topic)
    :ok = Agent.send({:topic, topic}, [])
    assert {:ok, %{turns: 2, subscriptions: []}} = Agent.info(agent)
    refute_received _
  end
end

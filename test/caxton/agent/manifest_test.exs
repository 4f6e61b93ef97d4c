defmodule Caxton.Agent.ManifestTest do
  use Caxton.Case, async: true

  alias Caxton.ManifestError
  alias Caxton.Agent.Throttle

  @resources %{memory: "10MB", cpu: "500m"}
  @held "export const onMessage = (msg, ctx) => ctx.tools.call('hold', ctx.state.n = msg.content)"

  defp pool!(scaling) do
    platform = platform!(tools: [hold: held_tool()])
    manifest = %{name: "pool", resources: @resources, scaling: scaling}
    {:ok, _} = Agent.start(manifest: manifest, source: @held, platform: platform, tools: ["hold"])
    {platform, "pool"}
  end

  defp replicas(name), do: elem(Agent.info(name), 1).replicas

  @tag :tmp_dir
  test "gives the name, environment and memory, however an editor saved it", %{tmp_dir: dir} do
    source = "export const onMessage = (msg, ctx) => msg.content ? 'x'.repeat(2e7) : ctx.env.WORD"
    utf16 = &:unicode.characters_to_binary(&1, :utf8, {:utf16, &2})

    for save <- [& &1, &("\uFEFF" <> &1), &utf16.("\uFEFF" <> &1, :little), &utf16.(&1, :big)],
        file? <- [true, false] do
      name = unique()

      bytes =
        save.(
          ~s({\r\n"name": "#{name}", "environment": {"WORD": "é"}, "resources": {"memory": "10MB", "cpu": "2"}}\r\n)
        )

      File.write!("#{dir}/m.json", bytes)

      start_supervised!(
        {Agent, manifest: if(file?, do: "#{dir}/m.json", else: bytes), source: source}
      )

      assert content!(name) == "é"
      assert {:ok, %{content: %{"error" => "oom"}}} = Agent.ask(name, content: true)
    end
  end

  test "names every invalid field" do
    manifest = %{
      name: "A b",
      resources: %{memory: "1TB"},
      environment: %{A: 1},
      scaling: %{min_instances: 11},
      scalling: 1
    }

    assert {:error, %ManifestError{errors: errors} = error} =
             Agent.start(manifest: manifest, source: @held)

    assert Enum.sort(Enum.map(errors, &elem(&1, 0))) ==
             ~w(environment.A name resources.cpu resources.memory scaling.min_instances scalling)

    assert Exception.message(error) =~ ~s("resources.cpu" is missing)

    assert {:error, %ManifestError{errors: [{"", "is not JSON" <> _}]}} =
             Agent.start(manifest: "{", source: @held)

    assert {:error, %File.Error{}} = Agent.start(manifest: "no/such.json", source: @held)

    assert_raise ArgumentError, ~r/stateless/, fn ->
      Agent.start(name: "x", source: @held, replicas: [], globals: :keep)
    end
  end

  test "a pool grows to its maximum, keeps no state, and shrinks to its minimum" do
    pool = pool!(%{min_instances: 0, max_instances: 3.0})
    assert replicas(pool) == 0
    for n <- 1..4, do: :ok = Agent.send(pool, content: n)

    held = for n <- 1..3, do: elem(assert_receive({:held, _, ^n}), 1)
    assert {:ok, %{replicas: 3, mailbox: 1}} = Agent.info(pool)
    Enum.each(held, &send(&1, "done"))
    assert_receive {:held, last, 4}
    send(last, "done")

    for _ <- 1..4, do: assert_receive({:caxton, %{sender: "pool", content: "done"}})
    assert state!(pool) == %{}
    eventually(fn -> replicas(pool) == 0 end)
  end

  test "a pool that stops waits for its turns, and reports those that it gives up" do
    pool = pool!(%{})
    for n <- 1..2, do: :ok = Agent.send(pool, content: n)
    assert_receive {:held, first, 1}
    assert_receive {:held, _second, 2}

    stopping = Task.async(fn -> Agent.stop(pool, timeout: 2_000) end)
    send(first, "done")
    assert_receive {:caxton, %{content: "done"}}
    assert_receive {:caxton, %{sender: "ams", performative: :failure}}
    assert Task.await(stopping) == :ok
  end

  test "an agent over its fuel rate holds its mail, and takes it up again" do
    echo = "export const onMessage = (msg) => msg.content"
    starved = agent!(echo, fuel_rate: 1)
    assert content!(starved, 1) == 1
    :ok = Agent.send(starved, content: 2)
    assert {:ok, %{mailbox: 1, fuel: fuel}} = Agent.info(starved)

    slowed = agent!(echo, fuel_rate: 4 * fuel)
    assert for(n <- 1..6, do: content!(slowed, n)) == Enum.to_list(1..6)
  end

  test "fuel is earned at the rate, up to a second's worth" do
    assert {:go, throttle} = Throttle.admit(Throttle.new(1_000, nil), 0, 0)
    assert {{:wait, 400}, throttle} = Throttle.admit(Throttle.charge(throttle, 1_500), 0, 100)
    assert {:go, throttle} = Throttle.admit(throttle, 0, 60_000)
    assert {{:wait, 1}, _} = Throttle.admit(Throttle.charge(throttle, 1_001), 0, 60_000)

    assert {{:wait, 1_999_000}, _} =
             Throttle.admit(Throttle.charge(throttle, 2_000_000), 0, 60_000)
  end

  test "a failed turn pays for its fuel too" do
    agent = agent!("export const onMessage = () => { throw 1 }", fuel_rate: 1)
    assert {:ok, %{performative: :failure}} = Agent.ask(agent, [])
    :ok = Agent.send(agent, [])
    assert {:ok, %{mailbox: 1}} = Agent.info(agent)
  end

  test "a replica's ask outlives the end of a timer's turn" do
    {test, pool} = {register!(), unique()}

    source = """
    export const init = (ctx) => ctx.setTimer("tick", { every: 5 });
    export const onTimer = async (name, ctx) => ctx.send("#{test}", { content: await ctx.find("none") });
    export const onMessage = async (msg, ctx) => (await ctx.ask("#{test}", { content: "question" })).content;
    """

    agent!(source, name: pool, replicas: [min: 2])
    asking = Task.async(fn -> content!(pool) end)
    assert_receive {:caxton, %{content: "question"} = question}
    {:ok, %{turns: turns}} = Agent.info(pool)
    eventually(fn -> elem(Agent.info(pool), 1).turns > turns + 2 end)
    :ok = Agent.send(Message.reply(question, :inform, "answer"))
    assert Task.await(asking) == "answer"
  end
end

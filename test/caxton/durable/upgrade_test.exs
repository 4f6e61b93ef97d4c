Code.require_file("../../fixtures/hooked_store.exs", __DIR__)

defmodule Caxton.Durable.UpgradeTest do
  # The upgrade from format 1 is cut short at each of its writes. The README of the fixture
  # `format-1-in-flight` says what its agents hold.

  use Caxton.Case, async: true

  alias Caxton.Durable.Records
  alias Caxton.Store.Binaries

  @moduletag :tmp_dir
  @moduletag timeout: 600_000

  # These are the sources that the fixtures' stopped agents were started with, to the byte.
  @away """
  export const init = (ctx) => ctx.state.log = [];
  export const onMessage = ({content}, ctx) => ctx.state.log.push(content);
  """

  @log """
  export const init = (ctx) => ctx.state.log = [];
  export const onTimer = (name, ctx) => ctx.state.log.push(name);
  export async function onMessage({content}, ctx) {
    if (content?.run) await eval(`(async () => { ${content.run} })()`);
    else if (content !== null) ctx.state.log.push(content);
    return ctx.state.log;
  }
  """

  @stopped %{"format-1" => [away: @away], "format-1-in-flight" => [away: @log, retired: @log]}

  for {fixture, writes} <- [{"format-1", 20}, {"format-1-in-flight", 70}] do
    test "#{fixture} opens whole, at whichever write its upgrade ends", %{tmp_dir: folder} do
      assert cut_at_each_write(unquote(fixture), folder, 0) > unquote(writes)
    end
  end

  for {fixture, kills} <- [{"format-1", [6, 3]}, {"format-1-in-flight", [20, 25, 30]}] do
    test "#{fixture} opens whole after kill -9 in its upgrade", %{tmp_dir: folder} do
      path = copy(unquote(fixture), folder, "killed")

      script = [
        "-pa",
        Application.app_dir(:caxton_ex, "ebin"),
        "test/fixtures/killed_upgrade.exs"
      ]

      for writes <- unquote(kills) do
        assert {_output, 137} = System.cmd("elixir", script ++ [path, "#{writes}"])
      end

      assert_whole(unquote(fixture), path)
    end
  end

  defp copy(fixture, folder, name) do
    path = Path.join(folder, "#{name}.db")
    File.cp!("test/fixtures/#{fixture}/agents.db", path)
    path
  end

  # Returns the number of writes with which the upgrade ran to its end.
  defp cut_at_each_write(fixture, folder, allowed) do
    path = copy(fixture, folder, allowed)
    outcome = upgrade_until_cut(fixture, path, allowed)
    assert_whole(fixture, path)
    if outcome == :cut, do: cut_at_each_write(fixture, folder, allowed + 1), else: allowed
  end

  # No write gets through after the allowed ones, so the file is left as a crash would leave it.
  defp upgrade_until_cut(fixture, path, allowed) do
    writes = :atomics.new(1, [])

    around = fn kind, call ->
      if kind == :write and :atomics.add_get(writes, 1, 1) > allowed do
        {:error, "the power is off"}
      else
        call.()
      end
    end

    platform = platform!(store: {Caxton.HookedStore, path: path, around: around})
    start_stopped(fixture, platform)

    outcome =
      eventually(fn ->
        cond do
          :atomics.get(writes, 1) > allowed -> :cut
          leftovers(platform) == [] -> :finished
          true -> nil
        end
      end)

    stop_supervised!(platform)
    outcome
  end

  defp start_stopped(fixture, platform) do
    for {name, source} <- @stopped[fixture] do
      Agent.start(name: "#{name}", source: source, platform: platform, durable: true, tenant: "t")
    end
  end

  # Returns the keys of mail that is not done with, and of the agents' records of format 1.
  defp leftovers(platform) do
    {:ok, agents} = Binaries.list_all(platform, "caxton/agents/")
    {:ok, started} = Binaries.list_all(platform, "caxton/started/")
    {:ok, records} = Records.read_all(platform, agents ++ started)

    for {key, %{format: format}} <- Enum.zip(agents ++ started, records),
        format == 1 or String.contains?(key, ["/inbox/", "/outbox/"]),
        do: key
  end

  defp assert_whole(fixture, path) do
    platform = platform!(store: {Caxton.Stores.SQLite, path: path})
    start_stopped(fixture, platform)
    assert_agents(fixture, platform)
    assert Caxton.Platform.health(platform).stranded == %{}
    stop_supervised!(platform)
  end

  defp assert_agents("format-1", platform) do
    assert Agent.list(platform: platform) == ~w(away keeper)
    await_outbox(platform, "keeper")
    assert content!({platform, "keeper"}) == ["reloaded", "v", %{"n" => 1}]
    assert {:ok, keeper} = Agent.info({platform, "keeper"})
    assert Enum.take(keeper.state["log"], 3) == ["before", 2 ** 70, "waiting"]
    assert Enum.count(keeper.state["log"], &(&1 == "waiting")) == 1

    assert %{tenant: "t", timers: ["yearly"], subscriptions: ["news"], capabilities: ["c"]} =
             keeper

    assert_indexed(platform, "keeper")

    :ok = Agent.send({platform, "away"}, performative: :inform, content: "last")
    eventually(fn -> "last" in state!({platform, "away"})["log"] end)
    assert state!({platform, "away"})["log"] == ["letter", "last"]
  end

  # An ask waits behind the mail that an agent has, so its reply shows any repeat.
  defp assert_agents("format-1-in-flight", platform) do
    assert Agent.list(platform: platform) ==
             ~w(away clock hub past-1 post re/loaded retired unsure)

    for sender <- ~w(post unsure), do: await_outbox(platform, sender)
    assert content!({platform, "away"}) == ~w(waiting first second third)

    # The marks must not hold back a sender's new mail.
    send_again = "ctx.send('hub', {performative: 'inform', content: 'again'})"
    content!({platform, "past-1"}, %{run: send_again})
    await_outbox(platform, "past-1")
    {past, rest} = Enum.split(content!({platform, "hub"}), 2)
    assert Enum.sort(past) == ["past-1", "past-2"]
    assert rest == ["once", %{"run" => ""}, 1, %{"two" => 2 ** 70}, "three", "again"]
    assert {:ok, [_, _, _]} = Binaries.list_all(platform, "caxton/agents/hub/marks/")

    eventually(fn -> "often" in state!({platform, "clock"})["log"] end)
    :ok = Agent.send({platform, {:topic, "news"}}, performative: :inform, content: "published")
    read_key = "ctx.state.log.push(await ctx.store.retrieve('k'))"
    assert content!({platform, "clock"}, %{run: read_key}) == ~w(overdue often published v)

    assert {:ok, %{timers: ["far", "often"], subscriptions: ["news"], capabilities: ["time"]}} =
             Agent.info({platform, "clock"})

    assert_indexed(platform, "clock")
    assert content!({platform, "re/loaded"}) == ["reloaded", "old", %{"run" => ""}]
    assert content!({platform, "retired"}) == ["kept"]
  end

  defp await_outbox(platform, name) do
    eventually(fn -> match?({:ok, %{outbox: 0}}, Agent.info({platform, name})) end)
  end

  defp assert_indexed(platform, name) do
    assert Binaries.list_all(platform, "caxton/topics/") ==
             {:ok, [Caxton.Durable.Keys.topic("news", name)]}
  end
end

defmodule Caxton.FormatsTest do
  # What a release stored must open in every later one. These fixtures are never made anew: a new format gets a new folder.

  use Caxton.Case, async: true

  @stored "test/fixtures/format-1"

  test "modules of format 1 run, and so does an agent of ABI 1" do
    modules = :erlang.binary_to_term(File.read!("#{@stored}/modules.etf"))
    assert Caxton.run(modules.function, 0) == {:ok, 1}
    assert Caxton.run(modules.script, nil) == {:ok, [2]}
    assert Caxton.run(modules.command, nil) == {:ok, 3}

    name = unique()
    start_supervised!({Agent, name: name, module: modules.agent})
    assert content!(name) == 4
  end

  @tag :tmp_dir
  test "records of format 1 open whole", %{tmp_dir: folder} do
    File.cp_r!(@stored, folder)

    for store <- [
          {Caxton.Stores.SQLite, path: "#{folder}/agents.db"},
          {Caxton.Stores.File, path: "#{folder}/files", encryption_key: <<1::256>>}
        ] do
      platform = platform!(store: store)
      eventually(fn -> state!({platform, "keeper"})["log"] == ["before", 2 ** 70, "waiting"] end)

      assert {:ok,
              %{tenant: "t", timers: ["yearly"], subscriptions: ["news"], capabilities: ["c"]}} =
               Agent.info({platform, "keeper"})

      assert content!({platform, "keeper"}) == ["reloaded", "v", %{"n" => 1}]

      source = """
      export const init = (ctx) => ctx.state.log = [];
      export const onMessage = ({content}, ctx) => ctx.state.log.push(content);
      """

      {:ok, _} =
        Agent.start(name: "away", source: source, platform: platform, durable: true, tenant: "t")

      eventually(fn -> state!({platform, "away"})["log"] == ["letter"] end)
    end
  end

  @in_flight "test/fixtures/format-1-in-flight"

  # The source of its agents, to the byte. The fixture's README says what each of them holds.
  @log """
  export const init = (ctx) => ctx.state.log = [];
  export const onTimer = (name, ctx) => ctx.state.log.push(name);
  export async function onMessage({content}, ctx) {
    if (content?.run) await eval(`(async () => { ${content.run} })()`);
    else if (content !== null) ctx.state.log.push(content);
    return ctx.state.log;
  }
  """

  @tag :tmp_dir
  test "work that was in flight in format 1 takes effect exactly once", %{tmp_dir: folder} do
    File.cp_r!(@in_flight, folder)

    for store <- [
          {Caxton.Stores.SQLite, path: "#{folder}/agents.db"},
          {Caxton.Stores.File, path: "#{folder}/files", encryption_key: <<1::256>>}
        ] do
      platform = platform!(store: store)
      log = fn name -> state!({platform, name})["log"] end
      assert Agent.list(platform: platform) == ~w(clock hub past-1 post re/loaded unsure)

      # A sender's mail keeps its order, so a repeat of "once" would come before this.
      send_again = "ctx.send('hub', {performative: 'inform', content: 'again'})"
      content!({platform, "unsure"}, %{run: send_again})
      eventually(fn -> "again" in log.("hub") end)
      assert Enum.sort(Enum.take(log.("hub"), 2)) == ["past-1", "past-2"]
      handled = ["once", %{"run" => ""}]
      waiting = [1, %{"two" => 2 ** 70}, "three"]
      assert Enum.drop(log.("hub"), 2) == handled ++ waiting ++ ["again"]

      eventually(fn -> log.("clock") -- ["far"] == ["overdue", "often"] end)

      assert {:ok, %{timers: ["far", "often"], subscriptions: ["news"], capabilities: ["time"]}} =
               Agent.info({platform, "clock"})

      read_key = "ctx.state.log = [await ctx.store.retrieve('k')]"
      assert content!({platform, "clock"}, %{run: read_key}) == ["v"]
      assert content!({platform, "re/loaded"}) == ["reloaded", "old", %{"run" => ""}]

      for name <- ["away", "retired"] do
        opts = [name: name, source: @log, platform: platform, durable: true, tenant: "t"]
        {:ok, _} = Agent.start(opts)
      end

      eventually(fn -> log.("away") == ~w(waiting first second third) end)
      assert content!({platform, "retired"}) == ["kept"]
    end
  end

  test "a failed turn of format 1 replays to its error" do
    export = File.read!("#{@stored}/failure.json")
    {:ok, %{"error" => %{"message" => message}}} = Caxton.Codec.from_json(export)
    assert message =~ "hello,1,7,0."

    source = """
    export async function onMessage({content}, ctx) {
      throw new Error([content, ctx.state.n, await ctx.tools.call("rate"), Math.random(), Date.now()]);
    }
    """

    assert %{error: %{kind: :js_error, message: ^message}} =
             Caxton.Testing.replay(export, source: source)
  end
end

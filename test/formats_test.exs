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

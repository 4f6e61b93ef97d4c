defmodule Caxton.SdkTest do
  use Caxton.Case, async: false

  import Caxton.Wasm

  alias Caxton.Protocol
  alias Caxton.Toolchains.Starter

  @moduletag :external
  @moduletag :tmp_dir
  @moduletag timeout: 900_000

  for language <- Starter.languages() do
    test "two commands make a #{language} agent", %{tmp_dir: dir} do
      ExUnit.CaptureIO.capture_io(fn ->
        Mix.Task.rerun("caxton.new", ["#{dir}/my agent", "--lang", unquote(language)])
        Mix.Task.rerun("caxton.build", ["#{dir}/my agent", "--output", "#{dir}/out/agent"])
      end)

      name = unique()
      start_supervised!({Agent, name: name, path: "#{dir}/out/agent"})

      for content <- [
            %{"text" => "é \"😀\" %s\n", "list" => [1, 2.5, nil, true]},
            2 ** 70,
            String.duplicate("x", 200_000)
          ],
          do: assert(content!(name, content) == content)

      assert :ok = Agent.reload(name, path: "#{dir}/out/agent")
      assert {:ok, %{failures: 0}} = Agent.info(name)
    end
  end

  test "a contract net has a bidder in each language", %{tmp_dir: dir} do
    languages = Starter.languages()
    rates = Map.new(Enum.with_index(languages, 1))
    platform = platform!(tools: [rate: &Map.fetch!(rates, &1)])

    for language <- languages do
      path = build!("#{dir}/#{language}", language, "bidder")
      start_supervised!({Agent, name: language, platform: platform, path: path, tools: ["rate"]})

      assert {:ok, %{performative: :failure, content: failure}} =
               Agent.ask({platform, language}, performative: :cfp, content: "x")

      assert %{"error" => "js_error", "message" => message} = failure
      assert message =~ "the weight must be a number"
    end

    for {winner, rate} <- rates do
      choose = fn bids ->
        assert Map.new(bids, &{&1.sender, &1.content}) ==
                 Map.new(rates, fn {name, rate} -> {name, rate * 2.5} end)

        Enum.find(bids, &(&1.content == rate * 2.5))
      end

      assert {:ok, %{results: [%{sender: ^winner, content: 1}]}} =
               Protocol.contract_net({platform, {:capability, "shipping"}}, 2.5,
                 choose: choose,
                 timeout: 30_000
               )

      assert state!({platform, winner}) == 1
    end
  end

  test "TypeScript imports from npm, and its stacks name its own lines", %{tmp_dir: dir} do
    main =
      "import { check } from './lib/check';\n\nexport default (input: number[]) => check(input);\n"

    check = """
    import { sum } from "lodash-es";
    type Amounts = number[];

    export function check(amounts: Amounts) {
      if (sum(amounts) > 5) throw new Error("too much");
      return sum(amounts);
    }
    """

    path = build!("#{dir}/a", "typescript", "echo", [{"agent.ts", main}, {"lib/check.ts", check}])
    assert js(File.read!(path), [1, 2]) == {:ok, 3}
    assert {:error, %{stack: stack}} = js(File.read!(path), [3, 4])
    assert stack =~ ~r/at check \(lib\/check.ts:5:\d+\).*\(agent.ts:3:/s
  end

  test "a C command has the given environment and no files", %{tmp_dir: dir} do
    File.write!("#{dir}/main.c", ~S"""
    #include <stdio.h>
    #include <stdlib.h>
    int main(void) {
      printf("[\"%s\", %d, %d]", getenv("A"), getenv("PATH") != NULL, fopen("main.c", "r") != NULL);
    }
    """)

    {_, 0} =
      System.cmd("clang-19", ~w(--target=wasm32-wasi --sysroot=/usr main.c -o main.wasm), cd: dir)

    {:ok, module} = Caxton.load(File.read!("#{dir}/main.wasm"))
    assert Caxton.run(module, nil, env: [A: "b"]) == {:ok, ["b", 0, 0]}
  end

  test "a Python agent has fresh randomness, timers, asks and caps", %{tmp_dir: dir} do
    app = """
    import random, caxton
    class Probe(caxton.Agent):
        def on_timer(self, name, ctx):
            ctx.send(name, performative="inform", content="rang")
        def on_message(self, message, ctx):
            ctx.state["last"] = message.content
            return eval(message.content)
    WitWorld = caxton.export(Probe())
    """

    name = unique()
    path = build!("#{dir}/a", "python", "echo", [{"app.py", app}])
    start_supervised!({Agent, name: name, path: path, fuel: 500_000_000})
    assert content!(name, "random.random()") != content!(name, "random.random()")

    assert content!(
             name,
             "ctx.ask('#{agent!("export const onMessage = (m) => m.content + 1")}', content=1).content"
           ) ==
             2

    assert content!(name, "ctx.store('k', [1], ttl=60000) or ctx.retrieve('k')") == [1]
    bidder = agent!("export const onMessage = () => 7")

    assert [nil, %{"content" => 7}] =
             content!(name, "ctx.request('protocol', 'query', '#{bidder}', 1, {})")

    net =
      "ctx.request('award', ctx.request('contractNet', '#{bidder}', 1, {})['net'], ['#{bidder}'])"

    assert %{"accepted" => [%{"sender" => ^bidder}], "results" => [%{"content" => 7}]} =
             content!(name, net)

    last = "ctx.set_timer('#{register!()}', after=1) or 1"
    content!(name, last)
    assert_receive {:caxton, %{content: "rang"}}

    for {code, kind} <- [
          {"sum(range(10**12))", "fuel_exhausted"},
          {"bytes(10**9)", "oom"},
          {"open('/etc/passwd')", "js_error"},
          {"ctx.ask('nobody')", "js_error"}
        ],
        do:
          assert(
            {:ok, %{performative: :failure, content: %{"error" => ^kind}}} =
              Agent.ask(name, content: code)
          )

    assert state!(name) == %{"last" => last}
  end
end

defmodule Mix.Caxton.CLITest do
  use Caxton.Case

  import Caxton.WebClient
  import ExUnit.CaptureIO

  @moduletag :tmp_dir
  @moduletag timeout: 180_000

  @counter "export const onMessage = (msg, ctx) => (console.log(msg.content.say), ctx.state.n = (ctx.state.n ?? 0) + 1)"

  setup %{tmp_dir: dir} do
    File.write!("#{dir}/counter.js", @counter)

    on_exit(fn ->
      Enum.each(~w(CAXTON_URL CAXTON_API_KEY), &System.delete_env/1) &&
        Logger.delete_module_level(Caxton.Sandbox.Log)
    end)

    %{file_: "#{dir}/counter.js"}
  end

  defp connect(url, key), do: System.put_env(%{"CAXTON_URL" => url, "CAXTON_API_KEY" => key})

  # The exit status, and what was printed.
  defp mix([task | args]) do
    with_io(fn ->
      try do
        Mix.Task.rerun("caxton.#{task}", args)
        0
      rescue
        error in Mix.Error ->
          tap(error.mix, fn _ -> if "--json" not in args, do: IO.puts(error.message) end)
      end
    end)
  end

  defp json!(args), do: with({0, output} <- mix(args ++ ["--json"]), do: data(output))

  # A real `mix` in another process, which ends with its port.
  defp spawn_mix(args, env) do
    leash = ~S(mix "$@" & pid=$!; echo $pid; read -r _; kill -KILL $pid 2>/dev/null)

    env =
      for {name, value} <- [MIX_ENV: "test"] ++ env,
          do: {~c"#{name}", value && to_charlist(value)}

    port =
      Port.open({:spawn_executable, "/bin/bash"}, [
        :binary,
        :stderr_to_stdout,
        line: 10_000,
        env: env,
        args: ["-c", leash, "leash" | args]
      ])

    {port, line(port)}
  end

  defp line(port) do
    assert_receive {^port, {:data, {:eol, text}}}, 60_000
    text
  end

  defp server(dir, key) do
    {port, pid} =
      spawn_mix(~w(caxton.server --port 0 --json --data) ++ ["#{dir}/data"], CAXTON_API_KEY: key)

    # An agent that comes back may log first.
    said = data(Enum.find(Stream.repeatedly(fn -> line(port) end), &String.starts_with?(&1, "{")))
    connect(said["url"], key || said["api_key"])
    {said, {port, pid}}
  end

  test "what was deployed to the server survives a kill and a stop, and its log can be followed",
       %{
         tmp_dir: dir,
         file_: file
       } do
    assert {%{"api_key" => key}, first} = server(dir, false)
    assert {0, "Deployed counter\n"} = mix(~w(deploy --name counter) ++ [file])
    assert {0, "Sent in " <> _} = mix(~w(send --to counter --content {}))
    assert {1, "another server" <> _} = mix(~w(server --data) ++ ["#{dir}/data"])

    {wrong, _pid} =
      spawn_mix(~w(caxton.server --port 0 --data) ++ ["#{dir}/other", "--certfile", file], [])

    assert Enum.find(Stream.repeatedly(fn -> line(wrong) end), &(&1 =~ "(Mix)")) =~
             "holds no certificate"

    {console, _pid} =
      for {signal, count} <- [KILL: 2, TERM: 3], reduce: first do
        {_port, pid} ->
          System.cmd("kill", ["-#{signal}", pid])

          eventually(fn ->
            not match?({_, 0}, System.cmd("kill", ["-0", pid], stderr_to_stdout: true))
          end)

          {said, next} = server(dir, "given")
          assert Map.keys(said) == ["url"]
          assert %{"content" => ^count} = json!(~w(send --to counter --content {} --wait-reply))
          next
      end

    {follower, _pid} = spawn_mix(~w(caxton.logs counter --follow --json), [])
    assert %{"text" => "undefined"} = data(line(follower))
    mix(~w(send --to counter --content {"say":"later"}))
    assert Enum.find(Stream.repeatedly(fn -> data(line(follower)) end), &(&1["text"] == "later"))

    assert Enum.find(Stream.repeatedly(fn -> line(console) end), &(&1 =~ "later")) =~
             ~s(agent "counter" logged: later)

    assert File.read!("#{dir}/data/audit.jsonl") =~ ~s("action":"deploy")

    assert {_, 3} =
             System.cmd("mix", ["caxton.agents"],
               env: [{"CAXTON_API_KEY", key}, {"MIX_ENV", "test"}],
               stderr_to_stdout: true
             )
  end

  test "each task has help, and a mistake is named", %{file_: file} do
    for path <- Path.wildcard("lib/mix/tasks/*.ex"),
        ["caxton", task, "ex"] = String.split(Path.basename(path), ".") do
      assert {0, help} = mix([task, "--help"])
      assert help =~ "mix caxton.#{task}" or task == "toolchains"
    end

    connect("http://127.0.0.1:#{Caxton.Nodes.free_port()}", "key")

    for {args, status, advice} <- [
          {["run", file, "--fuel", "1_000"], 2, "--fuel takes a whole number"},
          {["run", file, "--feul", "1"], 2, ~s(did you mean "--fuel"?)},
          {~w(run agent.ts), 2, "build it first"},
          {["deploy", file | ~w(--name a --reload --tenant t)], 2, "keeps the agent's options"},
          {~w(agents), 3, "cannot be reached: connection refused"}
        ] do
      assert {^status, said} = mix(args)
      assert said =~ advice
    end
  end

  test "the tasks say what happened, in text that cannot command a terminal", %{file_: file} do
    connect(api!().url, "deployer")
    assert {0, _} = mix(["deploy", file, "--name", "a b"])

    assert {0, "inform from a b in c1\n1\n"} =
             mix([
               "send",
               "--to",
               "a b",
               "--content",
               ~S({"say": "\u001b[2J\u009b\nx"}),
               "--wait-reply",
               "--conversation",
               "c1"
             ])

    assert {0, table} = mix(["agents"])
    assert table =~ ~r/^a b +running +- +0 +2 +0 /m

    for args <- [["logs"], ["logs", "a b", "--json"], ["trace", "c1"], ["trace", "c1", "--json"]] do
      assert {0, output} = mix(args)
      assert output =~ ~r/\\u001b\[2J\\u009b\\nx/i
    end

    assert %{"conversations" => [%{"id" => "c1"}]} = json!(["trace"])

    assert elem(mix(["metrics", "--agent", "a b"]), 1) =~
             ~s(caxton_agent_turns_total{agent="a b"} 2)

    assert %{"metrics" => [_ | _]} = json!(["metrics"])
    assert {0, "Reloaded a b\n"} = mix(["deploy", file, "--name", "a b", "--reload"])
    assert %{"state" => %{"n" => 1}} = json!(["agents", "a b"])
    assert {1, failure} = mix(["send", "--to", "a b", "--wait-reply", "--json"])
    assert data(failure)["content"]["error"] == "js_error"
    assert {0, export} = mix(["agents", "a b", "--failures"])
    assert Caxton.Testing.replay(export, source: @counter).error.kind == :js_error
    assert {0, "Stopped a b\n"} = mix(["agents", "a b", "--stop"])
  end

  test "exit statuses tell a refusal from a wrong argument and from no server, and each task has help",
       %{file_: file} do
    connect(api!().url, "operator")

    for {args, status, cause} <- [
          {~w(send --to nobody), 1, "unknown_receiver"},
          {["deploy", file, "--name", "a"], 1, "deploy_agent"},
          {~w(trace none), 1, "no conversation"},
          {~w(logs nobody), 1, "no agent"},
          {~w(metrics --agent nobody), 1, "no guest"},
          {~w(send --content 1), 2, "--to is needed"},
          {~w(send --to a --content {), 2, "not JSON"},
          {~w(send --to a --timeout 5), 2, "unit"},
          {~w(deploy none.js --name a), 2, "cannot read"},
          {~w(agents --al), 2, "--al"},
          {["agents", ""], 2, "cannot be a name"},
          {~w(trace ..), 2, "cannot be a name"},
          {~w(send --to a --performative bogus), 2, "unknown performative"},
          {~w(server --port 70000 --data) ++ [Path.dirname(file)], 2, "65535"}
        ] do
      assert {^status, output} = mix(args ++ ["--json"])
      assert data(output)["error"]["message"] =~ cause
    end

    connect("http://127.0.0.1:#{Caxton.Servers.free_port()}", "operator")
    assert {3, _} = mix(["agents"])

    for task <- ~w(server deploy send agents logs trace metrics sign run profile),
        do: assert(elem(mix([task, "--help"]), 1) =~ "mix caxton.#{task}")
  end

  test "a kind is deployed, listed and erased", %{tmp_dir: dir} do
    connect(api!([], store: {Caxton.Stores.SQLite, path: "#{dir}/db"}).url, "deployer")
    File.write!(file = "#{dir}/cart.js", "export const onMessage = (msg) => 1")

    assert {0, "Deployed cart\n"} =
             mix(["deploy", file | ~w(--name cart --kind --idle 1s --max-agents 5)])

    assert {0, _reply} = mix(~w(send --to cart/1 --wait-reply --content 1))
    assert {0, table} = mix(["kinds"])
    assert table =~ ~r/^cart +- +1000 +5/m
    assert {0, "cart/1\n"} = mix(~w(kinds cart))
    assert {0, "Erased cart\n"} = mix(~w(kinds cart --erase))
    assert {0, "There are no kinds.\n"} = mix(["kinds"])
  end

  @tag :capture_log
  test "dead letters are listed as text, redelivered and discarded", %{tmp_dir: dir} do
    connect(
      api!([durable: true], store: {Caxton.Stores.SQLite, path: "#{dir}/db"}).url,
      "deployer"
    )

    File.write!(
      file = "#{dir}/broken.js",
      "export const onMessage = (msg) => { throw new Error(msg.content) }"
    )

    bounds = ~w(--retry 2 --max-dead-letters 3 --max-dead-letter-age 1d)

    assert {0, _} =
             mix([
               "deploy",
               file,
               "--name",
               "a",
               "--options",
               ~s({"retry": {"backoff": [1, 1]}}) | bounds
             ])

    assert {0, "There are no dead letters.\n"} = mix(~w(dead_letters a))

    for content <- ["1", "2", "3", ~S("\u001b[2J\u009b\nx")] do
      assert {1, _failure} = mix(~w(send --to a --wait-reply --content) ++ [content])
    end

    assert %{"dead_letters" => [%{"id" => first, "attempts" => 2}, %{"id" => second}, _]} =
             json!(~w(dead_letters a))

    assert {0, table} = mix(~w(dead_letters a))
    assert table =~ ~r/Error: \\u001b\[2J\\u009b\\nx/i
    assert length(String.split(table, "\n", trim: true)) == 4
    refute table =~ "\e"

    assert {0, page} = mix(~w(dead_letters a --limit 1 --after #{first}))
    assert page =~ "with --after #{second}"
    assert {0, shown} = mix(~w(agents a))
    assert shown =~ ~r/OUTBOX +DEAD_LETTERS\n.* 0 +3\n/

    assert mix(~w(dead_letters a --discard #{first})) ==
             {0, "Discarded dead letter #{first} of a\n"}

    assert {1, "the agent has no dead letter" <> _} = mix(~w(dead_letters a --redeliver #{first}))
    File.write!(file, @counter)
    assert {0, _} = mix(["deploy", file | ~w(--name a --reload)])
    assert {0, "Redelivered all dead letters of a\n"} = mix(~w(dead_letters a --redeliver all))
    eventually(fn -> json!(~w(agents a))["state"] == %{"n" => 2} end)

    for {args, cause} <- [
          {~w(dead_letters a --discard 1 --redeliver 2), "only one"},
          {~w(dead_letters a --discard all --limit 1), "--limit"},
          {["dead_letters", "a", "--discard", ""], "cannot be a name"},
          {["deploy", file | ~w(--name b --backoff 1s)], "such as 1s,1m"},
          {["deploy", file | ~w(--name b --backoff 2s,1s)], "in that order"},
          {["deploy", file | ~w(--name b --max-dead-letter-age 3)], "--max-dead-letter-age must"},
          {["send", "--to", "a", "--idempotency-key", "k\r\nx: y"], "control characters"}
        ] do
      assert {2, said} = mix(args)
      assert said =~ cause
    end
  end

  @tag :capture_log
  test "an outage shows in health, and a send with a key can be repeated after it", %{
    tmp_dir: dir,
    file_: file
  } do
    {store, switches} = Caxton.OutageStore.new(dir)
    connect(api!([durable: true], store: store).url, "admin")
    assert {0, _} = mix(["deploy", file, "--name", "a"])
    assert mix(~w(health)) == {0, "status: healthy\nstore: up\nstranded: 0\n"}

    Caxton.OutageStore.set(switches, :hang)
    send = ~w(send --to a --content {} --idempotency-key order-17)
    assert {1, output} = mix(send ++ ~w(--timeout 200ms --json))
    assert %{"code" => "timeout", "outcome" => "unknown"} = data(output)["error"]
    assert {1, health} = mix(~w(health --details))
    assert health =~ "store: down\nstranded: 0\nthe store failed: it does not answer\n"

    Caxton.OutageStore.set(switches, :up)
    assert {0, "Sent in " <> _} = mix(send)
    assert %{"content" => 2} = json!(~w(send --to a --content {} --wait-reply))

    Mix.Caxton.Client.request!(:post, ["cluster", "drain"], body: %{})
    assert {1, "status: draining\n" <> _} = mix(~w(health))
  end

  test "a signed deployment and a signed message pass", %{tmp_dir: dir, file_: file} do
    %{"public_key" => public} = json!(["sign", "--generate", key = "#{dir}/key"])
    assert {2, _} = mix(["sign", "--generate", key])
    connect(api!([signers: [public]], tools: [t: & &1]).url, "deployer")
    terms = [file, "--name", "a", "--tool", "t"]
    assert {1, _} = mix(["deploy" | terms])
    %{"signature" => signature} = json!(["sign", "--key", key | terms])

    assert {0, _} =
             mix([
               "deploy",
               "--signature",
               signature,
               "--options",
               json(%{policy: %{signed_by: [public]}}) | terms
             ])

    assert {1, _} = mix(~w(send --to a --content {}))

    assert %{"content" => 1} =
             json!(~w(send --to a --content {"say":1.0} --wait-reply --key) ++ [key])
  end

  test "run and profile need no server", %{tmp_dir: dir, file_: file} do
    File.write!(sum = "#{dir}/sum.js", "export default ([a, b], ctx) => a + b + ctx.env.UNIT")

    File.write!(
      "#{dir}/in.json",
      :unicode.characters_to_binary("\uFEFF[1,\r\n2]", :utf8, {:utf16, :little})
    )

    args = [sum, "--input", "@#{dir}/in.json", "--env", "UNIT=kg"]
    assert mix(["run" | args]) == {0, ~s("3kg"\n)}

    assert %{"runs" => 20, "fuel" => fuel, "memory" => memory, "time_us" => %{"p50" => _}} =
             json!(["profile", "--runs", "20" | args])

    assert fuel > 0 and memory > 0

    assert {result, "hi\n"} =
             with_io(:stderr, fn -> json!(["run", file, "--content", ~s({"say": "hi"})]) end)

    assert %{"messages" => [%{"content" => 1}], "state" => %{"n" => 1}} = result
    assert {1, "fuel_exhausted" <> _} = mix(["run", "--fuel", "1000" | args])

    assert {{1, "js_error" <> _}, "    at " <> _} =
             with_io(:stderr, fn -> mix(["profile", file]) end)
  end
end

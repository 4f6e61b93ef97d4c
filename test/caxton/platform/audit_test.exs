defmodule Caxton.Platform.AuditTest do
  use Caxton.TenantCase, async: true

  import ExUnit.CaptureLog

  defmodule Sink do
    @behaviour Caxton.Audit

    def init(opts), do: {:ok, opts[:test]}

    def write(line, test) do
      {:ok, fields} = Caxton.Codec.from_json(line)
      if fields["agent"] == "fatal", do: Process.exit(self(), :kill)
      send(test, {:audit, fields})
      {:ok, test}
    end
  end

  @caller "export const onMessage = ({content}, ctx) => ctx.tools.call(...content).then(() => 1, () => 0)"

  setup do
    secrets = {Caxton.Tools.Secrets, provider: fn _name, _context -> {:ok, "hunter2"} end}
    %{platform: platform!(audit: {Sink, test: self()}, tools: [secrets: secrets])}
  end

  defp start(platform, name, opts),
    do: Agent.start([name: name, source: @caller, platform: platform] ++ opts)

  test "records a start with its code and grants, a reload and a stop", %{platform: platform} do
    {:ok, _} = start(platform, "a", tenant: "t", tools: [:secrets], mobility: [:clone])
    assert_received {:audit, %{"event" => "started", "agent" => "a", "tenant" => "t"} = started}
    assert %{"tools" => ["secrets"], "mobility" => ["clone"]} = started["grants"]

    :ok = Agent.reload({platform, "a"}, source: "export const onMessage = () => 2")
    assert_received {:audit, %{"event" => "reloaded", "agent" => "a", "module" => module}}
    assert module =~ ~r/\A[0-9a-f]{64}\z/ and module != started["module"]

    stop_supervised!(platform)
    assert_received {:audit, %{"event" => "stopped", "agent" => "a"}}
  end

  test "records the name of a secret, and never its value", %{platform: platform} do
    {:ok, _} = start(platform, "a", tools: [:secrets])
    assert content!({platform, "a"}, ["secrets", %{name: "STRIPE\nKEY"}]) == 1
    assert_received {:audit, %{"event" => "secret_read", "secret" => "STRIPE\nKEY"} = line}
    refute inspect(line) =~ "hunter2"
  end

  test "records refusals by a policy, a missing grant and a quota", %{platform: platform} do
    tenant = tenant!(max_agents: 1)

    assert_received {:audit,
                     %{
                       "event" => "tenant_changed",
                       "tenant" => ^tenant,
                       "settings" => %{"max_agents" => 1}
                     }}

    {:ok, _} = start(platform, "a", tenant: tenant, policy: [performatives: [:request]])

    assert {:error, %{reason: :unauthorized}} = inform({platform, "a"})
    assert_received {:audit, %{"event" => "refused", "reason" => "unauthorized", "sender" => _}}
    assert content!({platform, "a"}, ["secrets"]) == 0

    assert_received {:audit,
                     %{"event" => "refused", "reason" => "unauthorized", "tool" => "secrets"}}

    assert {:error, _} = start(platform, "b", tenant: tenant)
    assert_received {:audit, %{"event" => "refused", "agent" => "b", "limit" => "max_agents"}}
  end

  test "one tenant's flood of refusals does not crowd out another's", %{platform: platform} do
    for name <- ~w(loud quiet),
        do: {:ok, _} = start(platform, name, tenant: name, policy: [senders: []])

    for _ <- 1..2_000, do: inform({platform, "loud"})
    inform({platform, "quiet"})
    {:messages, lines} = Process.info(self(), :messages)

    counts =
      Enum.frequencies(for {:audit, %{"event" => "refused", "tenant" => name}} <- lines, do: name)

    assert counts["quiet"] == 1 and counts["loud"] in 20..500
  end

  test "a sink that crashes stops no agent, and its line goes to the log", %{platform: platform} do
    {:ok, pid} = start(platform, "a", [])

    assert capture_log(fn -> {:ok, _} = start(platform, "fatal", []) end) =~
             "not in the audit log"

    assert {:ok, %{pid: ^pid}} = Agent.info({platform, "a"})
  end
end

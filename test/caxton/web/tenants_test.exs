defmodule Caxton.Web.TenantsTest do
  use Caxton.TenantCase, async: false

  import Caxton.WebClient

  @echo "export const onMessage = (msg) => msg.content"

  setup do
    # Tests in other files use these names too, and leave their totals behind.
    forget_tenants = fn -> Enum.each([:default, "red", "blue"], &Tenant.delete/1) end
    forget_tenants.()
    on_exit(forget_tenants)
    %{api: api!()}
  end

  test "an admin changes quotas, which apply at once", %{api: api} do
    body = %{max_agents: 1, fuel_rate: "infinity", prefix: "red/"}
    assert {200, %{"settings" => settings}} = described(api, :put, "tenants/{id}", "red", body)
    assert settings == %{"max_agents" => 1, "fuel_rate" => "infinity", "prefix" => "red/"}
    assert Tenant.get("red") == [fuel_rate: :infinity, max_agents: 1, prefix: "red/"]

    assert status(api, "deployer@red", :post, "agents", %{name: "red/1", source: @echo}) == 201

    for {key, name, status} <- [{"deployer@red", "red/2", 429}, {"deployer@blue", "red/3", 403}] do
      assert {^status, %{"error" => %{"code" => "quota_exceeded"}}} =
               http(api, key, :post, "agents", %{name: name, source: @echo})
    end

    assert {200, %{"usage" => %{"agents" => 1, "compiles" => 2}}} =
             described(api, :get, "tenants/{id}", "red")

    assert {200, %{"settings" => %{}}} = described(api, :delete, "tenants/{id}?erase=true", "red")
    assert Agent.list(platform: api.platform) == []
  end

  test "the defaults are at *", %{api: api} do
    assert {200, _} = described(api, :put, "tenants/{id}", "*", %{max_tool_calls: 5})
    assert Tenant.get(:default) == [max_tool_calls: 5]
    assert {400, _} = described(api, :delete, "tenants/{id}?erase=true", "*")
    assert {400, _} = described(api, :delete, "tenants/{id}?erase=1", "red")
    assert {200, _} = described(api, :delete, "tenants/{id}", "*")
    assert Tenant.get(:default) == []
  end

  test "a wrong setting is named", %{api: api} do
    for {body, text} <- [
          {%{weight: 0}, ":weight"},
          {%{max_agent: 1}, "max_agents"},
          {%{fuel_rate: "5"}, ":fuel_rate"}
        ] do
      assert {400, %{"error" => %{"message" => message}}} =
               http(api, "admin", :put, "tenants/red", body)

      assert message =~ text
    end
  end

  test "a tenant reads its own usage alone, and cannot raise its quotas", %{api: api} do
    for tenant <- ~w(red blue), do: :ok = Tenant.delete(tenant)
    for tenant <- ~w(red blue), do: {:ok, _} = body("", tenant: tenant)
    assert {200, %{"tenants" => [%{"name" => "red"}]}} = http(api, "viewer@red", :get, "tenants")
    for id <- ~w(blue *), do: assert(status(api, "admin@red", :get, "tenants/#{id}") == 404)
    assert status(api, "admin@red", :put, "tenants/red", %{weight: 100}) == 403

    {200, metrics} = http(api, "viewer@red", :get, "metrics")
    assert metrics =~ ~s(caxton_tenant_calls_total{tenant="red"} 1\n)
    assert metrics =~ ~s(caxton_tenant_cpu_seconds_total{tenant="red"} )
    refute metrics =~ "blue"

    assert {200, %{"tenants" => [%{"name" => "blue"}], "next" => "blue"}} =
             described(api, :get, "tenants?after=bluc&limit=1", "")
  end
end

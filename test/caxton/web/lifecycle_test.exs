defmodule Caxton.Web.LifecycleTest do
  use Caxton.Case, async: true

  import Caxton.WebClient

  alias Caxton.Web.{Availability, Settings}

  defp stored_settings(api), do: :persistent_term.get({Settings, api.name}, nil)

  test "an API that stops frees its settings" do
    api = api!()
    assert %Settings{} = stored_settings(api)
    stop_supervised!(api.name)
    assert stored_settings(api) == nil
  end

  test "an API that outlives its platform answers 503, and serves it again when it is back" do
    api = api!()
    assert status(api, "admin", :post, "messages", %{to: "nobody"}) == 404
    stop_supervised!(api.platform)

    assert {503, %{"status" => "stopped"}} = http(api, nil, :get, "health")

    for key <- ["admin", nil] do
      assert {503, %{"error" => error}} = http(api, key, :get, "agents")
      assert error["code"] == "noproc"
      assert error["message"] =~ "is not running"
    end

    start_supervised!({Caxton.Platform, name: api.platform})
    agent!("export const onMessage = () => 1", name: "a", platform: api.platform)
    assert {200, %{"content" => 1}} = http(api, "admin", :post, "messages/ask", %{to: "a"})
  end

  test "a freed table is an error only if the platform has stopped" do
    platform = platform!()
    freed = :ets.new(:freed, [])
    :ets.delete(freed)

    assert_raise ArgumentError, fn ->
      Availability.if_running(platform, fn _config -> :ets.lookup(freed, :key) end)
    end

    stop_midway = fn _config ->
      stop_supervised!(platform)
      :ets.lookup(freed, :key)
    end

    assert {:error, %DeliveryError{reason: :noproc}} =
             Availability.if_running(platform, stop_midway)
  end
end

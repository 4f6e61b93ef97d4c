defmodule Caxton.Web.KindsTest do
  use Caxton.Case, async: true

  import Caxton.WebClient

  @moduletag :tmp_dir

  @source """
  export const tasks = { wait: (input, step) => step.waitFor("go") };
  export const onMessage = (msg, ctx) => ctx.spawn("wait");
  export const onTask = (task, ctx) => { ctx.state.ended = task.result ?? task.error.code };
  """

  setup %{tmp_dir: folder} do
    api = api!([], store: {Caxton.Stores.SQLite, path: "#{folder}/db"})

    assert {201, _} =
             http(api, "deployer@red", :post, "kinds", %{name: "cart", source: @source, idle: 10})

    %{api: api}
  end

  defp spawn!(api, name) do
    assert {200, %{"content" => id}} =
             http(api, "operator@red", :post, "messages/ask", %{to: name})

    eventually(fn -> match?({200, %{"status" => "asleep"}}, show(api, "admin@red", name)) end)
    "agents/#{URI.encode_www_form(name)}/tasks/#{id}"
  end

  defp show(api, key, name), do: http(api, key, :get, "agents/#{URI.encode_www_form(name)}")

  test "a kind is listed and erased by its own tenant alone", %{api: api} do
    spawn!(api, "cart/1")

    assert {200, %{"kinds" => [%{"name" => "cart", "idle" => 10}]}} =
             http(api, "viewer@red", :get, "kinds")

    assert {200, %{"agents" => ["cart/1"], "next" => nil}} =
             http(api, "viewer@red", :get, "kinds/cart/agents")

    assert {200, %{"kinds" => []}} = http(api, "admin@blue", :get, "kinds")
    assert {404, _} = show(api, "admin@blue", "cart/1")
    assert {404, _} = http(api, "admin@blue", :post, "messages", %{to: "cart/2"})
    assert {404, _} = http(api, "admin@blue", :get, "kinds/cart/agents")
    assert {404, _} = http(api, "admin@blue", :delete, "kinds/cart")
    assert {409, _} = http(api, "admin@blue", :post, "kinds", %{name: "cart", source: @source})
    assert {403, _} = http(api, "operator@red", :post, "kinds", %{name: "other", source: @source})
    assert {403, _} = http(api, "operator@red", :delete, "kinds/cart")

    assert {200, _} = http(api, "deployer@red", :delete, "kinds/cart")
    assert {404, _} = show(api, "admin@red", "cart/1")
  end

  test "a sleeping agent's task is shown, signalled and cancelled", %{api: api} do
    {first, second} = {spawn!(api, "cart/1"), spawn!(api, "cart/2")}
    assert {200, %{"tasks" => [%{"status" => "waiting"}]}} = show(api, "admin@red", "cart/1")
    signal = %{name: "go", value: 7}
    assert {404, _} = http(api, "admin@blue", :post, first <> "/signals", signal)
    assert {403, _} = http(api, "viewer@red", :post, first <> "/signals", signal)
    assert {200, _} = http(api, "operator@red", :post, first <> "/signals", signal)
    assert {404, _} = http(api, "admin@blue", :delete, second)
    assert {200, _} = http(api, "deployer@red", :delete, second)

    assert {404, %{"error" => %{"code" => "unknown_task"}}} =
             http(api, "deployer@red", :delete, second)

    for {name, ended} <- [{"cart/1", 7}, {"cart/2", "cancelled"}],
        do: eventually(fn -> state!({api.platform, name}) == %{"ended" => ended} end)
  end
end

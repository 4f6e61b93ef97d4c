defmodule Caxton.Platform.TablesTest do
  use Caxton.Case, async: true

  alias Caxton.{History, Platform}
  alias Caxton.Platform.{Children, Config}

  @echo "export const onMessage = (msg) => msg.content"

  defp start_platform(opts \\ []) do
    opts = Keyword.put_new(opts, :name, unique_atom("platform"))
    {:ok, _} = Platform.start_link(opts)
    {opts[:name], Config.get(opts[:name])}
  end

  defp freed?(config), do: Enum.all?(Map.values(config.tables), &(:ets.info(&1) == :undefined))

  test "a platform that is stopped frees its tables and its settings" do
    {name, config} = start_platform()
    {:ok, _} = Agent.start(name: "a", source: @echo, platform: name)
    content!({name, "a"})
    Supervisor.stop(name)

    eventually(fn -> freed?(config) end)
    assert_raise ArgumentError, fn -> Config.get(name) end
  end

  test "one with no agents has freed them by the time that it has stopped" do
    {name, config} = start_platform()
    Supervisor.stop(name)
    assert freed?(config)
  end

  test "a platform that its supervisor shuts down frees its tables" do
    name = platform!()
    config = Config.get(name)
    stop_supervised!(name)
    eventually(fn -> freed?(config) end)
  end

  test "a declared agent keeps the tables until it stops, and the history goes at once" do
    {name, config} = start_platform(history: true)
    start_supervised!({Agent, name: "a", source: @echo, platform: name})
    content!({name, "a"}, 1)

    Supervisor.stop(name)
    start_platform(name: name, history: true)
    assert History.conversations(platform: name) == []
    assert content!({name, "a"}, 2) == 2

    Supervisor.stop(name)
    stop_supervised!({name, "a"})
    eventually(fn -> freed?(config) end)
  end

  test "a registered process keeps its name through a stop and a start, and the tables until it exits" do
    {name, config} = start_platform()
    process!(nil, fn _message, nil -> nil end, platform: name)
    [registered] = Agent.list(platform: name)

    Supervisor.stop(name)
    start_platform(name: name)
    assert Agent.list(platform: name) == [registered]

    stop_supervised!(registered)
    Supervisor.stop(name)
    eventually(fn -> freed?(config) end)
  end

  test "an ask that is waiting when its platform stops gets an error" do
    {name, config} = start_platform()
    source = "export const onMessage = () => {}"
    {:ok, _} = Agent.start(name: "silent", source: source, platform: name)
    asking = Task.async(fn -> Agent.ask({name, "silent"}, [], timeout: 1_000) end)
    eventually(fn -> match?({:ok, %{turns: 2}}, Agent.info({name, "silent"})) end)

    Supervisor.stop(name)
    eventually(fn -> freed?(config) end)
    assert {:error, %DeliveryError{reason: :noproc}} = Task.await(asking)
  end

  test "stopping one of a process's names leaves its other name, which it then sends under" do
    {name, _config} = start_platform()
    :ok = Agent.register({name, "one"}, capabilities: ["first"])
    :ok = Agent.register({name, "two"}, capabilities: ["second"])
    :ok = Agent.stop({name, "two"})

    assert Agent.list(platform: name) == ["one"]
    assert [%{name: "first"}] = Caxton.Directory.search([], platform: name)
    :ok = Agent.send({name, "one"}, [])
    assert_received {:caxton, %{sender: "one"}}
  end

  # It is started through an interface that is private to OTP.
  test "the agents' supervisor is a real one, and hibernates when it is idle" do
    {name, config} = start_platform()
    {:ok, pid} = Agent.start(name: "a", source: @echo, platform: name)
    supervisor = Children.whereis(config, :agents)

    assert [{_id, ^pid, :worker, _modules}] = Supervisor.which_children(supervisor)

    eventually(fn ->
      {:current_function, {_module, function, _arity}} =
        Process.info(supervisor, :current_function)

      Atom.to_string(function) =~ "hibernate"
    end)
  end
end

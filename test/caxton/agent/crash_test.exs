defmodule Caxton.Agent.CrashTest do
  # A bank runs in a node of its own, which is killed again and again.

  use Caxton.Case

  alias Caxton.Store.Binaries

  @moduletag :tmp_dir
  @moduletag timeout: 300_000

  @accounts for n <- 0..7, do: "account-#{n}"

  test "through kill -9, the total holds and each accepted message takes effect exactly once",
       %{tmp_dir: folder} do
    assert Map.keys(run_bank(folder, "none", 8)) == ["accepted"]
  end

  test "that holds with more agents than instances", %{tmp_dir: folder} do
    assert Map.keys(run_bank(folder, "few_instances", 4)) == ["accepted"]
  end

  test "that holds with tools that fail, and turns that are retried", %{tmp_dir: folder} do
    assert Map.keys(run_bank(folder, "failing_tools", 4)) == ["accepted"]
  end

  test "that holds with a store that hangs now and then", %{tmp_dir: folder} do
    assert %{"accepted" => _, "unknown" => _} = run_bank(folder, "hanging_store", 4)
  end

  test "through kill -9, agents that sleep lose no message, timer or task", %{tmp_dir: folder} do
    path = Path.join(folder, "carts.db")

    accepted =
      for run <- 1..5,
          {"accepted", id} <-
            run_and_kill(["test/fixtures/carts.exs", path, "#{run}"], 60 + :rand.uniform(110)),
          do: id

    platform = platform!(store: {Caxton.Stores.SQLite, path: path})
    code = "test/fixtures/counting_cart.js"
    start_supervised!({Agent.Kind, name: "cart", path: code, idle: 10, platform: platform})

    Caxton.Carts.assert_each_once(
      accepted,
      &with({:ok, info} <- Agent.info({platform, &1}), do: info)
    )
  end

  # Returns the ids of the deposits by what `send` said of them. ExUnit seeds `:rand`, so
  # `mix test --seed` kills after the same numbers of deposits.
  defp run_bank(folder, trouble, kills) do
    path = Path.join(folder, "bank.db")

    outcomes =
      1..kills
      |> Enum.flat_map(
        &run_and_kill(["test/fixtures/bank.exs", path, "#{&1}", trouble], 40 + :rand.uniform(110))
      )
      |> Enum.group_by(fn {outcome, _id} -> outcome end, fn {_outcome, id} -> id end)

    platform = platform!(store: {Caxton.Stores.SQLite, path: path}, tools: [clear: &{:ok, &1}])
    states = await_settled(platform)

    deposits =
      for(state <- states, step <- state["seen"], do: String.split(step, "/"))
      |> Enum.group_by(&hd/1, &List.last/1)

    for {id, hops} <- deposits, do: assert({id, Enum.sort(hops)} == {id, ~w(0 1 2 3)})
    assert outcomes["accepted"] -- Map.keys(deposits) == []
    assert Map.take(deposits, Map.get(outcomes, "refused", [])) == %{}
    assert states |> Enum.map(& &1["balance"]) |> Enum.sum() == 10 * map_size(deposits)
    for name <- @accounts, do: assert(Agent.dead_letters({platform, name}) == {:ok, []})
    outcomes
  end

  # Returns the accounts' states once no mail is left, in memory or in the store. The accounts are
  # read one by one, so they are read twice to see that nothing moved in between.
  defp await_settled(platform) do
    eventually(
      fn ->
        infos = infos(platform)
        idle? = Enum.all?(infos, &(&1.mailbox == 0 and &1.outbox == 0))

        if idle? and Enum.all?(@accounts, &tidy?(platform, &1)) and infos(platform) == infos do
          Enum.map(infos, & &1.state)
        end
      end,
      6_000
    )
  end

  defp infos(platform) do
    for name <- @accounts do
      {:ok, info} = Agent.info({platform, name})
      Map.take(info, [:state, :mailbox, :outbox])
    end
  end

  # An account keeps its owner, its journal, a mark for each sender, and its state if that is large.
  defp tidy?(platform, name) do
    prefix = "caxton/agents/#{name}/"
    {:ok, keys} = Binaries.list_all(platform, prefix)
    keys = Enum.map(keys, &String.replace_prefix(&1, prefix, ""))

    case Enum.reject(keys, &String.starts_with?(&1, "marks/")) do
      ["journal", "owner"] -> true
      ["journal", "owner", "work/part/state-" <> _tag] -> true
      _more -> false
    end
  end

  defp run_and_kill(arguments, deposits) do
    script = ["-pa", Application.app_dir(:caxton_ex, "ebin")]
    options = [:binary, :exit_status, line: 999, args: script ++ arguments]
    port = Port.open({:spawn_executable, System.find_executable("elixir")}, options)
    {:os_pid, pid} = Port.info(port, :os_pid)
    read_outcomes(port, pid, deposits)
  end

  # Kills the node once it has accepted `left` more deposits, and reads on until it is gone.
  defp read_outcomes(port, pid, left) do
    receive do
      {^port, {:data, {:eol, "accepted " <> id}}} ->
        if left == 1, do: {_, 0} = System.cmd("sh", ["-c", "kill -9 #{pid}"])
        [{"accepted", id} | read_outcomes(port, pid, left - 1)]

      {^port, {:data, {:eol, "unknown " <> id}}} ->
        [{"unknown", id} | read_outcomes(port, pid, left)]

      {^port, {:data, {:eol, "refused " <> id}}} ->
        [{"refused", id} | read_outcomes(port, pid, left)]

      {^port, {:data, _log_line}} ->
        read_outcomes(port, pid, left)

      {^port, {:exit_status, status}} ->
        assert status == 128 + 9
        []
    end
  end
end

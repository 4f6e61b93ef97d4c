defmodule Caxton.Agent.CrashTest do
  use Caxton.Case

  @moduletag :tmp_dir
  @moduletag timeout: 300_000

  # ExUnit seeds `:rand`, so `mix test --seed` kills after the same numbers of deposits.
  test "through kill -9, the total holds and each accepted message takes effect exactly once", %{
    tmp_dir: folder
  } do
    path = Path.join(folder, "bank.db")
    accepted = Enum.flat_map(1..8, &run_and_kill(path, &1, :rand.uniform(150)))

    platform = platform!(store: {Caxton.Stores.SQLite, path: path})
    states = fn -> for n <- 0..7, do: state!({platform, "account-#{n}"}) end

    eventually(
      fn ->
        Caxton.Store.Binaries.list_all(platform, "caxton/agents/") |> elem(1) |> length() == 16
      end,
      6_000
    )

    steps =
      eventually(fn ->
        with steps = Enum.flat_map(states.(), & &1["seen"]),
             true <- rem(length(steps), 4) == 0,
             do: steps
      end)

    deposits = steps |> Enum.map(&String.split(&1, "/")) |> Enum.group_by(&hd/1, &List.last/1)
    for {id, hops} <- deposits, do: assert({id, Enum.sort(hops)} == {id, ~w(0 1 2 3)})
    assert accepted -- Map.keys(deposits) == []
    assert states.() |> Enum.map(& &1["balance"]) |> Enum.sum() == 10 * map_size(deposits)
  end

  defp run_and_kill(path, run, deposits) do
    arguments = [
      "-pa",
      Application.app_dir(:caxton_ex, "ebin"),
      "test/fixtures/bank.exs",
      path,
      "#{run}"
    ]

    port =
      Port.open({:spawn_executable, System.find_executable("elixir")}, [
        :binary,
        :exit_status,
        line: 999,
        args: arguments
      ])

    {:os_pid, pid} = Port.info(port, :os_pid)

    lines =
      Stream.repeatedly(fn -> receive do: ({^port, event} -> event) end)
      |> Stream.take_while(&match?({:data, _}, &1))

    ids =
      Stream.flat_map(lines, fn {:data, {_, line}} -> for "accepted " <> id <- [line], do: id end)

    before = Enum.take(ids, deposits)
    assert length(before) == deposits
    {_, 0} = System.cmd("sh", ["-c", "kill -9 #{pid}"])
    before ++ Enum.to_list(ids)
  end
end

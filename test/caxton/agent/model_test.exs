defmodule Caxton.Agent.ModelTest do
  # Mixes the features of agents with faults at random, and holds the outcome to `Caxton.Model`.
  #
  # CAXTON_MODEL_ROUNDS sets the number of rounds. Their seeds count up from ExUnit's. A seed fixes
  # the steps but not their timing, so a failure can take several runs to come again.

  use ExUnit.Case, async: false

  alias Caxton.Model.{Plan, Round}

  @moduletag :tmp_dir
  @moduletag timeout: :infinity

  test "no agent crashes and no accepted message goes missing", %{tmp_dir: folder} do
    rounds = String.to_integer(System.get_env("CAXTON_MODEL_ROUNDS", "60"))
    first_seed = ExUnit.configuration()[:seed]
    modules = Round.compile()

    first_seed..(first_seed + rounds - 1)
    |> Stream.map(&Plan.new/1)
    |> Task.async_stream(&{&1, Round.run(&1, modules, folder)},
      max_concurrency: 4,
      ordered: false,
      timeout: :infinity
    )
    |> Enum.each(fn {:ok, {plan, violations}} ->
      if violations != [], do: flunk(describe_failure(plan, violations))
    end)
  end

  defp describe_failure(plan, violations) do
    """
    #{Enum.join(violations, "\n")}

    To run this round alone:
    CAXTON_MODEL_ROUNDS=1 mix test #{Path.relative_to_cwd(__ENV__.file)} --seed #{plan.seed}

    #{inspect(plan, pretty: true, limit: :infinity, width: 98)}
    """
  end
end

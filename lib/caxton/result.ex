defmodule Caxton.Result do
  @moduledoc """
  What a call gave and what it used, from `Caxton.run/3` with `details: true`.

      iex> {:ok, mod} = Caxton.compile("export default (n) => { console.log('got', n); return n + 1 }")
      iex> {:ok, result} = Caxton.run(mod, 1, details: true)
      iex> {result.value, result.logs, result.calls}
      {2, ["got 1"], []}

  | Field | Holds |
  |---|---|
  | `value` | The guest's output |
  | `logs` | The lines that it logged, with secrets masked |
  | `calls` | Its first 1,000 tool calls in order, with secrets masked |
  | `fuel` | The fuel that it used |
  | `memory` | The bytes of its linear memory |
  | `cpu_time` | The microseconds for which it ran. Waits and tools do not count |
  """

  defstruct [:value, logs: [], calls: [], fuel: 0, memory: 0, cpu_time: 0]

  @typedoc """
  A tool call is `:unanswered` if the guest did not wait for it. The list keeps 1 MiB of arguments
  and results, and has `:too_large` in place of those that do not fit.
  """
  @type tool_call :: %{
          tool: String.t(),
          args: term(),
          outcome: {:ok, term()} | {:error, String.t()} | :unanswered
        }

  @type t :: %__MODULE__{
          value: term(),
          logs: [String.t()],
          calls: [tool_call()],
          fuel: non_neg_integer(),
          memory: non_neg_integer(),
          cpu_time: non_neg_integer()
        }
end

defmodule Caxton.MigrationError do
  @moduledoc """
  An agent was not moved or copied, and carries on as it was.

  | `reason` | Cause |
  |---|---|
  | `:unreachable` | The node does not run the platform, is draining, or failed midway |
  | `:incompatible` | The node lacks the agent's runtime, tools, ontologies, engine or store |
  | `:pinned` | The guest called `ctx.pin` |
  | `:refused` | The agent's hook failed, or the agent has too many copies |
  """

  defexception [:reason, :detail]

  @type t :: %__MODULE__{
          reason: :unreachable | :incompatible | :pinned | :refused,
          detail: String.t()
        }

  @impl true
  def message(error), do: "#{error.reason}: #{error.detail}"
end

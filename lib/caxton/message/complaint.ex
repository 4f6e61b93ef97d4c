defmodule Caxton.Message.Complaint do
  @moduledoc false
  # `failure` and `not-understood`, which must not set each other off for ever.

  alias Caxton.Message

  @spec complaint?(Message.t()) :: boolean()
  def complaint?(message), do: message.performative in [:failure, :not_understood]

  @doc "Whether a message may be answered with one."
  @spec allowed?(Message.t()) :: boolean()
  def allowed?(message), do: not complaint?(message) and message.sender not in ["ams", "df"]

  @doc "The content of a `not-understood` from an agent that has no handler."
  @spec unhandled() :: map()
  def unhandled,
    do: %{"error" => "not_understood", "message" => "the agent has no handler for this message"}
end

defmodule Caxton.Message.Complaint do
  @moduledoc false
  # A complaint is a `failure` or a `not-understood`. One is never answered with another, because
  # two agents could then exchange them for ever.

  alias Caxton.Message

  @spec complaint?(Message.t()) :: boolean()
  def complaint?(message), do: message.performative in [:failure, :not_understood]

  @doc "Returns whether `message` may be answered with a complaint."
  @spec allowed?(Message.t()) :: boolean()
  def allowed?(message), do: not complaint?(message) and message.sender not in ["ams", "df"]

  @doc "Returns the content of a `not-understood` from an agent that has no handler."
  @spec unhandled() :: map()
  def unhandled do
    %{"error" => "not_understood", "message" => "the agent has no handler for this message"}
  end
end

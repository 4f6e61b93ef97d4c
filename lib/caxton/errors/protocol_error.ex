defmodule Caxton.ProtocolError do
  @moduledoc """
  The other party ended a protocol without the result that was asked for.

  `reply` is the message that ended it.
  """

  defexception [:reason, :reply]

  @type t :: %__MODULE__{
          reason: :refused | :rejected | :failure | :not_understood | :unexpected,
          reply: Caxton.Message.t()
        }

  @impl true
  def message(%{reason: reason, reply: reply}) do
    content = Caxton.Options.show(reply.content)
    "#{reason}: #{inspect(reply.sender)} answered #{reply.performative} with #{content}"
  end
end

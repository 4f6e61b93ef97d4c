defmodule Caxton.Platform.Delivery.Outgoing do
  @moduledoc false
  # A message that a turn sends if it commits.

  @enforce_keys [:to, :message]
  defstruct [:to, :message, role: :plain]

  @type t :: %__MODULE__{
          to: [Caxton.Platform.Delivery.Address.local()],
          message: Caxton.Message.t(),
          role: :plain | :answer
        }
end

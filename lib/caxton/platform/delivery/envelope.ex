defmodule Caxton.Platform.Delivery.Envelope do
  @moduledoc false
  # A message on its way to a guest or a gateway, which receives it as `{:caxton_mail, envelope}`.

  alias Caxton.Message
  alias Caxton.Message.Guest

  @enforce_keys [:head, :wire]
  defstruct [:head, :wire, :origin, :sequence_key, asked?: false]

  @typedoc """
  Identifies a message from a durable agent's outbox, which may be delivered more than once.

  `stream` tells that agent from earlier ones of its name, and `number` rises with each message.
  """
  @type origin :: {sender :: String.t(), stream :: String.t(), number :: pos_integer()}

  @typedoc """
  `wire` is the encoded message, and `head` is the message without its content. `asked?` says that
  the sender is waiting for the reply. Mail that is in a durable inbox has its `sequence_key` there.
  """
  @type t :: %__MODULE__{
          head: Message.t(),
          wire: binary(),
          asked?: boolean(),
          origin: origin() | nil,
          sequence_key: String.t() | nil
        }

  @doc "Makes the envelope of a message that was encoded earlier."
  @spec from_wire(binary(), boolean()) :: t()
  def from_wire(wire, asked?) do
    %__MODULE__{head: Guest.head(Guest.decode(wire)), wire: wire, asked?: asked?}
  end

  @spec size(t()) :: non_neg_integer()
  def size(envelope), do: byte_size(envelope.wire)
end

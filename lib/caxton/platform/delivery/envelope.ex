defmodule Caxton.Platform.Delivery.Envelope do
  @moduledoc false
  # A message on its way to a guest or a gateway, which receives it as `{:caxton_mail, envelope}`.

  alias Caxton.Message
  alias Caxton.Message.Guest

  @enforce_keys [:head, :wire]
  defstruct [:head, :wire, :origin, :once, :sequence_key, asked?: false]

  @typedoc """
  Identifies a message from a durable agent's outbox, which may be delivered more than once.

  `stream` tells that agent from earlier ones of its name, and `number` rises with each message.
  """
  @type origin :: {sender :: String.t(), stream :: String.t(), number :: pos_integer()}

  @typedoc "Of the messages with one such key within `ttl` milliseconds, a durable agent handles one."
  @type once :: {key :: String.t(), ttl :: pos_integer()}

  @typedoc """
  `wire` is the encoded message, and `head` is the message without its content. `asked?` says that
  the sender is waiting for the reply. Mail that is in a durable inbox has its `sequence_key` there,
  and an ask that a durable agent has stored in its journal has `:held`.
  """
  @type t :: %__MODULE__{
          head: Message.t(),
          wire: binary(),
          asked?: boolean(),
          origin: origin() | nil,
          once: once() | nil,
          sequence_key: String.t() | :held | nil
        }

  @doc "Makes the envelope of a message that was encoded earlier."
  @spec from_wire(binary(), boolean()) :: t()
  def from_wire(wire, asked?) do
    %__MODULE__{head: Guest.head(Guest.decode(wire)), wire: wire, asked?: asked?}
  end

  @spec size(t()) :: non_neg_integer()
  def size(envelope), do: byte_size(envelope.wire)
end

defmodule Caxton.Platform.Delivery.Envelope do
  @moduledoc false
  # A message on its way to a guest or a gateway, which receives it as `{:caxton_mail, envelope}`.

  alias Caxton.Message
  alias Caxton.Message.Guest

  @enforce_keys [:head, :wire]
  defstruct [:head, :wire, :origin, :once, :sequence_key, asked?: false, counted?: true]

  @typedoc """
  Identifies a message from a durable agent's outbox, which may be delivered more than once.

  `stream` tells that agent from earlier ones of its name, and `number` rises with each message.
  """
  @type origin :: {sender :: String.t(), stream :: String.t(), number :: pos_integer()}

  @typedoc "Of the messages with one such key within `ttl` milliseconds, a durable agent handles one."
  @type once :: {key :: String.t(), ttl :: pos_integer()}

  @typedoc """
  `wire` is the encoded message. It has three parts if other receivers share the middle one, which
  is the content. `head` is the message without its content. `asked?` says that
  the sender is waiting for the reply. Mail that is in a durable inbox has its `sequence_key` there,
  and an ask that a durable agent has stored in its journal has `:held`. `counted?` says that the
  envelope counts against the bounds on memory.
  """
  @type t :: %__MODULE__{
          head: Message.t(),
          wire: binary() | [binary()],
          asked?: boolean(),
          counted?: boolean(),
          origin: origin() | nil,
          once: once() | nil,
          sequence_key: String.t() | :held | nil
        }

  # About the bytes of an envelope and its head on a heap.
  @overhead 1024

  @doc "Makes the envelope of a message that was encoded earlier."
  @spec from_wire(binary(), boolean()) :: t()
  def from_wire(wire, asked?) do
    %__MODULE__{head: Guest.head(Guest.decode(wire)), wire: wire, asked?: asked?}
  end

  @spec size(t()) :: non_neg_integer()
  def size(%__MODULE__{wire: wire}), do: IO.iodata_length(wire)

  @doc "Returns about how much memory the envelope takes, without what it shares."
  @spec memory(t()) :: pos_integer()
  def memory(%__MODULE__{wire: [first, _shared, last]}) do
    @overhead + byte_size(first) + byte_size(last)
  end

  def memory(%__MODULE__{wire: wire}), do: @overhead + byte_size(wire)

  @doc "Returns the encoded message as one binary."
  @spec bytes(t()) :: binary()
  def bytes(envelope), do: IO.iodata_to_binary(envelope.wire)
end

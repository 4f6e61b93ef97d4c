defmodule Caxton.Message do
  @moduledoc """
  A FIPA message. A guest's `msg` has the same fields.

  | Field | Holds |
  |---|---|
  | `id`, `sender`, `timestamp` | Stamped by the platform, whatever the sender put there |
  | `performative` | What the message does: see `t:performative/0` |
  | `receiver` | In a delivered message, the name that it was delivered to |
  | `content` | JSON data, or bytes |
  | `conversation_id`, `protocol`, `ontology`, `language` | Strings, which replies inherit |
  | `reply_with`, `in_reply_to` | A reply's `in_reply_to` is the other's `reply_with`, or else its `id` |
  | `reply_to` | A name or a list of names that replies go to in place of the sender |
  | `reply_by` | A `DateTime`; a guest sees it, and `timestamp`, as an ISO 8601 string |
  | `encoding` | `"binary"` makes the content a `Uint8Array` in a guest, as content that is not UTF-8 always is |
  | `params` | A map of your own. A message sent to a topic has `"topic"` here |

  Wherever a message is an argument, a keyword list or a map of these fields will do. A performative may be an atom
  or a string, in any letter case and with either separator.
  """

  alias Caxton.Message.Fields
  alias Caxton.Native

  defstruct [
    :id,
    :sender,
    :receiver,
    :content,
    :conversation_id,
    :reply_with,
    :in_reply_to,
    :reply_to,
    :reply_by,
    :protocol,
    :ontology,
    :language,
    :encoding,
    :timestamp,
    performative: :request,
    params: %{}
  ]

  @typedoc "FIPA's 22, and `:query` and `:inform_done`. Guests write them as `\"accept-proposal\"`."
  @type performative ::
          unquote(Enum.reduce(Enum.reverse(Fields.performatives()), &{:|, [], [&1, &2]}))

  @type t :: %__MODULE__{
          id: String.t() | nil,
          performative: performative(),
          sender: String.t() | Caxton.FIPA.AID.t() | nil,
          receiver: Caxton.Agent.address() | Caxton.FIPA.AID.t() | [Caxton.FIPA.AID.t()] | nil,
          content: term(),
          conversation_id: String.t() | nil,
          reply_with: String.t() | nil,
          in_reply_to: String.t() | nil,
          reply_to: String.t() | [String.t() | Caxton.FIPA.AID.t()] | nil,
          reply_by: DateTime.t() | nil,
          protocol: String.t() | nil,
          ontology: String.t() | nil,
          language: String.t() | nil,
          encoding: String.t() | nil,
          timestamp: DateTime.t() | nil,
          params: map()
        }

  @type fields :: t() | keyword() | map()

  @doc """
  The reply to `message`, ready for `Caxton.Agent.send/1`.

  As with JADE's `createReply`, it goes to `reply_to` or else to the sender, and keeps the conversation, protocol,
  ontology and language. It has a `reply_with` of its own, no `reply_by`, and of the `params` only `"traceparent"`.

      iex> asked = %Caxton.Message{sender: "ui", conversation_id: "c1", reply_with: "r1"}
      iex> reply = Caxton.Message.reply(asked, :inform, 42)
      iex> {reply.receiver, reply.conversation_id, reply.in_reply_to, reply.content}
      {"ui", "c1", "r1", 42}
  """
  @spec reply(t(), performative() | String.t(), term()) :: t()
  def reply(%__MODULE__{} = message, performative, content \\ nil) do
    %__MODULE__{
      performative: Fields.performative!(performative),
      content: content,
      receiver: if(message.reply_to in [nil, []], do: message.sender, else: message.reply_to),
      conversation_id: message.conversation_id,
      in_reply_to: message.reply_with || message.id,
      reply_with: Native.uuid(),
      protocol: message.protocol,
      ontology: message.ontology,
      language: message.language,
      params: Caxton.Message.Guest.trace(message.params)
    }
  end
end

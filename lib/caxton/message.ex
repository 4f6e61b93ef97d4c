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
  | `reply_with`, `in_reply_to` | A reply's `in_reply_to` is the original's `reply_with`, or its `id` if it has none |
  | `reply_to` | A name or a list of names that replies go to in place of the sender |
  | `reply_by` | A `DateTime`; a guest sees it, and `timestamp`, as an ISO 8601 string |
  | `encoding` | With `"binary"`, a guest gets the content as a `Uint8Array`. Content that is not UTF-8 always arrives as one |
  | `params` | A map of your own. A message sent to a topic has `"topic"` here |

  Functions that take a message also take a keyword list or a map of these fields. A performative
  may be an atom or a string, in any letter case, and with `-` or `_` between its words.
  """

  alias Caxton.Native
  alias Caxton.Message.Performative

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

  @typedoc """
  FIPA's 22 performatives, with `:query` and `:inform_done`. Guests write them with hyphens, as in
  `"accept-proposal"`.
  """
  @type performative ::
          unquote(Performative.union_type())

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
  Builds the reply to `message`, ready for `Caxton.Agent.send/1`.

  As with JADE's `createReply`, the reply goes to `reply_to`, or to the sender if that is empty.
  It keeps the conversation, protocol, ontology and language. It gets a new `reply_with` and no
  `reply_by`. Of the `params`, it keeps only `"traceparent"`.

      iex> asked = %Caxton.Message{sender: "ui", conversation_id: "c1", reply_with: "r1"}
      iex> reply = Caxton.Message.reply(asked, :inform, 42)
      iex> {reply.receiver, reply.conversation_id, reply.in_reply_to, reply.content}
      {"ui", "c1", "r1", 42}
  """
  @spec reply(t(), performative() | String.t(), term()) :: t()
  def reply(%__MODULE__{} = message, performative, content \\ nil) do
    %__MODULE__{
      performative: Performative.cast!(performative),
      content: content,
      receiver: reply_receiver(message),
      conversation_id: message.conversation_id,
      in_reply_to: message.reply_with || message.id,
      reply_with: Native.uuid(),
      protocol: message.protocol,
      ontology: message.ontology,
      language: message.language,
      params: trace_params(message.params)
    }
  end

  # Keeps only the trace context. It is copied so that it cannot keep a larger binary alive.
  @doc false
  @spec trace_params(map()) :: map()
  def trace_params(%{"traceparent" => <<_::binary-55>> = traceparent}) do
    %{"traceparent" => :binary.copy(traceparent)}
  end

  def trace_params(_params), do: %{}

  defp reply_receiver(%{reply_to: reply_to, sender: sender}) when reply_to in [nil, []],
    do: sender

  defp reply_receiver(%{reply_to: reply_to}), do: reply_to
end

defmodule Caxton.Protocols.Dialogue do
  @moduledoc false
  # The initiator of the protocols in which one message gets one final reply, perhaps after an
  # `agree`.

  alias Caxton.{DeliveryError, Message, Native, ProtocolError}
  alias Caxton.Message.Fields
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Address, Ask, Followers, Router}
  alias Caxton.Platform.Registry.Entry

  @type protocol :: :request | :query | :request_when | :propose | :subscribe | :cancel

  @field_options [
    conversation_id: [type: :string, doc: "The conversation's id. By default it is a new UUID."],
    ontology: [type: :string, doc: "The message's `ontology`."],
    language: [type: :string, doc: "The message's `language`."],
    params: [type: {:named, :any}, doc: "The message's `params`."]
  ]

  @time_options [
    timeout: [
      type: :timeout,
      default: 5_000,
      doc: "Milliseconds to wait. It also sets the message's `reply_by`."
    ],
    ttl: [
      type: :count,
      doc: "Milliseconds that a subscription lasts. The responder has a limit of its own."
    ]
  ]

  @options @time_options ++ @field_options

  @informs [:inform, :inform_done, :inform_if, :inform_ref, :confirm, :disconfirm]

  @protocols %{
    request: %{name: "fipa-request", opens: :request, successes: @informs},
    query: %{name: "fipa-query", opens: :query_ref, successes: @informs},
    request_when: %{name: "fipa-request-when", opens: :request_when, successes: @informs},
    propose: %{name: "fipa-propose", opens: :propose, successes: [:accept_proposal]},
    subscribe: %{name: "fipa-subscribe", opens: :subscribe, successes: [:agree, :inform]},
    cancel: %{name: "fipa-cancel-meta", opens: :cancel, successes: @informs}
  }

  @refusals %{
    refuse: :refused,
    reject_proposal: :rejected,
    failure: :failure,
    not_understood: :not_understood
  }

  # About 139 years, which keeps a deadline within the dates that a message can hold.
  @longest_wait 2 ** 42

  @spec options() :: Caxton.Options.schema()
  def options, do: @options

  @spec field_options() :: Caxton.Options.schema()
  def field_options, do: @field_options

  @spec protocols() :: [protocol()]
  def protocols, do: Map.keys(@protocols)

  @doc """
  Runs a protocol, and returns its final reply. For a subscription, it returns the `subscribe`
  message, addressed to the agent that agreed. `opts` may also have `Ask.ask/5`'s `:sent`.
  """
  @spec run(Config.t(), Entry.t(), protocol(), [Address.local()], term(), map()) ::
          Caxton.Protocol.result()
  def run(platform, from, protocol, addresses, content, opts) do
    %{name: name, opens: performative} = @protocols[protocol]

    with {:ok, message} <- opening(performative, name, content, opts) do
      case ask(platform, from, protocol, addresses, message, opts) do
        {:ok, reply} when protocol == :subscribe ->
          {:ok, %{message | receiver: reply.sender}}

        result ->
          Followers.finish(platform, message.conversation_id)
          result
      end
    end
  end

  @doc "Builds the first message of a conversation."
  @spec opening(Message.performative(), String.t(), term(), map()) ::
          {:ok, Message.t()} | {:error, DeliveryError.t()}
  def opening(performative, protocol, content, opts) do
    defaults = %Message{
      performative: performative,
      protocol: protocol,
      conversation_id: Native.uuid(),
      reply_by: after_now(opts.timeout)
    }

    fields = opts |> Map.take(Keyword.keys(@field_options)) |> Map.put(:content, content)

    case Fields.merge(defaults, fields) do
      {:ok, message} -> {:ok, put_expiry(message, opts[:ttl])}
      {:error, detail} -> {:error, %DeliveryError{reason: :invalid_message, detail: detail}}
    end
  end

  @spec after_now(timeout()) :: DateTime.t() | nil
  def after_now(:infinity), do: nil

  def after_now(milliseconds),
    do: DateTime.add(DateTime.utc_now(), min(milliseconds, @longest_wait), :millisecond)

  @doc "Returns the `Caxton.ProtocolError` reason for a reply that is not a success."
  @spec refusal(Message.t()) :: atom()
  def refusal(reply), do: Map.get(@refusals, reply.performative, :unexpected)

  defp ask(platform, from, protocol, addresses, message, opts) do
    mode = if protocol == :subscribe, do: :start, else: :reply
    ask_opts = %{mode: mode, timeout: opts.timeout, sent: opts[:sent]}

    with {:ok, reply} <- Ask.ask(platform, from, addresses, Router.trace(message), ask_opts) do
      if reply.performative in @protocols[protocol].successes do
        {:ok, reply}
      else
        {:error, %ProtocolError{reason: refusal(reply), reply: reply}}
      end
    end
  end

  defp put_expiry(message, nil), do: message

  defp put_expiry(message, ttl),
    do: put_in(message.params["expires"], DateTime.to_iso8601(after_now(ttl)))
end

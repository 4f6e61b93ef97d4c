defmodule Caxton.Protocols.Dialogue do
  @moduledoc false
  # The protocols in which one message gets one verdict, perhaps after an `agree`.

  alias Caxton.{DeliveryError, Message, Native, ProtocolError}
  alias Caxton.Message.Fields
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Address, Ask, Followers, Router}
  alias Caxton.Platform.Registry.Entry

  @type protocol :: :request | :query | :request_when | :propose | :subscribe | :cancel

  @fields [
    conversation_id: [type: :string, doc: "Made up unless given."],
    ontology: [type: :string, doc: "For the message."],
    language: [type: :string, doc: "For the message."],
    params: [type: {:named, :any}, doc: "For the message."]
  ]

  @options [
             timeout: [
               type: :timeout,
               default: 5_000,
               doc: "Milliseconds to wait, which also sets `reply_by`."
             ],
             ttl: [
               type: :count,
               doc:
                 "Milliseconds that a subscription lasts. The responder has a limit of its own."
             ]
           ] ++ @fields

  @informs [:inform, :inform_done, :inform_if, :inform_ref, :confirm, :disconfirm]

  # What opens each, its name, and the replies that end it well.
  @protocols %{
    request: {:request, "fipa-request", @informs},
    query: {:query_ref, "fipa-query", @informs},
    request_when: {:request_when, "fipa-request-when", @informs},
    propose: {:propose, "fipa-propose", [:accept_proposal]},
    subscribe: {:subscribe, "fipa-subscribe", [:agree, :inform]},
    cancel: {:cancel, "fipa-cancel-meta", @informs}
  }

  @refusals %{
    refuse: :refused,
    reject_proposal: :rejected,
    failure: :failure,
    not_understood: :not_understood
  }

  @spec options() :: Caxton.Options.schema()
  def options, do: @options

  @spec field_options() :: Caxton.Options.schema()
  def field_options, do: @fields

  @spec protocols() :: [protocol()]
  def protocols, do: Map.keys(@protocols)

  @spec run(Config.t(), Entry.t(), protocol(), [Address.local()], term(), map()) ::
          Caxton.Protocol.result()
  def run(platform, from, protocol, addresses, content, opts) do
    {performative, name, _good} = @protocols[protocol]

    with {:ok, message} <- opening(performative, name, content, opts) do
      mode = if protocol == :subscribe, do: :start, else: :reply

      asked =
        Ask.ask(platform, from, addresses, Router.trace(message), %{
          mode: mode,
          timeout: opts.timeout,
          sent: opts[:sent]
        })

      case with({:ok, reply} <- asked, do: verdict(protocol, reply)) do
        {:ok, reply} when protocol == :subscribe -> {:ok, %{message | receiver: reply.sender}}
        result -> tap(result, fn _ -> Followers.finish(platform, message.conversation_id) end)
      end
    end
  end

  @spec opening(Message.performative(), String.t(), term(), map()) ::
          {:ok, Message.t()} | {:error, DeliveryError.t()}
  def opening(performative, protocol, content, opts) do
    message = %Message{
      performative: performative,
      protocol: protocol,
      conversation_id: Native.uuid(),
      reply_by: after_now(opts.timeout)
    }

    case Fields.merge(
           message,
           opts |> Map.take(Keyword.keys(@fields)) |> Map.put(:content, content)
         ) do
      {:ok, message} when is_integer(opts.ttl) ->
        {:ok, put_in(message.params["expires"], DateTime.to_iso8601(after_now(opts.ttl)))}

      {:ok, message} ->
        {:ok, message}

      {:error, detail} ->
        {:error, %DeliveryError{reason: :invalid_message, detail: detail}}
    end
  end

  @spec after_now(timeout()) :: DateTime.t() | nil
  def after_now(:infinity), do: nil

  def after_now(milliseconds),
    do: DateTime.add(DateTime.utc_now(), min(milliseconds, 2 ** 42), :millisecond)

  @spec verdict(protocol(), Message.t()) :: {:ok, Message.t()} | {:error, ProtocolError.t()}
  def verdict(protocol, reply) do
    if reply.performative in elem(@protocols[protocol], 2),
      do: {:ok, reply},
      else: {:error, %ProtocolError{reason: refusal(reply), reply: reply}}
  end

  @spec refusal(Message.t()) :: atom()
  def refusal(reply), do: Map.get(@refusals, reply.performative, :unexpected)
end

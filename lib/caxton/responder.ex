defmodule Caxton.Responder do
  alias Caxton.{Agent, Message, Options}
  alias Caxton.Message.{Complaint, Fields}
  alias Caxton.Platform.Config

  @handler {:fun, 1}

  @options [
    request: [type: @handler, doc: "Returns the result of the action."],
    query: [type: @handler, doc: "Returns the value."],
    propose: [type: @handler, doc: "Accepts with `:ok`, or rejects with `{:refuse, reason}`."],
    cfp: [type: @handler, doc: "Returns the bid."],
    accept: [type: @handler, doc: "Runs when a bid has won. Returns the result of the work."],
    reject: [type: @handler, doc: "Runs when a bid has lost. Its result is ignored."],
    subscribe: [type: @handler, doc: "Agrees with `:ok`. See `notify/3`."],
    request_when: [
      type: @handler,
      doc: "Returns `:wait` until the condition holds, and then the result. See `poll/1`."
    ],
    ttl: [
      type: :count,
      default: 86_400_000,
      doc: "The most milliseconds that a subscription or a request-when lasts."
    ],
    platform: Config.option()
  ]

  @moduledoc """
  The responder's side of the FIPA protocols, for an Elixir process. A responder is a value that
  you keep in your state:

      def init(_) do
        :ok = Caxton.Agent.register("warehouse")
        {:ok, Caxton.Responder.new(cfp: &bid/1, accept: &ship/1)}
      end

      def handle_info({:caxton, message}, responder) do
        {:noreply, Caxton.Responder.handle(responder, message)}
      end

  A handler gets the message, and returns `{:ok, content}`, `:ok`, `{:refuse, reason}` or
  `{:error, reason}`. To send `agree` first, it returns `{:agree, fun}`, and `fun` returns one of
  those. A question with no handler is answered with `not-understood`.

  A responder keeps up to 1,000 conversations open, and refuses more. A reply that cannot be
  delivered is dropped, as it is when the platform has stopped.

  ## Options

  #{Options.docs(@options)}
  """

  defstruct [:opts, open: []]

  @opaque t :: %__MODULE__{opts: map(), open: [{Message.t(), expires_at :: integer()}]}

  @max_open 1_000

  # The option that handles each performative.
  @handlers %{
    request: :request,
    query: :query,
    query_if: :query,
    query_ref: :query,
    propose: :propose,
    cfp: :cfp,
    accept_proposal: :accept,
    subscribe: :subscribe,
    request_when: :request_when
  }

  @unknown_conversation %{
    "error" => "unknown_conversation",
    "message" => "there is no such conversation to cancel"
  }

  @doc "Returns a responder with these handlers."
  @spec new(keyword()) :: t()
  def new(opts), do: %__MODULE__{opts: Options.complete!(opts, @options)}

  @doc "Answers a message as its protocol requires. A message that needs no answer is ignored."
  @spec handle(t(), Message.t()) :: t()
  def handle(responder, %Message{} = message), do: responder |> expire() |> dispatch(message)

  @doc "Sends `content` to each subscriber whose `subscribe` message passes `wants`."
  @spec notify(t(), term(), (Message.t() -> as_boolean(term()))) :: t()
  def notify(responder, content, wants \\ fn _subscription -> true end) do
    visit_open(responder, :subscribe, fn subscription ->
      if wants.(subscription), do: send_notice(responder, subscription, content), else: :keep
    end)
  end

  @doc "Tries each waiting request-when again. Call it when their conditions may have changed."
  @spec poll(t()) :: t()
  def poll(responder) do
    visit_open(responder, :request_when, fn request ->
      case responder.opts.request_when.(request) do
        :wait ->
          :keep

        result ->
          send_result(responder, request, result)
          :close
      end
    end)
  end

  ## Answering

  defp dispatch(responder, %Message{performative: :cancel} = cancel) do
    rest = close(responder, &same_conversation?(&1, cancel))
    result = if rest.open == responder.open, do: {:error, @unknown_conversation}, else: :ok
    send_result(rest, cancel, result)
    rest
  end

  defp dispatch(responder, %Message{performative: :reject_proposal} = message) do
    if responder.opts.reject, do: responder.opts.reject.(message)
    responder
  end

  defp dispatch(responder, %Message{performative: performative} = message)
       when is_map_key(@handlers, performative) do
    case responder.opts[@handlers[performative]] do
      nil ->
        reply(responder, message, :not_understood, Complaint.unhandled())
        responder

      handler ->
        handle_result(responder, message, handler.(message))
    end
  end

  defp dispatch(responder, _message), do: responder

  defp handle_result(responder, %Message{performative: :subscribe} = message, :ok),
    do: keep_open(responder, message, message.params["expires"])

  defp handle_result(responder, %Message{performative: :request_when} = message, :wait),
    do: keep_open(responder, message, message.reply_by)

  defp handle_result(responder, message, result) do
    send_answer(responder, message, result)
    responder
  end

  defp send_answer(responder, message, result) do
    case {message.performative, result} do
      {:cfp, {:ok, bid}} ->
        reply(responder, message, :propose, bid)

      {:propose, :ok} ->
        reply(responder, message, :accept_proposal, nil)

      {:propose, {:ok, content}} ->
        reply(responder, message, :accept_proposal, content)

      {:propose, {:refuse, reason}} ->
        reply(responder, message, :reject_proposal, reason)

      # A bidder has committed itself, so if it refuses the work, that is a failure.
      {performative, {:refuse, reason}} when performative != :accept_proposal ->
        reply(responder, message, :refuse, reason)

      {_performative, {:agree, fun}} ->
        reply(responder, message, :agree, nil)
        send_result(responder, message, fun.())

      _final ->
        send_result(responder, message, result)
    end
  end

  # Sends the reply that ends a conversation.
  defp send_result(responder, message, result) do
    case result do
      :ok ->
        reply(responder, message, :inform_done, nil)

      {:ok, content} ->
        reply(responder, message, :inform, content)

      {failed, reason} when failed in [:error, :refuse] ->
        reply(responder, message, :failure, reason)

      other ->
        raise ArgumentError,
              "the handler for #{message.performative} must return :ok, {:ok, content}, " <>
                "{:refuse, reason} or {:error, reason}, got: #{Options.show(other)}"
    end
  end

  defp send_notice(responder, subscription, content) do
    case reply(responder, subscription, :inform, content) do
      {:error, %{reason: :unknown_receiver}} -> :close
      _subscriber_may_be_there -> :keep
    end
  end

  defp reply(responder, message, performative, content) do
    reply = Message.reply(message, performative, content)
    Agent.send(nil, reply, platform: responder.opts.platform)
  end

  ## Open conversations

  defp keep_open(responder, message, until) do
    responder = close(responder, &repeat?(&1, message))

    if length(responder.open) < @max_open do
      reply(responder, message, :agree, nil)
      %{responder | open: responder.open ++ [{message, expires_at(responder, until)}]}
    else
      reply(responder, message, :refuse, "too many open conversations")
      responder
    end
  end

  defp expires_at(responder, until) do
    latest = now() + responder.opts.ttl

    case Fields.moment(until) do
      {:ok, moment} -> min(DateTime.to_unix(moment, :millisecond), latest)
      :error -> latest
    end
  end

  # Calls `fun` on each open conversation of one kind. `fun` returns `:keep` or `:close`.
  defp visit_open(responder, performative, fun) do
    open =
      Enum.flat_map(expire(responder).open, fn {message, _expires_at} = conversation ->
        verdict = if message.performative == performative, do: fun.(message), else: :keep

        case verdict do
          :keep -> [conversation]
          :close -> []
        end
      end)

    %{responder | open: open}
  end

  defp close(responder, close?) do
    open = Enum.reject(responder.open, fn {message, _expires_at} -> close?.(message) end)
    %{responder | open: open}
  end

  defp expire(responder) do
    now = now()
    open = Enum.filter(responder.open, fn {_message, expires_at} -> expires_at > now end)
    %{responder | open: open}
  end

  defp same_conversation?(one, other),
    do: one.sender == other.sender and one.conversation_id == other.conversation_id

  # Without a conversation id, a message repeats another only if it asks the same question.
  defp repeat?(one, other) do
    same_conversation?(one, other) and (one.conversation_id != nil or same_question?(one, other))
  end

  defp same_question?(one, other),
    do: one.performative == other.performative and one.content == other.content

  defp now, do: System.system_time(:millisecond)
end

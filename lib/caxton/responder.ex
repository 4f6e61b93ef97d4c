defmodule Caxton.Responder do
  alias Caxton.{Agent, Message, Options}
  alias Caxton.Message.Fields
  alias Caxton.Platform.Config

  @handler [type: {:fun, 1}]

  @options [
    request: @handler ++ [doc: "Gives the result of the action."],
    query: @handler ++ [doc: "Gives the value."],
    propose: @handler ++ [doc: "Accepts with `:ok`, or rejects with a refusal."],
    cfp: @handler ++ [doc: "Gives the bid."],
    accept: @handler ++ [doc: "Its bid has won. Gives the result of the work."],
    reject: @handler ++ [doc: "Its bid has lost. What it gives is ignored."],
    subscribe: @handler ++ [doc: "Agrees with `:ok`. See `notify/3`."],
    request_when:
      @handler ++
        [doc: "Gives `:wait` until the condition holds, and then the result. See `poll/1`."],
    ttl: [
      type: :count,
      default: 86_400_000,
      doc: "The most milliseconds that a subscription or a request-when lasts."
    ],
    platform: Config.option()
  ]

  @moduledoc """
  The responder's side of the FIPA protocols, for an Elixir process. It is a value that you keep in your state:

      def init(_) do
        :ok = Caxton.Agent.register("warehouse")
        {:ok, Caxton.Responder.new(cfp: &bid/1, accept: &ship/1)}
      end

      def handle_info({:caxton, message}, responder), do: {:noreply, Caxton.Responder.handle(responder, message)}

  A handler gets the message, and gives `{:ok, content}`, `:ok`, `{:refuse, reason}` or `{:error, reason}`. To send
  `agree` first, it gives `{:agree, fun}`, and `fun` gives one of those. A question with no handler is not understood.
  It holds 1,000 conversations open, and refuses more.

  ## Options

  #{Options.docs(@options)}
  """

  defstruct [:opts, open: []]

  @opaque t :: %__MODULE__{opts: map(), open: [{Message.t(), expires :: integer()}]}

  @max_open 1_000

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

  @doc "A responder with these handlers."
  @spec new(keyword()) :: t()
  def new(opts), do: %__MODULE__{opts: Options.complete!(opts, @options)}

  @doc "Answers a message as its protocol says. One that needs no answer is ignored."
  @spec handle(t(), Message.t()) :: t()
  def handle(responder, %Message{} = message), do: responder |> expire() |> take(message)

  @doc "Sends `content` to each subscriber whose `subscribe` message passes `wants`."
  @spec notify(t(), term(), (Message.t() -> as_boolean(term()))) :: t()
  def notify(responder, content, wants \\ fn _subscription -> true end) do
    keep(expire(responder), fn subscription ->
      sent =
        if subscription.performative == :subscribe and wants.(subscription),
          do: reply(responder, subscription, :inform, content)

      not match?({:error, %{reason: :unknown_receiver}}, sent)
    end)
  end

  @doc "Tries each waiting request-when again. Call it when their conditions may have changed."
  @spec poll(t()) :: t()
  def poll(responder) do
    keep(expire(responder), fn
      %{performative: :request_when} = message ->
        with result when result != :wait <- responder.opts.request_when.(message),
             do: tap(false, fn _ -> finish(responder, message, result) end)

      _subscription ->
        true
    end)
  end

  defp take(responder, %{performative: :cancel} = message) do
    rest = keep(responder, &(not same_conversation?(&1, message)))

    unknown = %{
      "error" => "unknown_conversation",
      "message" => "there is no such conversation to cancel"
    }

    finish(rest, message, if(rest.open == responder.open, do: {:error, unknown}, else: :ok))
  end

  defp take(responder, %{performative: :reject_proposal} = message) do
    if responder.opts.reject, do: responder.opts.reject.(message)
    responder
  end

  defp take(responder, %{performative: performative} = message)
       when is_map_key(@handlers, performative) do
    case responder.opts[@handlers[performative]] do
      nil ->
        tap(
          responder,
          &reply(&1, message, :not_understood, Caxton.Message.Complaint.unhandled())
        )

      handler ->
        answer(responder, message, handler.(message))
    end
  end

  defp take(responder, _message), do: responder

  defp answer(responder, %{performative: performative} = message, {:refuse, reason})
       when performative != :accept_proposal do
    tap(
      responder,
      &reply(
        &1,
        message,
        if(performative == :propose, do: :reject_proposal, else: :refuse),
        reason
      )
    )
  end

  defp answer(responder, %{performative: :subscribe} = message, :ok),
    do: hold(responder, message, message.params["expires"])

  defp answer(responder, %{performative: :request_when} = message, :wait),
    do: hold(responder, message, message.reply_by)

  defp answer(responder, %{performative: :cfp} = message, {:ok, bid}),
    do: tap(responder, &reply(&1, message, :propose, bid))

  defp answer(responder, %{performative: :propose} = message, :ok),
    do: answer(responder, message, {:ok, nil})

  defp answer(responder, %{performative: :propose} = message, {:ok, content}),
    do: tap(responder, &reply(&1, message, :accept_proposal, content))

  defp answer(responder, message, {:agree, fun}) do
    reply(responder, message, :agree, nil)
    finish(responder, message, fun.())
  end

  defp answer(responder, message, result), do: finish(responder, message, result)

  defp finish(responder, message, result) do
    case result do
      :ok ->
        reply(responder, message, :inform_done, nil)

      {:ok, content} ->
        reply(responder, message, :inform, content)

      {failed, reason} when failed in [:error, :refuse] ->
        reply(responder, message, :failure, reason)

      other ->
        raise ArgumentError, "the handler for #{message.performative} gave #{Options.show(other)}"
    end

    responder
  end

  defp hold(responder, message, until) do
    responder = keep(responder, &(not repeat?(&1, message)))

    if length(responder.open) >= @max_open do
      answer(responder, message, {:refuse, "too many open conversations"})
    else
      reply(responder, message, :agree, nil)

      %{
        responder
        | open:
            responder.open ++ [{message, min(milliseconds(until), now() + responder.opts.ttl)}]
      }
    end
  end

  defp milliseconds(until) do
    case Fields.moment(until) do
      {:ok, moment} -> DateTime.to_unix(moment, :millisecond)
      :error -> :infinity
    end
  end

  defp same_conversation?(one, other),
    do: {one.sender, one.conversation_id} == {other.sender, other.conversation_id}

  # With no conversation id, only the same question is a repeat.
  defp repeat?(one, other) do
    same_conversation?(one, other) and
      (one.conversation_id != nil or
         {one.performative, one.content} == {other.performative, other.content})
  end

  defp keep(responder, keep?),
    do: %{responder | open: Enum.filter(responder.open, &keep?.(elem(&1, 0)))}

  defp expire(responder),
    do: %{responder | open: Enum.filter(responder.open, &(elem(&1, 1) > now()))}

  defp now, do: System.system_time(:millisecond)

  defp reply(responder, message, performative, content),
    do:
      Agent.send(nil, Message.reply(message, performative, content),
        platform: responder.opts.platform
      )
end

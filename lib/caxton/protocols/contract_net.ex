defmodule Caxton.Protocols.ContractNet do
  @moduledoc false
  # The initiator of a contract net, iterated or not, as a pure state machine.
  #
  #     new -> bidding -> choosing -> working -> done
  #               ^----------'
  #
  # It is also done when a round has no bids, or when it is abandoned.

  alias Caxton.{DeliveryError, Message}
  alias Caxton.Platform.Delivery.DeadLetter
  alias Caxton.Platform.Registry.Names
  alias Caxton.Protocols.Dialogue

  defstruct [
    :max_bytes,
    share: 0,
    spare: 0,
    phase: :new,
    round: 0,
    waiting: %{},
    bids: %{},
    arrivals: 0,
    accepted: [],
    results: [],
    declined: %{}
  ]

  @typedoc """
  `waiting` has the agents that owe a reply, and for a winner its bid. `bids` has each bid with
  its position in the order of arrival. `results` has the newest first.

  Each agent that owes a reply has an equal `share` of `max_bytes`. Larger replies draw on
  `spare`, which is another `max_bytes`. So one bidder cannot crowd out the rest.
  """
  @type t :: %__MODULE__{
          max_bytes: pos_integer(),
          share: non_neg_integer(),
          spare: non_neg_integer(),
          phase: :new | :bidding | :choosing | :working | :done,
          round: non_neg_integer(),
          waiting: %{optional(String.t()) => Message.t() | nil},
          bids: %{optional(String.t()) => {non_neg_integer(), Message.t()}},
          arrivals: non_neg_integer(),
          accepted: [Message.t()],
          results: [Message.t()],
          declined: %{optional(String.t()) => atom()}
        }

  @type event ::
          {:call, [String.t()], content :: term()}
          | {:reply, Message.t()}
          | {:lost, String.t(), reason :: atom()}
          | :deadline
          | {:award, [String.t()]}
          | {:again, [String.t()], content :: term()}
          | :abandon

  @type action ::
          {:call, [String.t()], content :: term()}
          | {:accept, [Message.t()]}
          | {:reject, Message.t(), reason :: String.t()}
          | {:choose, [Message.t()], round :: pos_integer()}
          | {:done, map()}

  @spec new(pos_integer()) :: t()
  def new(max_bytes), do: %__MODULE__{max_bytes: max_bytes}

  @doc "Returns the next state, and the actions to perform in order."
  @spec handle(t(), event()) :: {t(), [action()]}
  def handle(net, {:call, bidders, content}) do
    %{net | phase: :bidding, round: net.round + 1, bids: %{}}
    |> wait_for(Map.new(bidders, &{&1, nil}))
    |> advance([{:call, bidders, content}])
  end

  def handle(net, {:reply, reply}) do
    awaited? = is_map_key(net.waiting, reply.sender)

    cond do
      reply.performative == :agree -> {net, []}
      awaited? and net.phase == :bidding -> take_bid(net, reply)
      reply.performative == :propose -> {net, [{:reject, reply, "late"}]}
      undelivered?(reply) -> handle(net, {:lost, reply.content["receiver"], :noproc})
      awaited? and net.phase == :working -> take_result(net, reply)
      true -> {net, []}
    end
  end

  def handle(%{phase: :bidding} = net, {:lost, name, reason})
      when is_map_key(net.waiting, name) or is_map_key(net.bids, name) do
    net = %{
      net
      | waiting: Map.delete(net.waiting, name),
        bids: Map.delete(net.bids, name),
        declined: Map.put(net.declined, name, reason)
    }

    advance(net, [])
  end

  def handle(%{phase: :working} = net, {:lost, name, reason}) when is_map_key(net.waiting, name),
    do: put_failure(net, %DeliveryError{reason: reason, receiver: name})

  def handle(%{phase: phase} = net, :deadline) when phase in [:bidding, :working] do
    Enum.reduce(Map.keys(net.waiting), {net, []}, fn name, {net, earlier} ->
      {net, actions} = handle(net, {:lost, name, :timeout})
      {net, earlier ++ actions}
    end)
  end

  def handle(%{phase: :choosing} = net, {:award, names}) do
    {winners, rejections} = choose(net, names)

    %{net | phase: :working, accepted: winners}
    |> wait_for(Map.new(winners, &{&1.sender, &1}))
    |> advance(rejections ++ [{:accept, winners}])
  end

  def handle(%{phase: :choosing} = net, {:again, names, content}) do
    {kept, rejections} = choose(net, names)
    {net, actions} = handle(net, {:call, Enum.map(kept, & &1.sender), content})
    {net, rejections ++ actions}
  end

  # Once the work is awarded, every bid has had its answer.
  def handle(%{phase: :working} = net, :abandon), do: finish(net, [])

  def handle(%{phase: phase} = net, :abandon) when phase != :done,
    do: finish(net, reject(bids(net), "cancelled"))

  def handle(net, _stale), do: {net, []}

  # An AMS reports a bidder that stopped before it had read its mail.
  defp undelivered?(%Message{sender: sender, content: %{"receiver" => _name}}),
    do: Names.ams?(sender)

  defp undelivered?(_reply), do: false

  defp take_bid(net, %Message{performative: :propose, sender: sender} = bid) do
    case reserve(net, bid) do
      {:ok, net} ->
        net = %{
          net
          | waiting: Map.delete(net.waiting, sender),
            bids: Map.put(net.bids, sender, {net.arrivals, bid}),
            arrivals: net.arrivals + 1
        }

        advance(net, [])

      :too_large ->
        {net, actions} = handle(net, {:lost, sender, :invalid_message})
        {net, [{:reject, bid, "too_large"} | actions]}
    end
  end

  defp take_bid(net, refusal), do: handle(net, {:lost, refusal.sender, Dialogue.refusal(refusal)})

  defp take_result(net, %Message{sender: sender} = result) do
    case reserve(net, result) do
      {:ok, net} ->
        put_result(net, sender, result)

      :too_large ->
        detail = "its result is too large"

        put_failure(net, %DeliveryError{
          reason: :invalid_message,
          receiver: sender,
          detail: detail
        })
    end
  end

  defp put_failure(net, %DeliveryError{receiver: name} = error) do
    failure = %Message{
      performative: :failure,
      sender: "ams",
      content: DeadLetter.explain(error),
      conversation_id: net.waiting[name].conversation_id
    }

    put_result(net, name, failure)
  end

  defp put_result(net, name, result) do
    advance(%{net | waiting: Map.delete(net.waiting, name), results: [result | net.results]}, [])
  end

  defp wait_for(net, waiting) do
    share = div(net.max_bytes, max(map_size(waiting), 1))
    %{net | waiting: waiting, share: share, spare: net.max_bytes}
  end

  defp reserve(net, reply) do
    size = :erlang.external_size({reply.content, reply.params, reply.reply_to})

    cond do
      size <= net.share -> {:ok, net}
      size <= net.spare -> {:ok, %{net | spare: net.spare - size}}
      true -> :too_large
    end
  end

  # Moves to the next phase once nobody owes a reply.
  defp advance(net, actions) do
    cond do
      net.waiting != %{} ->
        {net, actions}

      net.phase == :bidding and net.bids != %{} ->
        {%{net | phase: :choosing}, actions ++ [{:choose, bids(net), net.round}]}

      true ->
        finish(net, actions)
    end
  end

  defp finish(net, actions) do
    award = %{
      rounds: net.round,
      bids: bids(net),
      accepted: net.accepted,
      results: Enum.reverse(net.results),
      declined: net.declined
    }

    {%{net | phase: :done}, actions ++ [{:done, award}]}
  end

  defp bids(net), do: for({_position, bid} <- List.keysort(Map.values(net.bids), 0), do: bid)

  # Returns the bids of the named bidders, and the actions that reject the other bids.
  defp choose(net, names) do
    names = MapSet.new(names)
    {chosen, losers} = Enum.split_with(bids(net), &MapSet.member?(names, &1.sender))
    {chosen, reject(losers, "not_chosen")}
  end

  defp reject(bids, reason), do: Enum.map(bids, &{:reject, &1, reason})
end

defmodule Caxton.Protocols.ContractNet do
  @moduledoc false
  # The initiator of a contract net, iterated or not, as a state machine with no process.

  alias Caxton.{DeliveryError, Message}
  alias Caxton.Platform.Delivery.Router
  alias Caxton.Protocols.Dialogue

  # Each who is waited for has a `share` of `max_bytes`, and larger replies draw on `spare`, which is as much again. So
  # one bidder cannot crowd out the rest.
  defstruct [:max_bytes, :share, :spare] ++
              [
                phase: :new,
                round: 0,
                waiting: %{},
                bids: %{},
                arrivals: 0,
                accepted: [],
                results: [],
                declined: %{}
              ]

  @type t :: %__MODULE__{}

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

  @spec handle(t(), event()) :: {t(), [action()]}
  def handle(net, {:call, bidders, content}) do
    net = %{
      net
      | phase: :bidding,
        round: net.round + 1,
        waiting: Map.new(bidders, &{&1, nil}),
        bids: %{}
    }

    advance(apportion(net), [{:call, bidders, content}])
  end

  def handle(net, {:reply, %{performative: :agree}}), do: {net, []}

  def handle(%{phase: :bidding, waiting: waiting} = net, {:reply, %{sender: sender} = reply})
      when is_map_key(waiting, sender) do
    case reply.performative == :propose and hold(net, reply) do
      {:ok, net} ->
        bids = Map.put(net.bids, sender, {net.arrivals, reply})

        advance(
          %{net | waiting: Map.delete(waiting, sender), bids: bids, arrivals: net.arrivals + 1},
          []
        )

      :too_large ->
        {net, actions} = handle(net, {:lost, sender, :invalid_message})
        {net, [{:reject, reply, "too_large"} | actions]}

      false ->
        handle(net, {:lost, sender, Dialogue.refusal(reply)})
    end
  end

  def handle(net, {:reply, %{performative: :propose} = bid}), do: {net, [{:reject, bid, "late"}]}

  # A bidder stopped before it had read its mail.
  def handle(net, {:reply, %{sender: sender, content: %{"receiver" => name}}})
      when sender == "ams" or binary_part(sender, 0, 4) == "ams@",
      do: handle(net, {:lost, name, :noproc})

  def handle(%{phase: :working, waiting: waiting} = net, {:reply, %{sender: sender} = result})
      when is_map_key(waiting, sender) do
    case hold(net, result) do
      {:ok, net} ->
        report(net, sender, result)

      :too_large ->
        fail(net, %DeliveryError{
          reason: :invalid_message,
          receiver: sender,
          detail: "its result is too large"
        })
    end
  end

  def handle(%{phase: :bidding} = net, {:lost, name, reason})
      when is_map_key(net.waiting, name) or is_map_key(net.bids, name) do
    advance(
      %{
        net
        | waiting: Map.delete(net.waiting, name),
          bids: Map.delete(net.bids, name),
          declined: Map.put(net.declined, name, reason)
      },
      []
    )
  end

  def handle(%{phase: :working, waiting: waiting} = net, {:lost, name, reason})
      when is_map_key(waiting, name),
      do: fail(net, %DeliveryError{reason: reason, receiver: name})

  def handle(%{phase: phase} = net, :deadline) when phase in [:bidding, :working] do
    Enum.reduce(Map.keys(net.waiting), {net, []}, fn name, {net, _none} ->
      handle(net, {:lost, name, :timeout})
    end)
  end

  def handle(%{phase: :choosing} = net, {:award, names}) do
    {winners, rejections} = split(net, names)

    advance(
      apportion(%{
        net
        | phase: :working,
          accepted: winners,
          waiting: Map.new(winners, &{&1.sender, &1})
      }),
      rejections ++ [{:accept, winners}]
    )
  end

  def handle(%{phase: :choosing} = net, {:again, names, content}) do
    {kept, rejections} = split(net, names)
    {net, actions} = handle(net, {:call, Enum.map(kept, & &1.sender), content})
    {net, rejections ++ actions}
  end

  def handle(%{phase: phase} = net, :abandon) when phase != :done do
    open = if phase == :working, do: [], else: bids(net)
    finish(net, for(bid <- open, do: {:reject, bid, "cancelled"}))
  end

  def handle(net, _stale), do: {net, []}

  defp apportion(net),
    do: %{net | share: div(net.max_bytes, max(map_size(net.waiting), 1)), spare: net.max_bytes}

  defp hold(net, reply) do
    size = :erlang.external_size({reply.content, reply.params, reply.reply_to})

    cond do
      size <= net.share -> {:ok, net}
      size <= net.spare -> {:ok, %{net | spare: net.spare - size}}
      true -> :too_large
    end
  end

  defp fail(net, %{receiver: name} = error) do
    id = net.waiting[name].conversation_id

    report(net, name, %Message{
      performative: :failure,
      sender: "ams",
      content: Router.explain(error),
      conversation_id: id
    })
  end

  defp report(net, name, result),
    do:
      advance(
        %{net | waiting: Map.delete(net.waiting, name), results: [result | net.results]},
        []
      )

  defp advance(%{waiting: waiting} = net, actions) when map_size(waiting) > 0, do: {net, actions}

  defp advance(%{phase: :bidding, bids: bids} = net, actions) when map_size(bids) > 0,
    do: {%{net | phase: :choosing}, actions ++ [{:choose, bids(net), net.round}]}

  defp advance(net, actions), do: finish(net, actions)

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

  defp bids(net), do: net.bids |> Map.values() |> List.keysort(0) |> Enum.map(&elem(&1, 1))

  defp split(net, names) do
    names = MapSet.new(names)
    {chosen, losers} = Enum.split_with(bids(net), &MapSet.member?(names, &1.sender))
    {chosen, for(bid <- losers, do: {:reject, bid, "not_chosen"})}
  end
end

defmodule Caxton.Protocols.ContractNet do
  @moduledoc false
  # The initiator of a contract net, iterated or not, as a state machine with no process.

  alias Caxton.Message
  alias Caxton.Platform.Router
  alias Caxton.Protocols.Dialogue

  defstruct phase: :new, round: 0, waiting: %{}, bids: %{}, arrivals: 0, accepted: [], results: [], declined: %{}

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

  @spec new() :: t()
  def new, do: %__MODULE__{}

  @spec handle(t(), event()) :: {t(), [action()]}
  def handle(net, {:call, bidders, content}) do
    net = %{net | phase: :bidding, round: net.round + 1, waiting: Map.new(bidders, &{&1, nil}), bids: %{}}
    advance(net, [{:call, bidders, content}])
  end

  def handle(net, {:reply, %{performative: :agree}}), do: {net, []}

  def handle(%{phase: :bidding, waiting: waiting} = net, {:reply, %{sender: sender} = reply})
      when is_map_key(waiting, sender) do
    if reply.performative == :propose do
      advance(
        %{
          net
          | waiting: Map.delete(waiting, sender),
            bids: Map.put(net.bids, sender, {net.arrivals, reply}),
            arrivals: net.arrivals + 1
        },
        []
      )
    else
      handle(net, {:lost, sender, Dialogue.refusal(reply)})
    end
  end

  def handle(net, {:reply, %{performative: :propose} = bid}), do: {net, [{:reject, bid, "late"}]}

  # A bidder stopped before it had read its mail.
  def handle(net, {:reply, %{sender: sender, content: %{"receiver" => name}}})
      when sender == "ams" or binary_part(sender, 0, 4) == "ams@",
      do: handle(net, {:lost, name, :noproc})

  def handle(%{phase: :working, waiting: waiting} = net, {:reply, %{sender: sender} = result})
      when is_map_key(waiting, sender),
      do: advance(%{net | waiting: Map.delete(waiting, sender), results: [result | net.results]}, [])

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

  def handle(%{phase: :working, waiting: waiting} = net, {:lost, name, reason}) when is_map_key(waiting, name) do
    failure = %Message{
      performative: :failure,
      sender: "ams",
      content: Router.explain(%Caxton.DeliveryError{reason: reason, receiver: name}),
      conversation_id: waiting[name].conversation_id
    }

    advance(%{net | waiting: Map.delete(waiting, name), results: [failure | net.results]}, [])
  end

  def handle(%{phase: phase} = net, :deadline) when phase in [:bidding, :working] do
    Enum.reduce(Map.keys(net.waiting), {net, []}, fn name, {net, _none} -> handle(net, {:lost, name, :timeout}) end)
  end

  def handle(%{phase: :choosing} = net, {:award, names}) do
    {winners, rejections} = split(net, names)

    advance(
      %{net | phase: :working, accepted: winners, waiting: Map.new(winners, &{&1.sender, &1})},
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

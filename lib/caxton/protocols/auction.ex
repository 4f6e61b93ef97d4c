defmodule Caxton.Protocols.Auction do
  @moduledoc false
  # The process of one contract net. It is apart from its initiator so that every bidder is told even if that dies.

  use GenServer

  import Caxton.Platform.Registry.Entry

  alias Caxton.{DeliveryError, Message}
  alias Caxton.Message.Fields
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Address, Asks, Followers, Router}
  alias Caxton.Platform.Registry.{Capabilities, Entry, Names}
  alias Caxton.Protocols.{ContractNet, Dialogue}

  @options [
             timeout: [
               type: :timeout,
               default: 5_000,
               doc: "Milliseconds for each round of bids."
             ],
             result_timeout: [
               type: :timeout,
               default: 5_000,
               doc: "Milliseconds for the winners to report."
             ],
             iterated: [
               type: :boolean,
               default: false,
               doc: "Whether to name the protocol as the iterated one."
             ]
           ] ++ Dialogue.field_options()

  @type step ::
          {:choose, [Message.t()], pos_integer()}
          | {:ok, Caxton.Protocol.award()}
          | {:error, DeliveryError.t()}

  @spec options() :: Caxton.Options.schema()
  def options, do: @options

  @doc "It is abandoned when `owner` exits. `opts` also has `max_bytes`."
  @spec start(Config.t(), Entry.t(), [Address.local()], term(), map(), pid()) :: pid()
  def start(platform, from, addresses, content, opts, owner) do
    opts = %{opts | params: Router.trace(%Message{params: opts.params || %{}}).params}

    {:ok, pid} =
      GenServer.start(
        __MODULE__,
        {%{platform: platform, from: from, opts: opts, first: {addresses, content}}, owner}
      )

    pid
  end

  @doc "Waits for the next bids, or for the end."
  @spec step(pid(), :open | ContractNet.event()) :: step()
  def step(auction, event) do
    GenServer.call(auction, event, :infinity)
  catch
    :exit, _gone ->
      {:error, %DeliveryError{reason: :noproc, detail: "the contract net has ended"}}
  end

  @spec abandon(pid()) :: :ok
  def abandon(auction), do: GenServer.cast(auction, :abandon)

  @impl true
  def init({auction, owner}) do
    blank = %{
      net: ContractNet.new(auction.opts.max_bytes),
      opening: nil,
      caller: nil,
      key: nil,
      timer: nil,
      targets: %{},
      inbox: :erlang.alias()
    }

    {:ok, auction |> Map.merge(blank) |> Map.put(:owner, Process.monitor(owner))}
  end

  @impl true
  def handle_call(:open, caller, %{first: {addresses, content}, opts: opts} = auction) do
    protocol = if opts.iterated, do: "fipa-iterated-contract-net", else: "fipa-contract-net"

    case Dialogue.opening(:cfp, protocol, nil, opts) do
      {:ok, opening} ->
        targets = Map.new(Enum.flat_map(addresses, &bidders(auction, &1)))
        for {_name, {:ok, bidder, _topic}} <- targets, do: watch(bidder)

        feed(
          %{auction | opening: opening, targets: targets, caller: caller, first: nil},
          {:call, Map.keys(targets), content}
        )

      {:error, error} ->
        {:stop, :normal, {:error, error}, auction}
    end
  end

  def handle_call(decision, caller, auction), do: feed(%{auction | caller: caller}, decision)

  @impl true
  def handle_cast(:abandon, auction), do: feed(auction, :abandon)

  @impl true
  def handle_info(
        {inbox, %{in_reply_to: token} = reply},
        %{inbox: inbox, key: {_asker, token}} = auction
      ),
      do: feed(auction, {:reply, reply})

  def handle_info({inbox, %{performative: :propose} = bid}, %{inbox: inbox} = auction),
    do: {:noreply, act(auction, {:reject, bid, "late"})}

  def handle_info({{:gone, bidder}, _monitor, :process, _pid, _reason}, auction) do
    case Names.successor(auction.platform, bidder) do
      nil -> feed(auction, {:lost, entry(bidder, :name), :noproc})
      moved -> tap({:noreply, auction}, fn _ -> watch(moved) end)
    end
  end

  def handle_info({:lost, _name, _reason} = lost, auction), do: feed(auction, lost)

  def handle_info({:timeout, timer, :deadline}, %{timer: timer} = auction),
    do: feed(auction, :deadline)

  def handle_info({:DOWN, owner, _, _, _}, %{owner: owner} = auction), do: feed(auction, :abandon)
  def handle_info(_stale, auction), do: {:noreply, auction}

  defp watch(entry(pid: pid) = bidder), do: :erlang.monitor(:process, pid, tag: {:gone, bidder})

  defp bidders(%{platform: platform, from: from}, {:capability, name}) do
    for entry(name: name) = provider <- Capabilities.providers(platform, from, name),
        name != entry(from, :name),
        do: {name, {:ok, provider, nil}}
  end

  defp bidders(%{platform: platform, from: from}, address) do
    for target <- Address.resolve(platform, from, [address]) do
      with {:ok, entry(name: name), _topic} <- target do
        {name, target}
      else
        {:unknown, name} -> {name, target}
      end
    end
  end

  defp feed(auction, event) do
    {net, actions} = ContractNet.handle(auction.net, event)
    auction = Enum.reduce(actions, %{auction | net: net}, &act(&2, &1))
    if net.phase == :done, do: {:stop, :normal, auction}, else: {:noreply, auction}
  end

  defp act(auction, {:call, names, content}) do
    %{key: {_asker, token}} = auction = listen(auction, auction.opts.timeout)

    {:ok, cfp} =
      Fields.merge(auction.opening,
        content: content,
        reply_with: token,
        reply_by: Dialogue.after_now(auction.opts.timeout)
      )

    Enum.each(names, &deliver(auction, &1, cfp))
    auction
  end

  defp act(auction, {:accept, bids}) do
    %{key: {_asker, token}} = auction = listen(auction, auction.opts.result_timeout)

    for bid <- bids do
      deliver(auction, bid.sender, %{
        Message.reply(bid, :accept_proposal, bid.content)
        | reply_with: token,
          encoding: bid.encoding
      })
    end

    auction
  end

  defp act(auction, {:reject, bid, reason}) do
    Router.send(
      auction.platform,
      auction.from,
      [bid.sender],
      Message.reply(bid, :reject_proposal, %{"reason" => reason})
    )

    auction
  end

  defp act(auction, {:choose, bids, round}),
    do: auction |> close() |> tell({:choose, bids, round})

  defp act(%{opening: nil} = auction, {:done, _award}), do: auction

  defp act(%{opening: %{conversation_id: id}} = auction, {:done, award}) do
    auction = auction |> close() |> reject_stragglers()
    Followers.finish(auction.platform, id)
    tell(auction, {:ok, Map.put(award, :conversation_id, id)})
  end

  defp deliver(%{platform: platform, from: from} = auction, name, message) do
    with {:error, error} <-
           Router.deliver(
             platform,
             from,
             auction.targets[name],
             Router.stamp(message, from),
             :plain
           ),
         do: send(self(), {:lost, name, error.reason})
  end

  # Each phase has a token of its own. The router rejects a bid whose token is closed.
  defp listen(%{from: entry(name: asker)} = auction, timeout) do
    key = {asker, Asks.token("cfp", asker)}
    Asks.open(auction.platform, key, auction.inbox, :replies, :anyone, nil)

    %{
      close(auction)
      | key: key,
        timer: if(timeout != :infinity, do: :erlang.start_timer(timeout, self(), :deadline))
    }
  end

  defp close(auction) do
    if auction.key, do: Asks.close(auction.platform, auction.key)
    %{auction | key: nil, timer: nil}
  end

  defp reject_stragglers(%{inbox: inbox} = auction) do
    receive do
      {^inbox, %{performative: :propose} = bid} ->
        auction |> act({:reject, bid, "late"}) |> reject_stragglers()
    after
      0 -> auction
    end
  end

  defp tell(auction, step) do
    if auction.caller, do: GenServer.reply(auction.caller, step)
    %{auction | caller: nil}
  end
end

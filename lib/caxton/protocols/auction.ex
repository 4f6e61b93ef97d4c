defmodule Caxton.Protocols.Auction do
  @moduledoc false
  # The process that runs one contract net. It feeds events to `Caxton.Protocols.ContractNet`, and
  # performs the actions that come back.
  #
  # It is separate from its initiator, so that every bidder gets an answer even if the initiator
  # dies.

  use GenServer

  import Caxton.Platform.Registry.Entry

  alias Caxton.{DeliveryError, Message, Processes}
  alias Caxton.Message.Fields
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Address, Asks, Followers, Router}
  alias Caxton.Platform.Registry.{Capabilities, Entry, Names, Sleepers}
  alias Caxton.Protocols.{ContractNet, Dialogue}

  @own_options [
    timeout: [type: :timeout, default: 5_000, doc: "Milliseconds for each round of bids."],
    result_timeout: [
      type: :timeout,
      default: 5_000,
      doc: "Milliseconds for the winners to report."
    ],
    iterated: [
      type: :boolean,
      default: false,
      doc: "Whether the messages name their protocol as `fipa-iterated-contract-net`."
    ]
  ]

  @options @own_options ++ Dialogue.field_options()

  @enforce_keys [:platform, :from, :opts, :net]
  defstruct @enforce_keys ++ [:owner, :inbox, :opening, :caller, :token, :timer, targets: %{}]

  @typedoc """
  `owner` is the monitor of the initiator, and `inbox` is the alias at which replies arrive.
  `opening` has the fields that all calls for proposals share. `caller` waits in `step/2`. `token`
  is the `reply_with` of the current phase, and `timer` ends that phase.
  """
  @type t :: %__MODULE__{
          platform: Config.t(),
          from: Entry.t(),
          opts: map(),
          net: ContractNet.t(),
          owner: reference() | nil,
          inbox: reference() | nil,
          opening: Message.t() | nil,
          caller: GenServer.from() | nil,
          token: String.t() | nil,
          timer: reference() | nil,
          targets: %{optional(Address.local()) => Address.target()}
        }

  @type command ::
          {:open, [Address.local()], content :: term()}
          | {:award, [String.t()]}
          | {:again, [String.t()], content :: term()}

  @type step ::
          {:choose, [Message.t()], round :: pos_integer()}
          | {:ok, Caxton.Protocol.award()}
          | {:error, DeliveryError.t()}

  @spec options() :: Caxton.Options.schema()
  def options, do: @options

  @doc """
  Starts an auction, which is abandoned when `owner` exits. `opts` has those of `options/0`, and
  `:max_bytes`.
  """
  @spec start(Config.t(), Entry.t(), map(), pid()) :: pid()
  def start(platform, from, opts, owner) do
    # The trace is in the calling process's dictionary, so it has to be read here.
    %Message{params: params} = Router.trace(%Message{params: opts.params || %{}})

    auction = %__MODULE__{
      platform: platform,
      from: from,
      opts: %{opts | params: params},
      net: ContractNet.new(opts.max_bytes)
    }

    {:ok, pid} = GenServer.start(__MODULE__, {auction, owner, Processes.callers()})
    pid
  end

  @doc "Opens the auction or decides a round. Then it waits for the next bids, or for the end."
  @spec step(pid(), command()) :: step()
  def step(auction, command) do
    GenServer.call(auction, command, :infinity)
  catch
    :exit, _ended ->
      {:error, %DeliveryError{reason: :noproc, detail: "the contract net has ended"}}
  end

  @doc "Rejects the bids that are still open, and stops the process."
  @spec abandon(pid()) :: :ok
  def abandon(auction), do: GenServer.cast(auction, :abandon)

  @impl true
  def init({auction, owner, callers}) do
    Processes.label({:caxton_contract_net, entry(auction.from, :name)})
    Processes.put_callers(callers)
    {:ok, %{auction | owner: Process.monitor(owner), inbox: :erlang.alias()}}
  end

  @impl true
  def handle_call(command, caller, auction), do: dispatch(%{auction | caller: caller}, command)

  @impl true
  def handle_cast(:abandon, auction), do: dispatch(auction, :abandon)

  @impl true
  def handle_info(message, auction), do: dispatch(auction, message)

  # A platform that stops frees its tables, and using them then raises `ArgumentError`.
  defp dispatch(auction, event) do
    handle_event(event, auction)
  rescue
    error in ArgumentError ->
      case Config.running(auction.platform.name) do
        {:ok, _platform} -> reraise error, __STACKTRACE__
        {:error, stopped} -> {:stop, :normal, answer(auction, {:error, stopped})}
      end
  end

  ## Events

  defp handle_event({:open, addresses, content}, %{opts: opts} = auction) do
    protocol = if opts.iterated, do: "fipa-iterated-contract-net", else: "fipa-contract-net"

    case Dialogue.opening(:cfp, protocol, nil, opts) do
      {:ok, opening} ->
        targets = addresses |> Enum.flat_map(&resolve(auction, &1)) |> Map.new(&name_target/1)
        for {_name, {:ok, bidder, _topic}} <- targets, do: monitor(bidder)
        feed(%{auction | opening: opening, targets: targets}, {:call, Map.keys(targets), content})

      {:error, error} ->
        {:stop, :normal, answer(auction, {:error, error})}
    end
  end

  defp handle_event({:award, _names} = event, auction), do: feed(auction, event)
  defp handle_event({:again, _names, _content} = event, auction), do: feed(auction, event)
  defp handle_event({:lost, _name, _reason} = event, auction), do: feed(auction, event)
  defp handle_event(:abandon, auction), do: feed(auction, :abandon)

  defp handle_event({inbox, %Message{} = reply}, %{inbox: inbox} = auction) do
    cond do
      auction.token != nil and reply.in_reply_to == auction.token ->
        feed(auction, {:reply, reply})

      reply.performative == :propose ->
        {:noreply, perform({:reject, reply, "late"}, auction)}

      true ->
        {:noreply, auction}
    end
  end

  defp handle_event({{:bidder_down, bidder}, _monitor, :process, _pid, reason}, auction) do
    name = entry(bidder, :name)

    case Names.successor(auction.platform, bidder) do
      nil ->
        if Sleepers.fell_asleep?(auction.platform, name, reason),
          do: {:noreply, auction},
          else: feed(auction, {:lost, name, :noproc})

      migrated ->
        monitor(migrated)
        {:noreply, auction}
    end
  end

  defp handle_event({:timeout, timer, :deadline}, %{timer: timer} = auction),
    do: feed(auction, :deadline)

  defp handle_event({:DOWN, owner, :process, _pid, _reason}, %{owner: owner} = auction),
    do: feed(auction, :abandon)

  defp handle_event(_stale, auction), do: {:noreply, auction}

  defp feed(auction, event) do
    {net, actions} = ContractNet.handle(auction.net, event)
    auction = Enum.reduce(actions, %{auction | net: net}, &perform/2)
    if net.phase == :done, do: {:stop, :normal, auction}, else: {:noreply, auction}
  end

  # In a contract net, a capability stands for all of its providers except the initiator.
  defp resolve(%{platform: platform, from: from}, {:capability, capability}) do
    for entry(name: name) = provider <- Capabilities.providers(platform, from, capability),
        name != entry(from, :name) do
      {:ok, provider, nil}
    end
  end

  defp resolve(auction, address), do: Address.resolve(auction.platform, auction.from, [address])

  defp name_target({:ok, entry(name: name), _topic} = target), do: {name, target}
  defp name_target({:refused, name, _why} = target), do: {name, target}
  defp name_target({:unknown, name} = target), do: {name, target}

  defp monitor(entry(pid: pid) = bidder),
    do: :erlang.monitor(:process, pid, tag: {:bidder_down, bidder})

  ## Actions

  defp perform({:call, names, content}, %{opts: %{timeout: timeout}} = auction) do
    auction = start_phase(auction, timeout)
    fields = [content: content, reply_with: auction.token, reply_by: Dialogue.after_now(timeout)]
    {:ok, cfp} = Fields.merge(auction.opening, fields)

    Enum.each(names, &deliver(auction, &1, cfp))
    auction
  end

  defp perform({:accept, bids}, auction) do
    auction = start_phase(auction, auction.opts.result_timeout)

    Enum.each(bids, fn bid ->
      accept = Message.reply(bid, :accept_proposal, bid.content)
      deliver(auction, bid.sender, %{accept | reply_with: auction.token, encoding: bid.encoding})
    end)

    auction
  end

  defp perform({:reject, bid, reason}, auction) do
    rejection = Message.reply(bid, :reject_proposal, %{"reason" => reason})
    Router.send(auction.platform, auction.from, [bid.sender], rejection)
    auction
  end

  defp perform({:choose, bids, round}, auction),
    do: auction |> end_phase() |> answer({:choose, bids, round})

  # The auction was abandoned before it opened.
  defp perform({:done, _award}, %{opening: nil} = auction), do: auction

  defp perform({:done, award}, %{opening: %{conversation_id: id}} = auction) do
    auction = auction |> end_phase() |> reject_late_bids()
    Followers.finish(auction.platform, id)
    answer(auction, {:ok, Map.put(award, :conversation_id, id)})
  end

  defp deliver(%{platform: platform, from: from} = auction, name, message) do
    message = Router.stamp(message, from)

    case Router.deliver(platform, from, auction.targets[name], message, :plain) do
      {:error, error} -> send(self(), {:lost, name, error.reason})
      _delivered -> :ok
    end
  end

  # Each phase has a token of its own. The router rejects a bid whose token has been closed.
  defp start_phase(%{from: entry(name: asker)} = auction, timeout) do
    token = Asks.token("cfp", asker)
    Asks.open(auction.platform, {asker, token}, auction.inbox, :replies, :anyone, nil)
    auction = end_phase(auction)

    timer = if timeout != :infinity, do: :erlang.start_timer(timeout, self(), :deadline)
    %{auction | token: token, timer: timer}
  end

  defp end_phase(%{from: entry(name: asker)} = auction) do
    if auction.token, do: Asks.close(auction.platform, {asker, auction.token})
    if auction.timer, do: Process.cancel_timer(auction.timer)
    %{auction | token: nil, timer: nil}
  end

  # These bids arrived before the token was closed, and this process is about to stop.
  defp reject_late_bids(%{inbox: inbox} = auction) do
    receive do
      {^inbox, %Message{performative: :propose} = bid} ->
        reject_late_bids(perform({:reject, bid, "late"}, auction))
    after
      0 -> auction
    end
  end

  defp answer(auction, step) do
    if auction.caller, do: GenServer.reply(auction.caller, step)
    %{auction | caller: nil}
  end
end

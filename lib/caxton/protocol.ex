defmodule Caxton.Protocol do
  alias Caxton.{Agent, DeliveryError, Message, Options, ProtocolError}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Address, Followers}
  alias Caxton.Platform.Registry.Names
  alias Caxton.Protocols.{Auction, Dialogue}

  @moduledoc """
  The initiator's side of the FIPA interaction protocols, each in one call. `Caxton.Responder` is the other side, and
  [Protocols](protocols.md) shows both in Elixir and in a guest.

  All but `contract_net/3` take these options, and `:platform`:

  #{Options.docs(Dialogue.options())}
  """

  @type result :: {:ok, Message.t()} | {:error, ProtocolError.t() | DeliveryError.t()}

  @typedoc "`results` has each winner's `inform` or `failure`, and `declined` says why each of the others made no bid."
  @type award :: %{
          conversation_id: String.t(),
          rounds: pos_integer(),
          bids: [Message.t()],
          accepted: [Message.t()],
          results: [Message.t()],
          declined: %{optional(String.t()) => atom()}
        }

  @type choice :: Message.t() | [Message.t()] | nil | {:again, [Message.t()], content :: term()}

  @platform [platform: Config.option()]
  @net_options [
                 choose: [
                   required: true,
                   type: :any,
                   doc: "Gets the bids, and the round too if it takes two arguments."
                 ],
                 max_bytes: [
                   type: :count,
                   default: 64 * 1024 * 1024,
                   doc:
                     "For a round's bids, and for the results. Each bidder has an equal part, and as much again is shared."
                 ]
               ] ++
                 Auction.options() ++ @platform

  @doc "Asks for an action, and gives its `inform` or `inform-done`."
  @spec request(Agent.address(), term(), keyword()) :: result()
  def request(to, content, opts \\ []), do: dialogue(:request, to, content, opts)

  @doc "Asks for a value, and gives its `inform`."
  @spec query(Agent.address(), term(), keyword()) :: result()
  def query(to, content, opts \\ []), do: dialogue(:query, to, content, opts)

  @doc "Asks for an action once a condition holds, and waits for it. The responder forgets it at the timeout."
  @spec request_when(Agent.address(), term(), keyword()) :: result()
  def request_when(to, content, opts \\ []), do: dialogue(:request_when, to, content, opts)

  @doc "Offers something, and gives the `accept-proposal`."
  @spec propose(Agent.address(), term(), keyword()) :: result()
  def propose(to, content, opts \\ []), do: dialogue(:propose, to, content, opts)

  @doc """
  Subscribes, and gives the subscription for `cancel/2`. Each notice arrives as an `inform` with its `conversation_id`.
  """
  @spec subscribe(Agent.address(), term(), keyword()) :: result()
  def subscribe(to, content, opts \\ []), do: dialogue(:subscribe, to, content, opts)

  @doc "Ends a conversation, given its `receiver` and `conversation_id`: a subscription has both."
  @spec cancel(
          %{
            :receiver => Agent.address(),
            :conversation_id => String.t(),
            optional(atom()) => term()
          },
          keyword()
        ) ::
          result()
  def cancel(%{receiver: to, conversation_id: id}, opts \\ []),
    do: dialogue(:cancel, to, nil, [{:conversation_id, id} | opts])

  @doc """
  Calls for proposals, awards the work and waits for it.

  A `{:capability, name}` here stands for all of its providers. Bidding ends when each has answered or died, or at the
  timeout, which is the call's `reply_by`. A later bid is rejected as late.

  Unless there is no bid, `:choose` then gives the winner, a list of winners or `nil`, and every other bidder is
  rejected. To iterate, it gives `{:again, bids, content}`, and those bidders get a new call.

  #{Options.docs(@net_options)}
  """
  @spec contract_net(Agent.address(), term(), keyword()) ::
          {:ok, award()} | {:error, DeliveryError.t()}
  def contract_net(bidders, content, opts) do
    %{choose: choose} = opts = Options.complete!(opts, @net_options)
    if not is_function(choose, 1), do: Options.cast!(:choose, choose, {:fun, 2})

    with {:ok, platform, addresses} <- locate(bidders, opts) do
      auction =
        Auction.start(
          platform,
          Names.caller(platform),
          addresses,
          content,
          Map.delete(opts, :choose),
          self()
        )

      try do
        conduct(auction, Auction.step(auction, :open), choose)
      after
        Auction.abandon(auction)
      end
    end
  end

  @doc """
  A stream of the messages that are delivered in a conversation, from now on. It ends when a protocol ends the
  conversation, or when nothing has come for `:timeout` (5,000 ms). Read it in the process that called this.
  """
  @spec follow(String.t(), keyword()) :: Enumerable.t()
  def follow(conversation_id, opts \\ []) when is_binary(conversation_id) do
    opts = Options.complete!(opts, [timeout: [type: :timeout, default: 5_000]] ++ @platform)
    Followers.stream(Config.running!(opts.platform), conversation_id, opts.timeout)
  end

  defp dialogue(protocol, to, content, opts) do
    opts = Options.complete!(opts, Dialogue.options() ++ @platform)

    with {:ok, platform, addresses} <- locate(to, opts),
         {:ok, message} <-
           Dialogue.run(platform, Names.caller(platform), protocol, addresses, content, opts) do
      # So that `cancel/2` finds it with the same options.
      elsewhere? = protocol == :subscribe and platform.name != opts.platform

      {:ok,
       if(elsewhere?, do: %{message | receiver: {platform.name, message.receiver}}, else: message)}
    end
  end

  defp locate(to, opts) do
    case Address.split(to, opts.platform) do
      {:ok, []} -> Address.single([{opts.platform, []}])
      {:ok, groups} -> Address.single(groups)
      {:error, detail} -> {:error, %DeliveryError{reason: :invalid_message, detail: detail}}
    end
  end

  defp conduct(auction, {:choose, bids, round}, choose) do
    decision =
      case if(is_function(choose, 1), do: choose.(bids), else: choose.(bids, round)) do
        {:again, bids, content} -> {:again, senders(bids), content}
        winners -> {:award, senders(winners)}
      end

    conduct(auction, Auction.step(auction, decision), choose)
  end

  defp conduct(_auction, result, _choose), do: result

  defp senders(bids) do
    Enum.map(List.wrap(bids), fn
      %Message{sender: sender} ->
        sender

      other ->
        raise ArgumentError,
              ":choose must give bids, nil or {:again, bids, content}, got: #{Options.show(other)}"
    end)
  end
end

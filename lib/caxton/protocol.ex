defmodule Caxton.Protocol do
  alias Caxton.{Agent, DeliveryError, Message, Options, ProtocolError}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.{Address, Followers}
  alias Caxton.Platform.Registry.Names
  alias Caxton.Protocols.{Auction, Dialogue}

  @moduledoc """
  The initiator's side of the FIPA interaction protocols, each as one call. `Caxton.Responder` is
  the other side. The [Protocols](protocols.md) guide shows both, in Elixir and in a guest.

  Except for `contract_net/3` and `follow/2`, the functions take `:platform` and these options:

  #{Options.docs(Dialogue.options())}
  """

  @type result :: {:ok, Message.t()} | {:error, ProtocolError.t() | DeliveryError.t()}

  @typedoc """
  The outcome of a contract net. `results` has each winner's `inform` or `failure`. `declined` has
  each agent that made no bid, with the reason.
  """
  @type award :: %{
          conversation_id: String.t(),
          rounds: pos_integer(),
          bids: [Message.t()],
          accepted: [Message.t()],
          results: [Message.t()],
          declined: %{optional(String.t()) => atom()}
        }

  @typedoc "What the `:choose` function of `contract_net/3` returns."
  @type choice :: Message.t() | [Message.t()] | nil | {:again, [Message.t()], content :: term()}

  @platform_option [platform: Config.option()]

  @own_net_options [
    choose: [
      required: true,
      type: :any,
      doc: "A function that gets the bids. If it takes two arguments, it also gets the round."
    ],
    max_bytes: [
      type: :count,
      default: 64 * 1024 * 1024,
      doc:
        "The memory for one round's bids, and for the results. Each bidder has an equal part " <>
          "of it. Larger replies share a reserve of the same size."
    ]
  ]

  @net_options @own_net_options ++ Auction.options() ++ @platform_option
  @dialogue_options Dialogue.options() ++ @platform_option
  @follow_options [timeout: [type: :timeout, default: 5_000]] ++ @platform_option

  @doc "Asks for an action, and returns the `inform` or `inform-done`."
  @spec request(Agent.address(), term(), keyword()) :: result()
  def request(to, content, opts \\ []), do: dialogue(:request, to, content, opts)

  @doc "Asks for a value, and returns the `inform`."
  @spec query(Agent.address(), term(), keyword()) :: result()
  def query(to, content, opts \\ []), do: dialogue(:query, to, content, opts)

  @doc """
  Asks for an action once a condition holds, and waits for its result. The responder forgets the
  request at the timeout.
  """
  @spec request_when(Agent.address(), term(), keyword()) :: result()
  def request_when(to, content, opts \\ []), do: dialogue(:request_when, to, content, opts)

  @doc "Offers something, and returns the `accept-proposal`."
  @spec propose(Agent.address(), term(), keyword()) :: result()
  def propose(to, content, opts \\ []), do: dialogue(:propose, to, content, opts)

  @doc """
  Subscribes, and returns the subscription, which `cancel/2` takes. Each notice arrives as an
  `inform` with the subscription's `conversation_id`.
  """
  @spec subscribe(Agent.address(), term(), keyword()) :: result()
  def subscribe(to, content, opts \\ []), do: dialogue(:subscribe, to, content, opts)

  @doc "Ends a conversation, given its `receiver` and `conversation_id`. A subscription has both."
  @spec cancel(
          %{
            :receiver => Agent.address(),
            :conversation_id => String.t(),
            optional(atom()) => term()
          },
          keyword()
        ) :: result()
  def cancel(%{receiver: to, conversation_id: id}, opts \\ []),
    do: dialogue(:cancel, to, nil, [{:conversation_id, id} | opts])

  @doc """
  Calls for proposals, awards the work, and waits for the results.

  Here `{:capability, name}` stands for all of the capability's providers. Bidding ends when each
  bidder has answered or died, or at the timeout, which is the call's `reply_by`. A later bid is
  rejected as late.

  If there are any bids, `:choose` then returns the winning bid, a list of them, or `nil`. Every
  other bid is rejected. For another round, it returns `{:again, bids, content}`, and those
  bidders get a new call.

  #{Options.docs(@net_options)}
  """
  @spec contract_net(Agent.address(), term(), keyword()) ::
          {:ok, award()} | {:error, DeliveryError.t()}
  def contract_net(bidders, content, opts) do
    {choose, opts} = opts |> Options.complete!(@net_options) |> Map.pop!(:choose)
    choose = with_round!(choose)

    with {:ok, platform, addresses} <- locate(bidders, opts.platform) do
      auction = Auction.start(platform, Names.caller(platform), opts, self())

      try do
        conduct(auction, {:open, addresses, content}, choose)
      after
        Auction.abandon(auction)
      end
    end
  end

  @doc """
  Returns a stream of the messages that are delivered in a conversation from now on. Read the
  stream in the process that called this function.

  The stream ends when a protocol ends the conversation, or when no message has come for
  `:timeout` milliseconds (5,000 by default). It also takes the option `:platform`.
  """
  @spec follow(String.t(), keyword()) :: Enumerable.t()
  def follow(conversation_id, opts \\ []) when is_binary(conversation_id) do
    opts = Options.complete!(opts, @follow_options)
    Followers.stream(Config.running!(opts.platform), conversation_id, opts.timeout)
  end

  defp dialogue(protocol, to, content, opts) do
    opts = Options.complete!(opts, @dialogue_options)

    with {:ok, platform, addresses} <- locate(to, opts.platform),
         {:ok, message} <-
           Dialogue.run(platform, Names.caller(platform), protocol, addresses, content, opts) do
      # If the address named another platform, `cancel/2` has to find the receiver there too.
      if protocol == :subscribe and platform.name != opts.platform do
        {:ok, %{message | receiver: {platform.name, message.receiver}}}
      else
        {:ok, message}
      end
    end
  end

  defp locate(to, default_platform) do
    case Address.split(to, default_platform) do
      {:ok, []} -> Address.single([{default_platform, []}])
      {:ok, groups} -> Address.single(groups)
      {:error, detail} -> {:error, %DeliveryError{reason: :invalid_message, detail: detail}}
    end
  end

  defp with_round!(choose) when is_function(choose, 1), do: fn bids, _round -> choose.(bids) end
  defp with_round!(choose), do: Options.cast!(:choose, choose, {:fun, 2})

  defp conduct(auction, command, choose) do
    case Auction.step(auction, command) do
      {:choose, bids, round} -> conduct(auction, to_command(choose.(bids, round)), choose)
      result -> result
    end
  end

  defp to_command({:again, bids, content}), do: {:again, senders!(bids), content}
  defp to_command(winners), do: {:award, senders!(winners)}

  defp senders!(bids), do: bids |> List.wrap() |> Enum.map(&sender!/1)

  defp sender!(%Message{sender: sender}), do: sender

  defp sender!(other) do
    raise ArgumentError,
          ":choose must return bids, nil or {:again, bids, content}, got: #{Options.show(other)}"
  end
end

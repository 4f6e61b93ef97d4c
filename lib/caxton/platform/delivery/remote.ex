defmodule Caxton.Platform.Delivery.Remote do
  @moduledoc false
  # A delivery to another node. The receiver's node makes every check, and the sender waits for its verdict. So one
  # sender never has two messages on the way, and their order holds even while the receiver moves.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Deadline, DeliveryError, Message}
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Delivery.{Asks, Router}
  alias Caxton.Platform.Registry.{Entry, Names}

  @typedoc "From an asker: a row that lets the reply go straight to it, and how long it will wait."
  @type waiting :: {Asks.row() | nil, Deadline.t()} | nil

  @spec deliver(Config.t(), Entry.t(), Entry.t(), Message.t(), Router.role(), waiting()) ::
          Router.verdict() | {:error, :timeout}
  def deliver(
        platform,
        entry(name: name, tenant: tenant),
        entry(node: node),
        message,
        role,
        waiting
      ) do
    {row, deadline} = waiting || {nil, Deadline.new(:infinity)}
    arguments = [platform.name, {name, tenant}, message, role, row]

    case Peers.call(
           node,
           __MODULE__,
           :accept,
           arguments,
           min(Deadline.left(deadline), Peers.call_timeout())
         ) do
      {:ok, verdict} ->
        verdict

      {:error, why} ->
        if Deadline.passed?(deadline), do: {:error, :timeout}, else: {:error, :noproc, why}
    end
  end

  @doc "For one who waits for the reply before sending more. Only a refusal comes back, to `inbox`."
  @spec offer(Config.t(), Entry.t(), Entry.t(), Message.t(), Asks.row(), reference()) :: :ok
  def offer(platform, entry(name: name, tenant: tenant), entry(node: node), message, row, inbox),
    do:
      :erpc.cast(node, __MODULE__, :consider, [
        inbox,
        [platform.name, {name, tenant}, message, :ask, row]
      ])

  @spec consider(reference(), list()) :: term()
  def consider(inbox, arguments) do
    with refusal when refusal != :ok <- apply(__MODULE__, :accept, arguments),
         do: send(inbox, {inbox, refusal})
  end

  @spec accept(atom(), {String.t(), term()}, Message.t(), Router.role(), Asks.row() | nil) ::
          Router.verdict()
  def accept(platform, {name, tenant}, message, role, row) do
    {platform, from} = {Config.get(platform), entry(name: name, tenant: tenant)}

    case Names.lookup(platform, message.receiver) do
      entry(node: nil) = to ->
        if row, do: Asks.plant(platform, row)

        verdict =
          if Entry.sees?(from, to),
            do: Router.route(platform, from, to, message, role),
            else: {:error, :unknown_receiver}

        if row && verdict != :ok, do: Asks.close(platform, {name, message.reply_with})
        verdict

      _not_here ->
        if Names.anonymous?(message.receiver),
          do: {:error, :unknown_receiver},
          else: {:error, :moving}
    end
  end

  @doc "Runs a function where the agent is."
  @spec at(Entry.t(), module(), atom(), list()) :: term()
  def at(entry(node: node, name: name), module, function, arguments) do
    case Peers.call(node, module, function, arguments, :infinity) do
      {:ok, result} -> result
      {:error, why} -> {:error, %DeliveryError{reason: :noproc, receiver: name, detail: why}}
    end
  end
end

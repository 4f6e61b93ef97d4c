defmodule Caxton.Platform.Delivery.Remote do
  @moduledoc false
  # Delivers a message to an agent on another node.
  #
  # The receiver's node makes every check, and the sender waits for its verdict. So one sender
  # never has two messages under way, and their order holds even while the receiver moves.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Deadline, Message}
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Delivery.{Asks, Local, Router}
  alias Caxton.Platform.Registry.{Entry, Names}

  @spec deliver(Config.t(), Entry.t(), Entry.t(), Message.t(), Router.role(), Router.options()) ::
          Router.verdict()
  def deliver(platform, from, entry(node: node) = to, message, role, opts) do
    deadline = Map.get(opts, :deadline, :infinity)
    arguments = accept_arguments(platform, from, message, role, opts)
    timeout = min(Deadline.left(deadline), Peers.call_timeout())

    case Peers.call(node, __MODULE__, :accept, arguments, timeout) do
      {:ok, verdict} ->
        verdict

      {:error, why} ->
        detail = if Entry.durable?(to), do: {:unknown, why}, else: why
        {:error, if(Deadline.passed?(deadline), do: :timeout, else: :noproc), detail}
    end
  end

  @doc """
  Sends an ask without waiting for the verdict. Only a refusal comes back, to `reply_to`.

  This saves a round trip, and suits a sender that sends nothing more until it has the reply.
  """
  @spec cast_ask(Config.t(), Entry.t(), Entry.t(), Message.t(), Router.options(), reference()) ::
          :ok
  def cast_ask(platform, from, entry(node: node), message, opts, reply_to) do
    arguments = accept_arguments(platform, from, message, :ask, opts)
    :erpc.cast(node, __MODULE__, :accept_or_refuse, [reply_to, arguments])
  end

  @doc "Runs on the receiver's node, for `cast_ask/6`."
  @spec accept_or_refuse(reference(), list()) :: term()
  def accept_or_refuse(reply_to, arguments) do
    case apply(__MODULE__, :accept, arguments) do
      :ok -> :ok
      refusal -> send(reply_to, {reply_to, refusal})
    end
  end

  @doc "Runs on the receiver's node, for `deliver/6`."
  @spec accept(atom(), {String.t(), Entry.tenant()}, Message.t(), Router.role(), Router.options()) ::
          Router.verdict()
  def accept(platform_name, {sender, tenant}, message, role, opts) do
    platform = Config.get(platform_name)
    from = entry(name: sender, kind: :sender, tenant: tenant)
    row = opts[:row]

    case Names.lookup(platform, message.receiver) do
      entry(node: nil) = to ->
        if row, do: Asks.insert(platform, row)
        verdict = deliver_here(platform, from, to, message, role, opts)
        if row != nil and verdict != :ok, do: Asks.close(platform, {sender, message.reply_with})
        verdict

      _not_here ->
        reason = if Names.anonymous?(message.receiver), do: :unknown_receiver, else: :moving
        {:error, reason, nil}
    end
  end

  # A deadline is on this node's clock, so the other node gets the time that is left.
  defp accept_arguments(platform, entry(name: name, tenant: tenant), message, role, opts) do
    opts = opts |> Map.put(:timeout, Local.store_timeout(opts)) |> Map.drop([:deadline, :shared])
    [platform.name, {name, tenant}, message, role, opts]
  end

  defp deliver_here(platform, from, to, message, role, opts) do
    if Entry.sees?(from, to) do
      Router.deliver_locally(platform, from, to, message, role, opts)
    else
      {:error, :unknown_receiver, nil}
    end
  end
end

defmodule Caxton.Platform.Delivery.Remote do
  @moduledoc false
  # Delivers a message to an agent on another node.
  #
  # The receiver's node makes every check, and the sender waits for its verdict. So one sender
  # never has two messages under way, and their order holds even while the receiver moves.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Deadline, Message}
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Delivery.{Asks, Router}
  alias Caxton.Platform.Registry.{Entry, Names}

  @typedoc """
  A sender that waits for a reply until `deadline`. If it has a `row`, the receiver's node inserts
  that, so that the reply goes straight back.
  """
  @type asker :: %{row: Asks.row() | nil, deadline: Deadline.t()}

  @spec deliver(Config.t(), Entry.t(), Entry.t(), Message.t(), Router.role(), asker() | nil) ::
          Router.verdict()
  def deliver(platform, from, entry(node: node), message, role, asker) do
    %{row: row, deadline: deadline} = asker || %{row: nil, deadline: :infinity}
    arguments = accept_arguments(platform, from, message, role, row)
    timeout = min(Deadline.left(deadline), Peers.call_timeout())

    case Peers.call(node, __MODULE__, :accept, arguments, timeout) do
      {:ok, verdict} ->
        verdict

      {:error, why} ->
        if Deadline.passed?(deadline), do: {:error, :timeout, nil}, else: {:error, :noproc, why}
    end
  end

  @doc """
  Sends an ask without waiting for the verdict. Only a refusal comes back, to `reply_to`.

  This saves a round trip, and suits a sender that sends nothing more until it has the reply.
  """
  @spec cast_ask(Config.t(), Entry.t(), Entry.t(), Message.t(), Asks.row(), reference()) :: :ok
  def cast_ask(platform, from, entry(node: node), message, row, reply_to) do
    arguments = accept_arguments(platform, from, message, :ask, row)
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
  @spec accept(atom(), {String.t(), Entry.tenant()}, Message.t(), Router.role(), Asks.row() | nil) ::
          Router.verdict()
  def accept(platform_name, {sender, tenant}, message, role, row) do
    platform = Config.get(platform_name)
    from = entry(name: sender, kind: :sender, tenant: tenant)

    case Names.lookup(platform, message.receiver) do
      entry(node: nil) = to ->
        if row, do: Asks.insert(platform, row)
        verdict = deliver_here(platform, from, to, message, role)
        if row != nil and verdict != :ok, do: Asks.close(platform, {sender, message.reply_with})
        verdict

      _not_here ->
        reason = if Names.anonymous?(message.receiver), do: :unknown_receiver, else: :moving
        {:error, reason, nil}
    end
  end

  defp accept_arguments(platform, entry(name: name, tenant: tenant), message, role, row) do
    [platform.name, {name, tenant}, message, role, row]
  end

  defp deliver_here(platform, from, to, message, role) do
    if Entry.sees?(from, to) do
      Router.deliver_locally(platform, from, to, message, role)
    else
      {:error, :unknown_receiver, nil}
    end
  end
end

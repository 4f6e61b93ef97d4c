defmodule Caxton.Platform.Delivery.Followers do
  @moduledoc false
  # Sends a copy of each message in a conversation to the processes that follow it.

  alias Caxton.Message
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Registry.Groups

  @max_backlog 10_000

  @doc """
  Follows a conversation from now on, and returns its messages as a stream.

  The stream ends with the conversation, or when nothing comes for `timeout` milliseconds.
  """
  @spec stream(Config.t(), String.t(), timeout()) :: Enumerable.t()
  def stream(platform, conversation_id, timeout) do
    follower = self()
    reply_to = :erlang.alias()
    group = {:follow, conversation_id}
    Groups.join(platform, group, follower, "", reply_to)
    Peers.sync(platform)

    Stream.resource(
      fn -> check_reader!(follower) end,
      fn :ok -> next(reply_to, timeout) end,
      fn :ok ->
        Config.unless_stopped(platform, fn -> Groups.leave(platform, group, follower) end)
        :erlang.unalias(reply_to)
        flush(reply_to)
      end
    )
  end

  @spec tell(Config.t(), Message.t()) :: :ok
  def tell(_platform, %Message{conversation_id: nil}), do: :ok
  def tell(platform, message), do: broadcast(platform, message.conversation_id, message)

  @doc "Ends the streams of a conversation."
  @spec finish(Config.t(), String.t()) :: :ok
  def finish(platform, conversation_id), do: broadcast(platform, conversation_id, :end)

  defp check_reader!(follower) when follower == self(), do: :ok

  defp check_reader!(_follower) do
    raise ArgumentError, "only the process that called follow/2 can read its stream"
  end

  defp broadcast(platform, conversation_id, event) do
    group = {:follow, conversation_id}

    if Groups.any?(platform, group) do
      for {pid, _name, reply_to} <- Groups.members(platform, group),
          event == :end or keeping_up?(pid),
          do: send(reply_to, {reply_to, event})
    end

    :ok
  end

  defp keeping_up?(pid) when node(pid) != node(), do: true

  defp keeping_up?(pid) do
    case Process.info(pid, :message_queue_len) do
      {:message_queue_len, length} -> length < @max_backlog
      nil -> false
    end
  end

  defp next(reply_to, timeout) do
    receive do
      {^reply_to, :end} -> {:halt, :ok}
      {^reply_to, message} -> {[message], :ok}
    after
      timeout -> {:halt, :ok}
    end
  end

  defp flush(reply_to) do
    receive do
      {^reply_to, _event} -> flush(reply_to)
    after
      0 -> :ok
    end
  end
end

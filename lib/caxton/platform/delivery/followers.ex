defmodule Caxton.Platform.Delivery.Followers do
  @moduledoc false
  # Processes that get a copy of each message in a conversation.

  alias Caxton.Message
  alias Caxton.Platform.{Config, Peers}
  alias Caxton.Platform.Registry.{Groups, Names}

  @max_backlog 10_000

  @doc "Follows from now on. The stream ends with the conversation, or when nothing comes for `timeout`."
  @spec stream(Config.t(), String.t(), timeout()) :: Enumerable.t()
  def stream(platform, conversation_id, timeout) do
    {follower, inbox, group} = {self(), :erlang.alias(), {:follow, conversation_id}}
    # A process has one janitor's watch for as long as it has a name.
    Names.caller(platform)
    Groups.join(platform, group, follower, "", inbox)
    Peers.sync(platform)

    Stream.resource(
      fn ->
        self() == follower ||
          raise ArgumentError, "only the process that called follow/2 can read its stream"
      end,
      fn _ -> next(inbox, timeout) end,
      fn _ ->
        Groups.leave(platform, group, follower)
        :erlang.unalias(inbox)
        flush(inbox)
      end
    )
  end

  @spec tell(Config.t(), Message.t()) :: :ok
  def tell(_platform, %{conversation_id: nil}), do: :ok
  def tell(platform, message), do: broadcast(platform, message.conversation_id, message)

  @spec finish(Config.t(), String.t()) :: :ok
  def finish(platform, conversation_id), do: broadcast(platform, conversation_id, :end)

  defp broadcast(platform, conversation_id, event) do
    if Groups.any?(platform, {:follow, conversation_id}) do
      for {pid, _name, inbox} <- Groups.members(platform, {:follow, conversation_id}),
          event == :end or node(pid) != node() or
            Process.info(pid, :message_queue_len) < {:message_queue_len, @max_backlog},
          do: send(inbox, {inbox, event})
    end

    :ok
  end

  defp next(inbox, timeout) do
    receive do
      {^inbox, :end} -> {:halt, nil}
      {^inbox, message} -> {[message], nil}
    after
      timeout -> {:halt, nil}
    end
  end

  defp flush(inbox) do
    receive do
      {^inbox, _event} -> flush(inbox)
    after
      0 -> :ok
    end
  end
end

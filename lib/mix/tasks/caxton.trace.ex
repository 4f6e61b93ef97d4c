defmodule Mix.Tasks.Caxton.Trace do
  @shortdoc "Prints a conversation from a server"

  @moduledoc """
  Prints a conversation's messages in order. With no id, it lists the latest conversations.

      mix caxton.trace order-17

  #{Mix.Caxton.Client.docs()}
  """

  use Mix.Task

  alias Mix.Caxton.{CLI, Client}

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args), do: CLI.run(__MODULE__, args, [], {0..1, "[CONVERSATION]"}, &show/2)

  defp show(opts, []) do
    result = Client.request!(:get, ["conversations"])
    rows = Enum.map(result["conversations"], &conversation_row/1)
    CLI.print(opts, result, CLI.table([~w(ID LATEST MESSAGES AGENTS) | rows]))
  end

  defp show(opts, [id]) do
    result = Client.request!(:get, ["conversations", id])
    rows = Enum.map(result["messages"], &message_row/1)
    CLI.print(opts, result, CLI.table(rows))
  end

  defp conversation_row(conversation) do
    agents = Enum.map_join(conversation["agents"], ", ", &party/1)
    [conversation["id"], conversation["time"], conversation["messages"], agents]
  end

  defp message_row(message) do
    from = party(message["sender"])
    to = party(message["receiver"])
    [message["timestamp"], from, "->", to, message["performative"], content(message)]
  end

  defp party(name), do: Caxton.Platform.Registry.Names.known_as(name)

  defp content(%{"undelivered" => reason} = message) do
    "(#{reason}) " <> content(Map.delete(message, "undelivered"))
  end

  defp content(%{"truncated" => true}), do: "(too long to keep)"
  defp content(message), do: CLI.json(message["content"])
end

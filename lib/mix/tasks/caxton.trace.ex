defmodule Mix.Tasks.Caxton.Trace do
  @shortdoc "Prints a conversation from a server"

  @moduledoc """
  Prints a conversation's messages in order, or with no id lists the latest conversations.

      mix caxton.trace order-17

  #{Mix.Caxton.Client.docs()}
  """

  use Mix.Task

  alias Mix.Caxton.{CLI, Client}

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args), do: CLI.run(__MODULE__, args, [], {0..1, "[CONVERSATION]"}, &show/2)

  defp show(opts, []) do
    found = Client.request!(:get, ["conversations"])

    rows =
      for each <- found["conversations"],
          do: [
            each["id"],
            each["time"],
            each["messages"],
            Enum.map_join(each["agents"], ", ", &party/1)
          ]

    CLI.print(opts, found, CLI.table([~w(ID LATEST MESSAGES AGENTS) | rows]))
  end

  defp show(opts, [id]) do
    found = Client.request!(:get, ["conversations", id])

    rows =
      for each <- found["messages"] do
        [
          each["timestamp"],
          party(each["sender"]),
          "->",
          party(each["receiver"]),
          each["performative"],
          content(each)
        ]
      end

    CLI.print(opts, found, CLI.table(rows))
  end

  defp party(name), do: Caxton.Platform.Registry.Names.known_as(name)

  defp content(%{"undelivered" => reason} = message),
    do: "(#{reason}) " <> content(Map.delete(message, "undelivered"))

  defp content(%{"truncated" => true}), do: "(too long to keep)"
  defp content(message), do: CLI.json(message["content"])
end

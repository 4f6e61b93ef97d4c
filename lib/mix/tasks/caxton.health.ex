defmodule Mix.Tasks.Caxton.Health do
  @shortdoc "Prints the health of a server and its store"

  @moduledoc """
  Prints a server's status, whether its store works, and how many of its agents are stranded.

      mix caxton.health --details

  It needs no key. `--details` adds the store's error and each stranded agent's, and needs the
  permission `manage_cluster`. The exit status is 1 if the server is draining or stopped, if its
  store is down, or if an agent is stranded.

  #{Mix.Caxton.Client.docs()}
  """

  use Mix.Task

  alias Mix.Caxton.{CLI, Client}

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args),
    do: CLI.run(__MODULE__, args, [details: :boolean], {0..0, "[--details]"}, &show/2)

  defp show(opts, []) do
    health = Client.request!(:get, ["health"], unavailable: true)

    lines =
      for field <- ~w(status store stranded), health[field], do: "#{field}: #{health[field]}"

    if opts[:details] == true and health["status"] != "stopped" do
      details = Map.take(Client.request!(:get, ["cluster"]), ["store_error", "stranded"])
      CLI.print(opts, Map.put(health, "details", details), lines ++ detail_lines(details))
    else
      CLI.print(opts, health, lines)
    end

    check!(health)
  end

  defp detail_lines(details) do
    stranded = Enum.sort(details["stranded"] || %{})
    List.wrap(details["store_error"]) ++ for({name, why} <- stranded, do: "#{name}: #{why}")
  end

  defp check!(%{"status" => status}) when status in ["draining", "stopped"],
    do: CLI.quit!(:failed, "the server is #{status}")

  defp check!(%{"store" => "down"}), do: CLI.quit!(:failed, "the store is down")

  defp check!(%{"stranded" => count}) when count > 0,
    do: CLI.quit!(:failed, "some agents have failed to start")

  defp check!(_well), do: :ok
end

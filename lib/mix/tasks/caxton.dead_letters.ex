defmodule Mix.Tasks.Caxton.DeadLetters do
  @shortdoc "Lists, redelivers or discards an agent's dead letters"

  @moduledoc """
  Lists a durable agent's [dead letters](state.md#dead-letters), the oldest first. The table cuts
  long text, and `--json` has all of it.

      mix caxton.dead_letters billing
      mix caxton.dead_letters billing --redeliver 1767225600000-000001
      mix caxton.dead_letters billing --discard all

    * `--limit N` lists that many (100 by default), and `--after ID` lists those after that one.
    * `--redeliver ID` gives one another round of attempts, and `--discard ID` deletes it. The id
      `all` stands for every one. Both need the agent to be running.
    * `--timeout 5s` is how long the server waits for the agent and its store.

  #{Mix.Caxton.Client.docs()}
  """

  use Mix.Task

  alias Mix.Caxton.{CLI, Client}

  @switches [redeliver: :keep, discard: :keep, limit: :integer, after: :string, timeout: :string]
  @usage {1..1, "NAME [--redeliver ID|all | --discard ID|all]"}
  @headings ["ID", "FAILED AT", "ATTEMPTS", "SUBJECT", "ERROR"]
  @cell_width 60

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args), do: CLI.run(__MODULE__, args, @switches, @usage, &perform/2)

  defp perform(opts, [name]) do
    paged? = opts[:limit] != nil or opts[:after] != nil

    case Keyword.take(opts, [:redeliver, :discard]) do
      [] ->
        list(opts, name)

      [_change] when paged? ->
        CLI.fail!(:usage, "--limit and --after go with neither --redeliver nor --discard")

      [redeliver: id] ->
        result = request!(opts, :post, [name, "dead-letters", id, "redeliver"], body: %{})
        CLI.print(opts, result, "Redelivered #{describe_id(id)} of #{name}")

      [discard: id] ->
        result = request!(opts, :delete, [name, "dead-letters", id], [])
        CLI.print(opts, result, "Discarded #{describe_id(id)} of #{name}")

      _several ->
        CLI.fail!(:usage, "give only one --redeliver or --discard")
    end
  end

  defp list(opts, name) do
    query = Keyword.take(opts, [:limit, :after])
    page = request!(opts, :get, [name, "dead-letters"], query: query)
    CLI.print(opts, page, table(page["dead_letters"]) ++ more(page["next"]))
  end

  defp request!(opts, method, path, request_opts) do
    timeout = CLI.duration!(opts, :timeout, "5s")
    query = [timeout: timeout] ++ Keyword.get(request_opts, :query, [])
    Client.request!(method, ["agents" | path], [query: query, timeout: timeout] ++ request_opts)
  end

  defp describe_id("all"), do: "all dead letters"
  defp describe_id(id), do: "dead letter #{id}"

  defp table([]), do: ["There are no dead letters."]
  defp table(letters), do: CLI.table([@headings | Enum.map(letters, &row/1)])

  defp row(letter) do
    error = letter["error"]["message"]
    [letter["id"], letter["failed_at"], letter["attempts"], cut(subject(letter)), cut(error)]
  end

  defp subject(%{"message" => nil, "timer" => timer}), do: "timer #{timer}"

  defp subject(%{"message" => message}),
    do: "#{message["performative"]} #{CLI.json(message["content"])}"

  defp cut(text) do
    case String.split_at(text, @cell_width) do
      {whole, ""} -> whole
      {start, _rest} -> start <> "…"
    end
  end

  defp more(nil), do: []
  defp more(next), do: ["There are more; list them with --after #{next}"]
end

defmodule Demo do
  @moduledoc "Ships each order of a JSON Lines file. Run it with `scripts/demo [orders.jsonl]`."

  alias Caxton.{Agent, Protocol}

  @spec main([String.t()]) :: :ok
  def main([]), do: main([example("orders.jsonl")])

  def main([path]) do
    lines =
      path
      |> read_lines()
      |> Enum.with_index(1)
      |> Enum.reject(fn {line, _number} -> String.trim(line) == "" end)

    if lines == [], do: stop("#{path} has no orders")
    {:ok, _supervisor} = Supervisor.start_link(children(), strategy: :one_for_one)
    {:ok, mapper} = Caxton.compile(File.read!(example("mapper.js")), runtime: :strict)

    results = Enum.map(lines, &order(mapper, path, &1))
    print_timing()

    case Enum.count(results, &(&1 == :error)) do
      0 -> :ok
      bad -> stop("#{bad} of #{length(lines)} records were bad")
    end
  end

  def main(_more), do: stop("usage: scripts/demo [orders.jsonl]")

  defp children do
    [
      Caxton.Runtime,
      {Caxton.Runtime,
       name: :strict,
       default_fuel: 20_000_000,
       default_max_memory: 8 * 1024 * 1024,
       default_timeout: 1_000},
      Caxton.Platform,
      {Agent, name: "buyer", path: example("buyer.js")},
      {Agent, name: "rogue", path: example("rogue.js"), runtime: :strict},
      carrier("post", base: "450", per_kg: "120", max_kg: "20"),
      carrier("courier", base: "900", per_kg: "45", max_kg: "30"),
      carrier("freight", base: "2500", per_kg: "10", max_kg: "900")
    ]
  end

  defp carrier(name, env) do
    {Agent, name: name, path: example("carrier.js"), runtime: :strict, env: env}
  end

  defp order(mapper, path, {line, number}) do
    case Caxton.run(mapper, line, runtime: :strict) do
      {:ok, shipment} ->
        ship(shipment, "line-#{number}")

      {:error, %{kind: :invalid_input}} ->
        complain("#{path}, line #{number}: not UTF-8 text; save the file as UTF-8")

      {:error, error} ->
        # The mapper sees one line at a time, so the position in its error would mislead.
        message = String.replace(error.message, ~r/ \(line 1 column \d+\)/, "")
        complain("#{path}, line #{number}: #{message}")
    end
  end

  defp ship(shipment, id) do
    IO.puts("\nOrder #{show(shipment["order"])}")
    conversation = Protocol.follow(id, timeout: 0)

    {microseconds, {:ok, reply}} =
      :timer.tc(fn -> Agent.ask("buyer", content: shipment, conversation_id: id) end)

    for message <- conversation, message.id != reply.id, do: print(message)
    print(reply)
    IO.puts("  took #{microseconds} µs")
  end

  defp print(message) do
    route = String.pad_trailing("#{party(message.sender)} -> #{party(message.receiver)}", 18)
    performative = String.pad_trailing("#{message.performative}", 16)
    IO.puts("  #{route} #{performative} #{show(message.content)}")
  end

  # A process that has no name of its own gets one that begins with a tilde.
  defp party("~" <> _id), do: "you"
  defp party(name), do: name

  defp print_timing do
    times = for _run <- 1..2_001, do: time_one_message()
    median = times |> Enum.sort() |> Enum.at(1_000)

    IO.puts(
      "\nOne message and its reply, in a fresh sandbox, took #{median} µs (the median of 2,001)."
    )
  end

  defp time_one_message do
    {microseconds, {:ok, %{performative: :propose}}} =
      :timer.tc(fn -> Agent.ask("freight", performative: :cfp, content: %{kg: 1}) end)

    microseconds
  end

  defp read_lines(path) do
    text = path |> read() |> decode(path)
    if String.contains?(text, <<0>>), do: stop("#{path} has NUL bytes; save it as UTF-8")

    # Some Windows tools end a file with Ctrl-Z.
    text |> String.trim_trailing("\x1A") |> String.split(["\r\n", "\n", "\r"])
  end

  defp read(path) do
    case File.read(path) do
      {:ok, bytes} -> bytes
      {:error, reason} -> stop("cannot read #{path}: #{:file.format_error(reason)}")
    end
  end

  # A file with no byte-order mark is left as it is, so that a bad byte spoils only its own line.
  defp decode(bytes, path) do
    case :unicode.bom_to_encoding(bytes) do
      {_encoding, 0} ->
        bytes

      {encoding, mark_size} ->
        body = binary_part(bytes, mark_size, byte_size(bytes) - mark_size)

        case :unicode.characters_to_binary(body, encoding) do
          text when is_binary(text) -> text
          _damaged -> stop("#{path} is not in the encoding that its byte-order mark names")
        end
    end
  end

  defp show(%{} = map) do
    "{" <> Enum.map_join(map, ", ", fn {key, value} -> "#{key}: #{show(value)}" end) <> "}"
  end

  # `inspect` escapes terminal control codes.
  defp show(value), do: inspect(value, binaries: :as_strings, printable_limit: 200)

  defp complain(text) do
    IO.puts(:stderr, "\n" <> String.replace(text, ~r/\p{Cc}/u, " "))
    :error
  end

  defp stop(text) do
    complain(text)
    System.halt(1)
  end

  defp example(name), do: Path.join(__DIR__, name)
end

Demo.main(System.argv())

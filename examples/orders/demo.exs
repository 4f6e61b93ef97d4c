defmodule Demo do
  @moduledoc "Ships each order of a JSON Lines file. Run it with `scripts/demo [orders.jsonl]`."

  alias Caxton.{Agent, Protocol}

  @spec main([String.t()]) :: :ok
  def main([]), do: main([example("orders.jsonl")])

  def main([path]) do
    lines =
      for {line, number} <- Enum.with_index(read(path), 1),
          String.trim(line) != "",
          do: {line, number}

    if lines == [], do: stop("#{path} has no orders")
    {:ok, _} = Supervisor.start_link(children(), strategy: :one_for_one)
    {:ok, mapper} = Caxton.compile(File.read!(example("mapper.js")), runtime: :strict)

    bad = Enum.count(lines, &(order(mapper, path, &1) == :error))
    timing()
    if bad > 0, do: stop("#{bad} of #{length(lines)} records were bad"), else: :ok
  end

  def main(_more), do: stop("usage: scripts/demo [orders.jsonl]")

  defp children do
    carriers =
      for {name, base, per_kg, max_kg} <- [
            {"post", 450, 120, 20},
            {"courier", 900, 45, 30},
            {"freight", 2500, 10, 900}
          ] do
        env = [base: "#{base}", per_kg: "#{per_kg}", max_kg: "#{max_kg}"]
        {Agent, name: name, path: example("carrier.js"), runtime: :strict, env: env}
      end

    [
      Caxton.Runtime,
      {Caxton.Runtime,
       name: :strict,
       default_fuel: 20_000_000,
       default_max_memory: 8 * 1024 * 1024,
       default_timeout: 1_000},
      Caxton.Platform,
      {Agent, name: "buyer", path: example("buyer.js")},
      {Agent, name: "rogue", path: example("rogue.js"), runtime: :strict}
    ] ++ carriers
  end

  defp order(mapper, path, {line, number}) do
    case Caxton.run(mapper, line, runtime: :strict) do
      {:ok, shipment} ->
        ship(shipment, "line-#{number}")

      {:error, %{kind: :invalid_input}} ->
        complain("#{path}, line #{number}: not UTF-8 text; save the file as UTF-8")

      {:error, error} ->
        # The mapper sees one line, so its own position would mislead.
        complain(
          "#{path}, line #{number}: #{String.replace(error.message, ~r/ \(line 1 column \d+\)/, "")}"
        )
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
    [from, to] =
      for name <- [message.sender, message.receiver],
          do: if(name =~ ~r/^~/, do: "you", else: name)

    IO.puts(
      "  #{String.pad_trailing("#{from} -> #{to}", 18)} #{String.pad_trailing("#{message.performative}", 16)} #{show(message.content)}"
    )
  end

  defp timing do
    ask = fn ->
      {:ok, %{performative: :propose}} =
        Agent.ask("freight", performative: :cfp, content: %{kg: 1})
    end

    median =
      1..2_001 |> Enum.map(fn _ -> elem(:timer.tc(ask), 0) end) |> Enum.sort() |> Enum.at(1_000)

    IO.puts(
      "\nOne message and its reply, in a fresh sandbox, took #{median} µs (the median of 2,001)."
    )
  end

  defp read(path) do
    with {:ok, bytes} <- File.read(path),
         {encoding, mark} = :unicode.bom_to_encoding(bytes),
         bytes = binary_part(bytes, mark, byte_size(bytes) - mark),
         text when is_binary(text) <-
           if(mark == 0, do: bytes, else: :unicode.characters_to_binary(bytes, encoding)) do
      if String.contains?(text, <<0>>), do: stop("#{path} has NUL bytes; save it as UTF-8")
      String.split(String.trim_trailing(text, "\x1A"), ["\r\n", "\n", "\r"])
    else
      {:error, reason} -> stop("cannot read #{path}: #{:file.format_error(reason)}")
      _damaged -> stop("#{path} is not in the encoding that its byte-order mark names")
    end
  end

  # `inspect` escapes whatever could command the terminal.
  defp show(%{} = map),
    do: "{" <> Enum.map_join(map, ", ", fn {key, value} -> "#{key}: #{show(value)}" end) <> "}"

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

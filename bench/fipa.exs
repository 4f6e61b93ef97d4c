import Measure

alias Caxton.FIPA

message = &IO.iodata_to_binary(FIPA.encode([sender: "alice@jade", receiver: "bob@caxton"] ++ &1))
small = message.(content: order(), conversation_id: "c1")

row(
  "Caxton.FIPA.decode, #{byte_size(small)} bytes",
  latency(20_000, fn -> {:ok, _} = FIPA.decode(small) end)
)

shapes = [
  {"text full of quotes", &FIPA.decode/1,
   &message.(content: String.duplicate(~s(a "b" c ), div(&1, 10)))},
  {"many receivers", &FIPA.decode/1,
   &message.(reply_to: for(n <- 1..div(&1, 36), do: "a#{n}@jade"))},
  {"SL frames", &FIPA.SL.decode/1,
   &"((f (set #{String.duplicate("(book :title a :n 1)", div(&1, 20))})))"}
]

for {name, decode, make} <- shapes do
  pair =
    for size <- [100_000, 1_000_000],
        text = make.(size),
        do: fn -> latency(5, fn -> {:ok, _} = decode.(text) end).p50 end

  [short, long] = alternate(9, pair)
  times = "#{number(median(short))} and #{number(median(long))} µs"
  row("Decoding #{name}, 100 KB and 1 MB", "#{times}: #{ratio(long, short)} times")
end

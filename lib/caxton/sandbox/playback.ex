defmodule Caxton.Sandbox.Playback do
  @moduledoc false
  # Serves a call's requests from a tape: each answer at the wait that it ended, so races end as they did.

  alias Caxton.Codec
  alias Caxton.Sandbox.Tape

  # `asked` maps the id of each request that has no answer yet to its size.
  defstruct [:answers, :timed_out?, asked: %{}, waits: 0]

  @type t :: %__MODULE__{
          answers: [{wait :: non_neg_integer(), id :: integer(), binary()}],
          timed_out?: boolean()
        }

  @doc "`answers` are in the order that they came."
  @spec new([Tape.answer()], boolean()) :: t()
  def new(answers, timed_out?),
    do: %__MODULE__{
      answers: for({wait, wire} <- answers, do: {wait, hd(Codec.decode!(wire)), wire}),
      timed_out?: timed_out?
    }

  @doc "The answers that end this wait. With none, the call waits for its timer, or else until its deadline."
  @spec next(t(), [{pos_integer(), term()}], boolean()) :: {Caxton.Native.answers(), t()}
  def next(playback, requests, timer?) do
    asked =
      for {size, [id | _request]} when is_integer(id) <- requests,
          into: playback.asked,
          do: {id, size}

    known = Enum.filter(playback.answers, &is_map_key(asked, elem(&1, 1)))

    given =
      case Enum.filter(known, &(elem(&1, 0) <= playback.waits)) do
        due when due != [] or timer? -> due
        # From here on, the code is not what was recorded.
        [] when known != [] -> Enum.take(known, 1)
        [] when playback.timed_out? -> []
        [] -> for id <- Enum.sort(Map.keys(asked)), do: {playback.waits, id, unrecorded(id)}
      end

    {for({_wait, id, wire} <- given, do: {asked[id], wire}),
     %{
       playback
       | asked: Map.drop(asked, Enum.map(given, &elem(&1, 1))),
         waits: playback.waits + 1
     }}
  end

  defp unrecorded(id),
    do:
      Codec.encode!([id, false, [:unavailable, "the recorded turn has no result for call #{id}"]])
end

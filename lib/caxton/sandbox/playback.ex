defmodule Caxton.Sandbox.Playback do
  @moduledoc false
  # Serves a call's requests from a tape. Each answer comes at the wait that it ended when it was
  # recorded, so the guest's races end as they did then.

  alias Caxton.{Codec, Native}
  alias Caxton.Sandbox.Tape

  defstruct [:answers, :timed_out?, asked: %{}, waits: 0]

  @typedoc "`asked` maps the id of each request that has no answer yet to its size."
  @type t :: %__MODULE__{
          answers: [%{wait: non_neg_integer(), id: integer(), wire: binary()}],
          timed_out?: boolean(),
          asked: %{optional(integer()) => pos_integer()},
          waits: non_neg_integer()
        }

  @doc "Takes the answers in the order that they came, and whether the recorded call timed out."
  @spec new([Tape.answer()], boolean()) :: t()
  def new(answers, timed_out?) do
    answers =
      for {wait, wire} <- answers do
        [id | _outcome] = Codec.decode!(wire)
        %{wait: wait, id: id, wire: wire}
      end

    %__MODULE__{answers: answers, timed_out?: timed_out?}
  end

  @doc """
  Returns the answers that end this wait.

  If there are none, the call waits for its timer, or else until its deadline.
  """
  @spec next(t(), [{pos_integer(), term()}], boolean()) :: {Native.answers(), t()}
  def next(playback, requests, timer?) do
    asked =
      for {size, [id | _body]} when is_integer(id) <- requests, into: playback.asked do
        {id, size}
      end

    given = choose(playback, asked, timer?)
    answers = for answer <- given, do: {asked[answer.id], answer.wire}
    unanswered = Map.drop(asked, Enum.map(given, & &1.id))
    {answers, %{playback | asked: unanswered, waits: playback.waits + 1}}
  end

  defp choose(playback, asked, timer?) do
    recorded = Enum.filter(playback.answers, &is_map_key(asked, &1.id))
    due = Enum.filter(recorded, &(&1.wait <= playback.waits))

    cond do
      due != [] or timer? -> due
      # Only code other than the recorded one waits for an answer before it is due.
      recorded != [] -> Enum.take(recorded, 1)
      playback.timed_out? -> []
      true -> asked |> Map.keys() |> Enum.sort() |> Enum.map(&unrecorded(&1, playback.waits))
    end
  end

  defp unrecorded(id, wait) do
    message = "the recorded turn has no result for call #{id}"
    %{wait: wait, id: id, wire: Codec.encode!([id, false, [:unavailable, message]])}
  end
end

defmodule Caxton.Sandbox.Tape do
  @moduledoc false
  # Records what a call got from outside, beside its input: randomness, the clock and the host's
  # answers.

  alias Caxton.Sandbox.Caps

  defstruct [:seed, :started, clock: [], answers: [], waits: 0, room: 256 * 1024]

  @typedoc "`wait` is how many times the call had waited before the wait that this answer ended."
  @type answer :: {wait :: non_neg_integer(), wire :: binary()}

  @typedoc """
  `clock` has the guest's readings in nanoseconds, and `answers` has the latest first. `room` is
  the bytes left for answers. Once it is below 0, the tape keeps no answers and cannot be
  replayed.
  """
  @type t :: %__MODULE__{
          seed: binary() | integer(),
          started: integer(),
          clock: [integer()],
          answers: [answer()],
          waits: non_neg_integer(),
          room: integer()
        }

  @spec new(Caps.t()) :: t()
  def new(caps) do
    %__MODULE__{
      seed: caps.seed || :crypto.strong_rand_bytes(32),
      started: caps.now || System.os_time(:millisecond)
    }
  end

  @doc "Records one wait, and the answers that ended it."
  @spec note(t() | nil, Caxton.Native.answers()) :: t() | nil
  def note(nil, _answers), do: nil

  def note(%__MODULE__{} = tape, answers) do
    tape = Enum.reduce(answers, tape, &add_answer/2)
    %{tape | waits: tape.waits + 1}
  end

  defp add_answer({_request_size, wire}, tape) do
    room = tape.room - byte_size(wire)
    answers = if room < 0, do: [], else: [{tape.waits, wire} | tape.answers]
    %{tape | room: room, answers: answers}
  end
end

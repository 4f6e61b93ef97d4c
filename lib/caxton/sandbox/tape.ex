defmodule Caxton.Sandbox.Tape do
  @moduledoc false
  # All that a call got from outside but its input: its randomness, its clock and the host's answers.

  # `clock` has nanoseconds, and `answers` the latest first. `room` below 0 means that answers are missing.
  defstruct [:seed, :started, clock: [], answers: [], waits: 0, room: 256 * 1024]

  @typedoc "`wait` counts the call's waits before the one that this ended."
  @type answer :: {wait :: non_neg_integer(), wire :: binary()}

  @type t :: %__MODULE__{
          seed: binary() | integer(),
          started: integer(),
          clock: [integer()],
          answers: [answer()],
          waits: non_neg_integer(),
          room: integer()
        }

  @spec new(Caxton.Sandbox.Caps.t()) :: t()
  def new(caps),
    do: %__MODULE__{
      seed: caps.seed || :crypto.strong_rand_bytes(32),
      started: caps.now || System.os_time(:millisecond)
    }

  @doc "After each wait."
  @spec note(t() | nil, Caxton.Native.answers()) :: t() | nil
  def note(nil, _answers), do: nil

  def note(%{waits: wait} = tape, answers) do
    Enum.reduce(answers, %{tape | waits: wait + 1}, fn {_size, wire}, tape ->
      room = tape.room - byte_size(wire)
      %{tape | room: room, answers: if(room < 0, do: [], else: [{wait, wire} | tape.answers])}
    end)
  end
end

defmodule Caxton.Agent.Canary do
  @moduledoc false
  # New code on trial.

  alias Caxton.Agent.Turn

  @options [
    share: [type: :fraction, default: 0.1, doc: "The part of the turns that it gets."],
    max_error_rate: [
      type: :fraction,
      default: 0.1,
      doc: "It is rolled back when more of its recent turns fail."
    ],
    window: [type: :count, default: 50, doc: "How many of its turns count as recent."]
  ]

  defstruct [
    :code,
    :share,
    :max_error_rate,
    :window,
    credit: 0,
    turns: 0,
    failures: 0,
    recent: []
  ]

  @typedoc "`recent` has the numbers of the turns in the window that failed."
  @type t :: %__MODULE__{
          code: Turn.code(),
          share: number(),
          max_error_rate: number(),
          window: pos_integer(),
          credit: number(),
          turns: non_neg_integer(),
          failures: non_neg_integer(),
          recent: [pos_integer()]
        }

  @spec options() :: Caxton.Options.schema()
  def options, do: @options

  @spec new(Caxton.Module.t(), map()) :: t()
  def new(module, opts), do: struct!(%__MODULE__{code: {module, nil}}, opts)

  @doc "Whether the next turn is the canary's. Its turns are evenly spread."
  @spec draw(t()) :: {boolean(), t()}
  def draw(canary) do
    credit = canary.credit + canary.share

    if credit > 1 - 1.0e-9,
      do: {true, %{canary | credit: credit - 1}},
      else: {false, %{canary | credit: credit}}
  end

  @spec record(t(), boolean()) :: t()
  def record(canary, true), do: %{canary | turns: canary.turns + 1}

  def record(canary, false) do
    turn = canary.turns + 1

    %{
      canary
      | turns: turn,
        failures: canary.failures + 1,
        recent: [turn | Enum.take_while(canary.recent, &(&1 > turn - canary.window))]
    }
  end

  @doc "True as soon as a full window could no longer be within the rate."
  @spec failing?(t()) :: boolean()
  def failing?(canary), do: length(canary.recent) > canary.max_error_rate * canary.window

  @spec summary(t() | nil) :: map() | nil
  def summary(canary), do: canary && Map.take(canary, [:share, :turns, :failures])
end

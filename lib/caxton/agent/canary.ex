defmodule Caxton.Agent.Canary do
  @moduledoc false
  # New code that gets a share of an agent's turns, on trial.

  alias Caxton.Sandbox.Program

  @options [
    share: [type: :fraction, default: 0.1, doc: "The part of the turns that it gets."],
    max_error_rate: [
      type: :fraction,
      default: 0.1,
      doc: "It is rolled back when a larger part of its recent turns fail."
    ],
    window: [type: :count, default: 50, doc: "How many of its turns count as recent."]
  ]

  defstruct [:id, :program, :share, :max_error_rate, :window] ++
              [credit: 0, turns: 0, failures: 0, recent_failures: []]

  @typedoc """
  `id` tells this canary from an earlier one, whose turns may still be running. `recent_failures`
  has the numbers of the turns in the window that failed. `program` is nil only in a snapshot.
  """
  @type t :: %__MODULE__{
          id: reference(),
          program: Program.t() | nil,
          share: number(),
          max_error_rate: number(),
          window: pos_integer(),
          credit: number(),
          turns: non_neg_integer(),
          failures: non_neg_integer(),
          recent_failures: [pos_integer()]
        }

  # Shares are floats, so ten of 0.1 add up to a little less than 1.
  @almost_one 1 - 1.0e-9

  @spec options() :: Caxton.Options.schema()
  def options, do: @options

  @spec new(Caxton.Module.t(), map()) :: t()
  def new(module, opts),
    do: struct!(%__MODULE__{id: make_ref(), program: Program.new(module)}, opts)

  @doc "Says whose the next turn is. The canary's turns are evenly spread."
  @spec draw(t()) :: {:canary | :own, t()}
  def draw(canary) do
    credit = canary.credit + canary.share

    if credit > @almost_one do
      {:canary, %{canary | credit: credit - 1}}
    else
      {:own, %{canary | credit: credit}}
    end
  end

  @spec count_turn(t(), :ok | :failed) :: t()
  def count_turn(canary, :ok), do: %{canary | turns: canary.turns + 1}

  def count_turn(canary, :failed) do
    turn = canary.turns + 1
    recent = Enum.take_while(canary.recent_failures, &(&1 > turn - canary.window))
    %{canary | turns: turn, failures: canary.failures + 1, recent_failures: [turn | recent]}
  end

  @doc "Returns true as soon as a full window could no longer be within the error rate."
  @spec failing?(t()) :: boolean()
  def failing?(canary), do: length(canary.recent_failures) > canary.max_error_rate * canary.window

  @spec summary(t() | nil) :: map() | nil
  def summary(nil), do: nil
  def summary(canary), do: Map.take(canary, [:share, :turns, :failures])
end

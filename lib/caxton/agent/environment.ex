defmodule Caxton.Agent.Environment do
  @moduledoc false
  # What `Caxton.Agent.Executor` needs from the world that an agent runs in.
  #
  # An environment is a struct whose module implements these callbacks. There are two:
  # `Caxton.Agent.PlatformEnvironment` and `Caxton.Testing.Environment`.

  alias Caxton.Agent.{Execution, State, Turn}

  @type t :: struct()

  @doc "Returns the time in Unix milliseconds."
  @callback now(t()) :: integer()

  @doc "Completes an execution that is about to run, with what serves its guest and observes it."
  @callback prepare(State.t(), Execution.t()) :: Execution.t()

  @doc "Gets ready for a turn that must wait or call the host. An error calls the turn off."
  @callback before_wait(State.t(), Execution.t()) ::
              {:ok, State.t()} | {:error, Caxton.StoreError.t()}

  @doc "Arranges another attempt at a turn that has failed, if it is to have one."
  @callback postpone(State.t(), Execution.t(), Exception.t()) ::
              {:ok, State.t()} | :give_up | {:error, Caxton.StoreError.t()}

  @doc """
  Makes a turn last, before anything of it can be seen. It returns what `c:publish/3` is to deliver.

  A `Caxton.RuntimeError` fails the turn. After a `Caxton.StoreError` nothing has changed.
  """
  @callback save(State.t(), Execution.t(), Turn.t()) ::
              {:ok, State.t(), deliveries :: list()}
              | {:error, Caxton.RuntimeError.t() | Caxton.StoreError.t()}

  @doc "Records how a turn ended: its usage, its logs, and its error or nil."
  @callback report(State.t(), Execution.t(), Exception.t() | nil) :: State.t()

  @doc "Makes a saved turn seen. The state is still from before the turn, and gets its result."
  @callback publish(State.t(), Turn.t(), deliveries :: list()) :: State.t()
end

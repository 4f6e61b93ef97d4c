defmodule Caxton.Sandbox.Semaphore do
  @moduledoc false
  # A fair semaphore with no process. A place is given up when its holder dies.

  alias Caxton.{Deadline, Native}

  @spec new(pos_integer()) :: Native.gate()
  def new(places), do: Native.gate(places)

  @doc "One of the node's own gates, with a place for each dirty CPU scheduler."
  @spec cpu(atom()) :: Native.gate()
  def cpu(name), do: shared(name, :erlang.system_info(:dirty_cpu_schedulers_online))

  @doc "The node's one gate of this name."
  @spec shared(atom(), pos_integer()) :: Native.gate()
  def shared(name, places) do
    with nil <- :persistent_term.get({__MODULE__, name}, nil) do
      gate = new(places)
      :persistent_term.put({__MODULE__, name}, gate)
      gate
    end
  end

  @spec through(Native.gate(), Deadline.t(), (() -> result)) :: result | :late when result: term()
  def through(gate, deadline, fun) do
    tag = System.unique_integer()
    {entered?, place} = Native.enter(gate, tag)

    if entered? or admitted?(tag, Deadline.left(deadline)) do
      try do
        fun.()
      after
        Native.leave(place)
      end
    else
      Native.leave(place)
      # The call to enter may have come just before we left.
      admitted?(tag, 0)
      :late
    end
  end

  defp admitted?(tag, timeout) do
    receive do
      {:caxton_admitted, ^tag} -> true
    after
      timeout -> false
    end
  end
end

defmodule Caxton.Sandbox.Semaphore do
  @moduledoc false
  # A fair semaphore that needs no process. A permit is released when its holder dies.

  alias Caxton.{Deadline, Native}

  @spec new(pos_integer()) :: Native.semaphore()
  def new(permits), do: Native.semaphore(permits)

  @doc "Returns the node's semaphore of this name, with a permit for each dirty CPU scheduler."
  @spec cpu(atom()) :: Native.semaphore()
  def cpu(name), do: shared(name, :erlang.system_info(:dirty_cpu_schedulers_online))

  @doc "Returns the node's one semaphore of this name. The first caller sets its `permits`."
  @spec shared(atom(), pos_integer()) :: Native.semaphore()
  def shared(name, permits) do
    # The persistent term is only a cache. Callers that race get one semaphore from the NIF.
    case :persistent_term.get({__MODULE__, name}, nil) do
      nil ->
        semaphore = Native.shared_semaphore(Atom.to_string(name), permits)
        :persistent_term.put({__MODULE__, name}, semaphore)
        semaphore

      semaphore ->
        semaphore
    end
  end

  @doc "Runs `fun` while holding a permit. Returns `:late` if none comes free by the deadline."
  @spec through(Native.semaphore(), Deadline.t(), (() -> result)) :: result | :late
        when result: term()
  def through(semaphore, deadline, fun) do
    tag = System.unique_integer()
    {acquired?, permit} = Native.acquire_permit(semaphore, tag)

    if acquired? or admitted?(tag, Deadline.left(deadline)) do
      try do
        fun.()
      after
        Native.release_permit(permit)
      end
    else
      Native.release_permit(permit)
      flush_admission(tag)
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

  # A permit may have been granted between the timeout and the release.
  defp flush_admission(tag) do
    receive do
      {:caxton_admitted, ^tag} -> :ok
    after
      0 -> :ok
    end
  end
end

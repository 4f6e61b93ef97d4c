defmodule Caxton.Sandbox.SemaphoreTest do
  use Caxton.Case, async: true

  alias Caxton.Deadline
  alias Caxton.Sandbox.Semaphore

  test "callers that miss the cache together get the same shared semaphore" do
    name = unique_atom("semaphore")
    on_exit(fn -> :persistent_term.erase({Semaphore, name}) end)
    first = Semaphore.shared(name, 1)

    # A caller that races with the first finds no persistent term either.
    :persistent_term.erase({Semaphore, name})
    assert Semaphore.shared(name, 1) == first
  end

  test "a caller is late while the permit is held, and gets it once it is released" do
    semaphore = Semaphore.new(1)
    attempt = fn -> Semaphore.through(semaphore, Deadline.new(0), fn -> :ran end) end

    assert Semaphore.through(semaphore, :infinity, attempt) == :late
    assert attempt.() == :ran
    refute_received {:caxton_admitted, _tag}
  end
end

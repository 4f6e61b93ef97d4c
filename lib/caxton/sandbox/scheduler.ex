defmodule Caxton.Sandbox.Scheduler do
  @moduledoc false
  # Waits for a tenant's turn at what the node shares out: the CPU, instances, and semaphores.
  #
  # The queues are in the NIF (native/caxton_tenants), so no process stands between callers. A
  # permit belongs to the process that waits for it, and is released if that process dies. Each
  # function returns `:late` if the turn has not come by the deadline.

  alias Caxton.{Deadline, Native}
  alias Caxton.Sandbox.Ticker

  @opaque permit :: reference()

  @doc "Runs `fun` with a permit for slices of this kind."
  @spec with_cpu(Native.tenant(), Native.slice(), Deadline.t(), (permit() -> result)) ::
          result | :late
        when result: term()
  def with_cpu(tenant, slice, deadline, fun) do
    tag = make_ref()
    {granted?, permit} = Native.acquire_cpu(tenant, slice, tag)

    # A process that holds a quick permit lets the others run first. If many are ready to run
    # guests, the permits then run out, and the rest wait in the fair queue and not in the BEAM's.
    if granted? and slice == :quick, do: :erlang.yield()
    hold(granted?, permit, tag, deadline, &Native.release_permit/1, fun)
  end

  @doc "Lets tenants that are further behind go first, and then has the permit again."
  @spec renew_cpu(permit(), Native.slice(), Deadline.t()) :: :ok | :late
  def renew_cpu(permit, slice, deadline) do
    tag = make_ref()

    if Native.renew_cpu(permit, slice, tag) or granted?(tag, deadline) do
      :ok
    else
      leave_queue(permit, tag, &Native.release_permit/1)
    end
  end

  @doc "Queues a call that the NIF has refused, and gives `fun` its admission."
  @spec with_admission(Native.tenant(), reference(), Deadline.t(), (reference() -> result)) ::
          result | :late
        when result: term()
  def with_admission(tenant, refused, deadline, fun) do
    tag = make_ref()
    {granted?, admission} = Native.await_admission(tenant, refused, tag)
    hold(granted?, admission, tag, deadline, &Native.release_permit/1, fun)
  end

  @doc "Does as `with_admission/4`, but leaves the queue if the caller is given to `interrupt/1`."
  @spec with_admission_unless_interrupted(
          Native.tenant(),
          reference(),
          Deadline.t(),
          (reference() -> result)
        ) ::
          result | :late | :interrupted
        when result: term()
  def with_admission_unless_interrupted(tenant, refused, deadline, fun) do
    tag = make_ref()
    {granted?, admission} = Native.await_admission(tenant, refused, tag)
    release = &Native.release_permit/1

    case granted? or await_admission(tag, deadline) do
      true ->
        hold(true, admission, tag, deadline, release, fun)

      why_not ->
        leave_queue(admission, tag, release)
        why_not
    end
  end

  @spec interrupt(pid()) :: :ok
  def interrupt(pid) do
    send(pid, :caxton_interrupt)
    :ok
  end

  @doc "Runs `fun` with `count` permits of a semaphore, which exists while anyone uses it."
  @spec with_permits(Native.semaphore(), Native.tenant(), pos_integer(), (() -> result)) :: result
        when result: term()
  def with_permits(semaphore, tenant, count, fun) do
    tag = make_ref()
    {granted?, permits} = Native.acquire_permits(semaphore, tenant, count, tag)
    hold(granted?, permits, tag, :infinity, &Native.release_permits/1, fn _permits -> fun.() end)
  end

  defp hold(granted?, permit, tag, deadline, release, fun) do
    if granted? or granted?(tag, deadline) do
      try do
        fun.(permit)
      after
        release.(permit)
      end
    else
      leave_queue(permit, tag, release)
    end
  end

  # Most waits are short, and need no ticker.
  defp granted?(tag, deadline) do
    receive do
      {:caxton_admitted, ^tag} -> true
    after
      min(Deadline.left(deadline), Ticker.interval()) ->
        Ticker.wake()

        receive do
          {:caxton_admitted, ^tag} -> true
        after
          Deadline.left(deadline) -> false
        end
    end
  end

  defp await_admission(tag, deadline) do
    Ticker.wake()

    receive do
      {:caxton_admitted, ^tag} -> true
      :caxton_interrupt -> :interrupted
    after
      Deadline.left(deadline) -> :late
    end
  end

  # The permit may have been granted between the timeout and the release.
  defp leave_queue(permit, tag, release) do
    release.(permit)

    receive do
      {:caxton_admitted, ^tag} -> :late
    after
      0 -> :late
    end
  end
end

defmodule Caxton.Platform.Delivery.Account do
  @moduledoc false
  # What one agent counts for in its tenant's quotas and in the node's memory: itself, and its mail.
  #
  # Mail counts from when it is admitted until its turn has ended. The NIF is told only when the sum
  # crosses a multiple of `@step`, so that a small message costs no call. `close/1` gives back
  # whatever is left, so an agent that is killed leaves nothing behind.

  alias Caxton.Native
  alias Caxton.Tenant.Refusal

  @typedoc "The first two counters are the account's. Its mailbox keeps its own after them."
  @type t :: {counters :: :atomics.atomics_ref(), Native.tenant()}

  @compile {:inline, add: 2, open?: 1, rounded: 1}

  # The index of each counter.
  @bytes 1
  @counted_as_agent 2

  @step 4096
  # Closing adds this to the bytes, so that whoever changes them later can tell in the same step.
  @closed 2 ** 50

  @doc "Counts the agent among its tenant's. With `enforce?`, the tenant's `max_agents` applies."
  @spec add_agent(t(), boolean()) :: :ok | {:error, Refusal.t()}
  def add_agent({_counters, nil}, _enforce?), do: :ok

  def add_agent({counters, tenant}, enforce?) do
    case Native.add_agent(tenant, enforce?) do
      nil -> :atomics.put(counters, @counted_as_agent, 1)
      limit -> {:error, {:max_agents, limit}}
    end
  end

  @doc "Counts new mail, unless there is no memory for it."
  @spec try_hold(t(), non_neg_integer()) :: :ok | {:error, Refusal.t()}
  def try_hold({counters, tenant} = account, bytes) do
    charge = add(counters, bytes)

    case charge > 0 and Native.try_hold_mail(tenant, charge) do
      held when held in [false, nil] ->
        :ok

      # Others may have changed the sum meanwhile, so this is undone like any other change.
      refusal ->
        Native.adjust_mail(tenant, charge)
        free(account, bytes)
        {:error, refusal}
    end
  end

  @spec free(t(), non_neg_integer()) :: :ok
  def free({counters, tenant}, bytes) do
    case add(counters, -bytes) do
      0 -> :ok
      charge -> Native.adjust_mail(tenant, charge)
    end
  end

  @doc "Gives back all that the agent counts for. Closing twice does no harm."
  @spec close(t()) :: :ok
  def close({counters, tenant}) do
    if :atomics.exchange(counters, @counted_as_agent, 0) == 1, do: Native.remove_agent(tenant)
    bytes = :atomics.add_get(counters, @bytes, @closed) - @closed
    if open?(bytes), do: Native.adjust_mail(tenant, -rounded(bytes)), else: :ok
  end

  # Returns by how much the charge in the NIF must change.
  defp add(counters, bytes) do
    total = :atomics.add_get(counters, @bytes, bytes)
    if open?(total), do: rounded(total) - rounded(total - bytes), else: 0
  end

  defp open?(bytes), do: bytes < div(@closed, 2)
  defp rounded(bytes), do: div(bytes, @step) * @step
end

defmodule Caxton.Tenant.Refusal do
  @moduledoc false
  # Explains and reports a refusal by one of a tenant's quotas, or by one of the node's limits.

  alias Caxton.{Native, RuntimeError, Telemetry}

  @typedoc "The setting that refused, and its value."
  @type t ::
          Native.refusal()
          | {:max_agents | :max_store_bytes | :max_tool_calls, limit :: pos_integer()}
          | {:prefix, name :: String.t()}

  @node_limits [:max_instances, :pool_size, :max_total_memory]

  @doc "Whether the tenant's own quota has refused, and not a limit that all tenants share."
  @spec quota?(t()) :: boolean()
  def quota?(refusal), do: setting(refusal) not in @node_limits

  @spec setting(t()) :: atom()
  def setting({setting, _limit}), do: setting
  def setting({setting, _limit, _milliseconds}), do: setting

  @doc "Reports a refusal, and returns the error for the caller."
  @spec error(Native.tenant(), t()) :: RuntimeError.t()
  def error(tenant, refusal) do
    report(tenant, setting(refusal))

    %RuntimeError{
      kind: if(quota?(refusal), do: :quota_exceeded, else: :overloaded),
      message: describe(tenant, refusal),
      retry_after: retry_after(refusal),
      retry?: setting(refusal) != :max_tool_calls
    }
  end

  @doc "Counts a refusal in the tenant's usage, and emits its event."
  @spec report(Native.tenant(), setting :: atom()) :: :ok
  def report(tenant, setting) do
    Native.count_usage(tenant, :refusals, 1)
    Telemetry.limit_reached(tenant, setting)
  end

  @spec describe(Native.tenant(), t()) :: String.t()
  def describe(_tenant, {:max_instances, limit}) do
    "no instance came free in time; the runtime's :max_instances is #{limit}"
  end

  def describe(_tenant, {:pool_size, limit}) do
    "no instance came free in time; the node's :pool_size is #{limit}"
  end

  def describe(_tenant, {:max_total_memory, limit}) do
    "the node has no more memory for this tenant; its :max_total_memory is #{limit} bytes"
  end

  def describe(_tenant, {:prefix, name}) do
    "the name #{inspect(name)} has a prefix that is reserved for another tenant"
  end

  def describe(tenant, {quota, limit, _milliseconds}), do: reached(tenant, quota, limit)
  def describe(tenant, {quota, limit}), do: reached(tenant, quota, limit)

  defp reached(tenant, quota, limit) do
    "the tenant #{inspect(tenant)} has reached its quota #{inspect(quota)}, which is #{limit}"
  end

  # Only the time at which fuel comes back is known. The others are advice on how often to try.
  defp retry_after({:fuel_rate, _limit, milliseconds}), do: milliseconds
  defp retry_after({quota, _limit}) when quota in [:max_tool_calls, :prefix], do: nil
  defp retry_after({quota, _limit}) when quota in [:max_agents, :max_store_bytes], do: 1_000
  defp retry_after(_until_a_call_ends), do: 100
end

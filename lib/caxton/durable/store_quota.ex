defmodule Caxton.Durable.StoreQuota do
  @moduledoc false
  # Keeps a tenant within its `max_store_bytes`.
  #
  # A node measures what the tenant has in the store, and then adds its own writes to that figure.
  # It measures again before it refuses a write, and when it has used a part of the room that was
  # left. That finds other nodes' writes, and keys that have expired. So no counter is stored, and
  # none can be wrong after a crash. Nothing is measured for a tenant that has no such quota,
  # until someone asks for its usage.

  import Caxton.Platform.Registry.Entry

  require Record

  alias Caxton.{Bounded, Native, StoreError, UntilError}
  alias Caxton.Durable.StoreUsage
  alias Caxton.Platform.{Audit, Config}
  alias Caxton.Platform.Registry.Entry
  alias Caxton.Sandbox.Scheduler
  alias Caxton.Store.Binaries
  alias Caxton.Tenant.Refusal

  # A row of the table `store_bytes`. `bytes` is the figure, and `measured` what the last measurement
  # found. Times are monotonic milliseconds, but for `outdated_at` and `measured_at`, which must be
  # told apart and are unique integers. `began` and `took` are those of the last measurement.
  Record.defrecordp(:row, [
    :tenant,
    :began,
    measured_at: 0,
    outdated_at: 0,
    bytes: 0,
    measured: 0,
    took: 0
  ])

  # A write has a tenant measured at most once in so many milliseconds.
  @max_age_to_write 1_000
  # A node may use one part in so many of a tenant's room before it looks for other nodes' writes.
  @parts_of_room 8
  # A large tenant is measured less often, so that this takes at most a twentieth of the time.
  @rest_factor 20
  @longest_in_background 120_000

  @doc """
  Returns each tenant's bytes.

  A tenant whose figure is older than `max_age` milliseconds is measured again. If that does not end
  within `timeout`, it has its last figure, and the measuring goes on.
  """
  @spec bytes(Config.t(), [String.t()], max_age: pos_integer(), timeout: timeout()) :: [
          non_neg_integer()
        ]
  def bytes(platform, tenants, max_age: max_age, timeout: timeout) do
    stale = Enum.reject(tenants, &fresh?(lookup(platform, &1), max_age))

    if stale != [] do
      monitor = start_measuring(platform, stale, max_age)

      receive do
        {:DOWN, ^monitor, :process, _pid, _reason} -> true
      after
        timeout -> Process.demonitor(monitor, [:flush])
      end
    end

    for tenant <- tenants, do: max(row(lookup(platform, tenant) || row(), :bytes), 0)
  end

  @doc "Whether the writes of this agent must be counted."
  @spec counted?(Config.t(), Entry.t()) :: boolean()
  def counted?(_platform, entry(tenant: nil)), do: false

  def counted?(platform, entry(tenant: tenant)) do
    lookup(platform, tenant) != nil or limit(tenant) != nil
  end

  @doc "Runs a write by which an agent's bytes grow or shrink, unless its tenant has no room."
  @spec write(Config.t(), Entry.t(), integer(), (() -> result)) ::
          result | {:error, StoreError.t()}
        when result: term()
  def write(_platform, entry(tenant: nil), _growth, write), do: write.()

  def write(platform, entry(tenant: tenant), growth, write) do
    with :ok <- reserve(platform, tenant, growth, if(growth > 0, do: limit(tenant))) do
      result = write.()
      if match?({:error, _error}, result), do: add(platform, tenant, -growth)
      result
    end
  end

  @doc "Reports a refusal by `write/4`. A caller that keeps trying reports only the first."
  @spec report(Config.t(), Entry.t()) :: :ok
  def report(platform, entry(tenant: tenant) = agent) do
    Refusal.report(tenant, :max_store_bytes)
    Audit.refused(platform, agent, %{reason: :quota_exceeded, limit: :max_store_bytes})
  end

  @doc "Has a tenant measured again before its figure is next used, because much has changed."
  @spec outdate(Config.t(), String.t() | nil) :: :ok
  def outdate(platform, tenant) do
    update(platform, tenant, [{row(:outdated_at), moment()}])
  end

  defp reserve(platform, tenant, growth, nil = _limit) do
    add(platform, tenant, growth)
    :ok
  end

  defp reserve(platform, tenant, growth, limit) do
    with :ok <- ensure_figure(platform, tenant, growth, limit) do
      if add(platform, tenant, growth) <= limit do
        :ok
      else
        add(platform, tenant, -growth)
        detail = Refusal.describe(tenant, {:max_store_bytes, limit})
        {:error, %StoreError{reason: :quota_exceeded, detail: detail}}
      end
    end
  end

  # A write waits for a measurement only if there is no figure, or an old one would refuse it.
  defp ensure_figure(platform, tenant, growth, limit) do
    found = lookup(platform, tenant)

    cond do
      fresh?(found, @max_age_to_write) ->
        :ok

      not valid?(found) or row(found, :bytes) + growth > limit ->
        await_measurement(platform, tenant)

      used_part_of_room?(found, limit) ->
        # Other writes need not start another meanwhile.
        update(platform, tenant, [{row(:measured), row(found, :bytes)}])
        Process.demonitor(start_measuring(platform, [tenant], @max_age_to_write), [:flush])
        :ok

      true ->
        :ok
    end
  end

  defp used_part_of_room?(row(bytes: bytes, measured: measured), limit) do
    @parts_of_room * (bytes - measured) > limit - measured
  end

  # The measurement has a process of its own, so that it ends even if a turn that needs it times out.
  defp await_measurement(platform, tenant) do
    measure = fn -> measure_unless_fresh(platform, tenant, @max_age_to_write) end
    {:ok, result} = Bounded.run(measure, :infinity)
    result
  end

  # If the store hangs, or has many tenants, these processes must not pile up.
  defp start_measuring(platform, tenants, max_age) do
    measure = fn -> UntilError.each(tenants, &measure_unless_fresh(platform, &1, max_age)) end
    {_pid, monitor} = Bounded.start(measure, @longest_in_background)
    monitor
  end

  defp measure_unless_fresh(platform, tenant, max_age) do
    Scheduler.with_permits({"meter of #{platform.name} for #{tenant}", 1}, tenant, 1, fn ->
      Config.unless_stopped(platform, fn ->
        if fresh?(lookup(platform, tenant), max_age), do: :ok, else: measure(platform, tenant)
      end)
    end)
  end

  # What this node writes meanwhile stays in the figure. It may count twice until the next time.
  @spec measure(Config.t(), String.t()) :: :ok | {:error, StoreError.t()}
  defp measure(%Config{name: store} = platform, tenant) do
    Binaries.work_for(tenant)
    {began, moment} = {now(), moment()}
    :ets.insert_new(platform.tables.store_bytes, row(tenant: tenant))
    before = add(platform, tenant, 0)

    with {:ok, bytes} <- StoreUsage.measure(store, tenant) do
      add(platform, tenant, bytes - before)

      update(platform, tenant, [
        {row(:measured), bytes},
        {row(:measured_at), moment},
        {row(:began), began},
        {row(:took), now() - began}
      ])
    end
  end

  defp valid?(nil), do: false

  defp valid?(row(measured_at: measured_at, outdated_at: outdated_at)),
    do: measured_at > outdated_at

  defp fresh?(found, max_age) do
    valid?(found) and now() - row(found, :began) <= max(max_age, @rest_factor * row(found, :took))
  end

  # Rows are never deleted, and a tenant that has none is not counted.
  defp add(platform, tenant, bytes) do
    table = platform.tables.store_bytes

    if :ets.member(table, tenant),
      do: :ets.update_counter(table, tenant, {row(:bytes) + 1, bytes})
  end

  # A record's indexes start at 0, and a table's positions at 1.
  defp update(platform, tenant, fields) do
    elements = for {index, value} <- fields, do: {index + 1, value}
    :ets.update_element(platform.tables.store_bytes, tenant, elements)
    :ok
  end

  defp lookup(platform, tenant), do: List.first(:ets.lookup(platform.tables.store_bytes, tenant))
  defp limit(tenant), do: Native.tenant_limits(tenant).max_store_bytes
  defp now, do: System.monotonic_time(:millisecond)
  defp moment, do: System.unique_integer([:positive, :monotonic])
end

defmodule Caxton.Platform.Delivery.RateLimits do
  @moduledoc false
  # A platform's token buckets.
  #
  # A row of the table `rate_limits` is `{key, bucket}`. The bucket is kept as the monotonic time in
  # nanoseconds at which it will be full again.

  alias Caxton.Platform.Config

  @type rate :: {count :: pos_integer(), milliseconds :: pos_integer()}

  @doc "Takes one token from the bucket of `key`, and says whether there was one."
  @spec within?(Config.t(), term(), rate()) :: boolean()
  def within?(platform, key, {count, milliseconds}) do
    now = System.monotonic_time(:nanosecond)
    period = milliseconds * 1_000_000
    spend(bucket(platform, key, now), now, div(period, count), period)
  end

  @doc "Drops the buckets that are full, which are the same as none."
  @spec sweep(Config.t()) :: :ok
  def sweep(platform) do
    now = System.monotonic_time(:nanosecond)

    for {key, bucket} <- :ets.tab2list(platform.tables.rate_limits),
        :atomics.get(bucket, 1) < now do
      :ets.delete(platform.tables.rate_limits, key)
    end

    :ok
  end

  defp bucket(platform, key, now) do
    case :ets.lookup(platform.tables.rate_limits, key) do
      [{_key, bucket}] ->
        bucket

      [] ->
        bucket = :atomics.new(1, [])
        :atomics.put(bucket, 1, now)
        :ets.insert_new(platform.tables.rate_limits, {key, bucket})
        bucket(platform, key, now)
    end
  end

  defp spend(bucket, now, cost, period) do
    full_at = :atomics.get(bucket, 1)
    later = max(full_at, now) + cost

    cond do
      later - now > period -> false
      :atomics.compare_exchange(bucket, 1, full_at, later) == :ok -> true
      true -> spend(bucket, now, cost, period)
    end
  end
end

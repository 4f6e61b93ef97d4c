defmodule Caxton.Platform.Delivery.Policy do
  @moduledoc false
  # Decides who may say what to an agent, and how often.
  #
  # A row of the table `rate_limits` is `{key, bucket}`. The bucket is a token bucket, kept as the
  # monotonic time in nanoseconds at which it will be full again.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Message, Options, StoreError}
  alias Caxton.Message.{Fields, Signed}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Registry.{Entry, Names}
  alias Caxton.Store.Binaries

  @options [
    senders: [type: {:list, :string}],
    performatives: [type: {:list, {:custom, __MODULE__, :validate_performative}}],
    signed_by: [type: {:list, {:custom, Signed, :validate_key}}],
    rate: [type: {:custom, __MODULE__, :validate_rate}]
  ]

  # The store keeps a used signature until it expires, so its life is bounded.
  @longest_signature 300_000
  # A used signature is kept this much longer, for a node whose clock is behind.
  @clock_skew 60_000

  @type rate :: {messages :: pos_integer(), milliseconds :: pos_integer()}
  @typep verdict :: Caxton.Platform.Delivery.Local.result()

  @spec options() :: Options.schema()
  def options, do: @options

  @spec validate_performative(term()) :: {:ok, atom()} | {:error, String.t()}
  def validate_performative(name) do
    case Fields.performative(name) do
      {:ok, performative} -> {:ok, performative}
      {:error, why} -> {:error, "a performative (#{why})"}
    end
  end

  @spec validate_rate(term()) :: {:ok, rate()} | {:error, String.t()}
  def validate_rate({count, period})
      when count in 1..1_000_000_000 and period in 1..31_536_000_000 do
    {:ok, {count, period}}
  end

  def validate_rate(count) when count in 1..1_000_000_000, do: {:ok, {count, 1000}}
  def validate_rate(_other), do: {:error, "messages a second, or {messages, milliseconds}"}

  @doc "Calls `deliver` if the receiver's policy allows the message."
  @spec guard(Config.t(), Entry.t(), Entry.t(), Message.t(), (() -> verdict())) :: verdict()
  def guard(_platform, entry(name: system), _to, _message, deliver)
      when system in ["ams", "df"] do
    deliver.()
  end

  def guard(
        platform,
        entry(name: sender) = from,
        entry(policy: policy, pid: pid) = to,
        message,
        deliver
      ) do
    cond do
      not allows?(from, to, message) ->
        {:error, :unauthorized, nil}

      policy.rate != nil and not within_rate?(platform, {pid, sender}, policy.rate) ->
        {:error, :rate_limited, nil}

      policy.signed_by != nil ->
        deliver_signed(platform, message, policy.signed_by, deliver)

      true ->
        deliver.()
    end
  end

  @doc "Whether the receiver's policy allows this sender and this performative at all."
  @spec allows?(Entry.t(), Entry.t(), Message.t()) :: boolean()
  def allows?(_from, entry(policy: nil), _message), do: true

  def allows?(entry(name: sender), entry(policy: policy), message) do
    (policy.senders == nil or Names.known_as(sender) in policy.senders) and
      (policy.performatives == nil or message.performative in policy.performatives)
  end

  @doc "Takes one message from the bucket of `key`, and says whether there was one."
  @spec within_rate?(Config.t(), term(), rate()) :: boolean()
  def within_rate?(platform, key, {count, milliseconds}) do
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

  defp deliver_signed(platform, message, keys, deliver) do
    with {:ok, nonce, lifetime} <- verify(message, keys),
         key = "caxton/nonces/" <> nonce,
         :ok <- use_up(platform, key, lifetime) do
      verdict = deliver.()
      # The sender may try again with the same signature.
      if match?({:error, _reason, _detail}, verdict), do: Binaries.delete(platform.name, [key])
      verdict
    end
  end

  defp verify(message, keys) do
    case Signed.verify(Signed.message(message), message.params["signature"], keys) do
      {:ok, nonce, lifetime} when lifetime <= @longest_signature ->
        {:ok, nonce, lifetime}

      {:ok, _nonce, _lifetime} ->
        {:error, :unauthorized, "a message's signature may last five minutes, and no longer"}

      {:error, why} ->
        {:error, :unauthorized, why}
    end
  end

  defp use_up(platform, key, lifetime) do
    case Binaries.put_if(platform.name, key, "true", nil, lifetime + @clock_skew) do
      {:ok, _version} ->
        :ok

      {:error, %StoreError{reason: :conflict}} ->
        {:error, :unauthorized, "its signature has been used"}

      {:error, error} ->
        {:error, :noproc, Exception.message(error)}
    end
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

defmodule Caxton.Platform.Delivery.Policy do
  @moduledoc false
  # Who may say what to an agent, and how often.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Message, Options}
  alias Caxton.Message.{Fields, Signed}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.Router
  alias Caxton.Platform.Registry.{Entry, Names}
  alias Caxton.Store.Binaries

  @options [
    senders: [type: {:list, :string}],
    performatives: [type: {:list, {:custom, __MODULE__, :validate_performative}}],
    signed_by: [type: {:list, {:custom, Signed, :validate_key}}],
    rate: [type: {:custom, __MODULE__, :validate_rate}]
  ]

  # A used signature is kept until it expires.
  @longest_signature 300_000

  @spec options() :: Options.schema()
  def options, do: @options

  @spec validate_performative(term()) :: {:ok, atom()} | {:error, String.t()}
  def validate_performative(name) do
    with {:error, why} <- Fields.performative(name), do: {:error, "a performative (#{why})"}
  end

  @spec validate_rate(term()) :: {:ok, {pos_integer(), pos_integer()}} | {:error, String.t()}
  def validate_rate({count, period} = rate)
      when count in 1..1_000_000_000 and period in 1..31_536_000_000,
      do: {:ok, rate}

  def validate_rate(count) when count in 1..1_000_000_000, do: {:ok, {count, 1000}}
  def validate_rate(_other), do: {:error, "messages a second, or {messages, milliseconds}"}

  @doc "Calls `deliver` if the receiver's policy allows the message."
  @spec guard(Config.t(), Entry.t(), Entry.t(), Message.t(), (() -> Router.verdict())) ::
          Router.verdict()
  def guard(_platform, entry(name: system), _to, _message, deliver) when system in ["ams", "df"],
    do: deliver.()

  def guard(platform, entry(name: sender), entry(policy: policy, pid: pid), message, deliver) do
    cond do
      policy.senders && Names.known_as(sender) not in policy.senders ->
        {:error, :unauthorized}

      policy.performatives && message.performative not in policy.performatives ->
        {:error, :unauthorized}

      policy.rate && not within_rate?(platform, {pid, sender}, policy.rate) ->
        {:error, :rate_limited}

      policy.signed_by ->
        once(platform, message, policy.signed_by, deliver)

      true ->
        deliver.()
    end
  end

  @doc "A token bucket, kept as the time at which it will be full again."
  @spec within_rate?(Config.t(), term(), {pos_integer(), pos_integer()}) :: boolean()
  def within_rate?(platform, key, {count, milliseconds}) do
    now = System.monotonic_time(:nanosecond)

    spend(
      bucket(platform, key, now),
      now,
      div(milliseconds * 1_000_000, count),
      milliseconds * 1_000_000
    )
  end

  @spec sweep(Config.t()) :: :ok
  def sweep(platform) do
    now = System.monotonic_time(:nanosecond)

    for {key, bucket} <- :ets.match_object(platform.index, {{:rate, :_, :_}, :_}),
        :atomics.get(bucket, 1) < now do
      :ets.delete(platform.index, key)
    end

    :ok
  end

  defp once(platform, message, keys, deliver) do
    with {:ok, nonce, left} when left <= @longest_signature <-
           Signed.verify(Signed.message(message), message.params["signature"], keys),
         key = "caxton/nonces/" <> nonce,
         # A little longer, for a node whose clock is behind.
         {:ok, _version} <- Binaries.put_if(platform.name, key, "true", nil, left + 60_000) do
      tap(deliver.(), &(&1 == :ok or Binaries.delete(platform.name, [key])))
    else
      {:ok, _nonce, _left} ->
        {:error, :unauthorized, "a message's signature may last five minutes, and no longer"}

      {:error, %{reason: :conflict}} ->
        {:error, :unauthorized, "its signature has been used"}

      {:error, %{} = error} ->
        {:error, :noproc, Exception.message(error)}

      {:error, why} ->
        {:error, :unauthorized, why}
    end
  end

  defp bucket(platform, key, now) do
    case :ets.lookup(platform.index, {:rate, key, nil}) do
      [{_key, bucket}] ->
        bucket

      [] ->
        bucket = :atomics.new(1, [])
        :atomics.put(bucket, 1, now)

        if :ets.insert_new(platform.index, {{:rate, key, nil}, bucket}),
          do: bucket,
          else: bucket(platform, key, now)
    end
  end

  defp spend(bucket, now, cost, period) do
    full_at = :atomics.get(bucket, 1)
    later = max(full_at, now) + cost

    later - now <= period and
      (:atomics.compare_exchange(bucket, 1, full_at, later) == :ok or
         spend(bucket, now, cost, period))
  end
end

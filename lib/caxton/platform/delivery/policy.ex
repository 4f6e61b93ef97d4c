defmodule Caxton.Platform.Delivery.Policy do
  @moduledoc false
  # Decides who may say what to an agent, and how often.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Message, Options, StoreError}
  alias Caxton.Message.{Fields, Signed}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Delivery.RateLimits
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

  @type rate :: RateLimits.rate()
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

      policy.rate != nil and not RateLimits.within?(platform, {pid, sender}, policy.rate) ->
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
end

defmodule Caxton.DeliveryError do
  @moduledoc """
  A message was not delivered, or was not answered.

  Match on `reason`. `detail` is further explanation, or `nil`.

  `outcome` is `:unknown` when a durable receiver may have the message all the same, as after its
  store has not answered. Send it again with the same `idempotency_key:` to be sure of it.
  """

  defexception [:reason, :receiver, :detail, :outcome]

  @type reason ::
          :unknown_receiver
          | :mailbox_full
          | :unauthorized
          | :rate_limited
          | :quota_exceeded
          | :invalid_message
          | :timeout
          | :deadlock
          | :noproc

  @type t :: %__MODULE__{
          reason: reason(),
          receiver: term(),
          detail: String.t() | nil,
          outcome: :unknown | nil
        }

  @impl true
  def message(%{reason: reason, receiver: receiver, detail: detail, outcome: outcome}) do
    "#{reason}: #{detail || explain(reason)}#{describe_outcome(outcome)}#{describe_receiver(receiver)}"
  end

  defp describe_outcome(nil), do: ""

  defp describe_outcome(:unknown),
    do: "; the outcome is unknown, and the message may still take effect"

  defp describe_receiver(nil), do: ""

  defp describe_receiver(receiver) do
    " (to #{inspect(receiver, limit: 10, printable_limit: 255)})"
  end

  defp explain(:unknown_receiver), do: "no agent has that address"
  defp explain(:mailbox_full), do: "the receiver's mailbox is full"
  defp explain(:unauthorized), do: "the receiver's policy refuses the message"
  defp explain(:rate_limited), do: "the sender is over the receiver's rate"
  defp explain(:quota_exceeded), do: "a quota keeps the receiver from starting"
  defp explain(:invalid_message), do: "the message is not valid"
  defp explain(:timeout), do: "no reply came in time"
  defp explain(:deadlock), do: "the receiver is itself waiting for the sender"
  defp explain(:noproc), do: "the receiver has stopped"
end

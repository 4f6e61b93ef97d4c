defmodule Caxton.Platform.Delivery.DeadLetter do
  @moduledoc false
  # Counts and reports the messages that could not be delivered.

  alias Caxton.{DeliveryError, Message, Telemetry}
  alias Caxton.Platform.Config
  alias Caxton.Platform.Registry.Names

  @typedoc "More about an error. `:unknown` marks one after which the message may still take effect."
  @type detail :: String.t() | {:unknown, String.t() | nil} | nil

  @doc "Counts an undelivered message, emits its event, and returns the error for its sender."
  @spec record(Config.t(), Message.t(), term(), DeliveryError.reason(), detail()) ::
          DeliveryError.t()
  def record(platform, message, receiver, reason, detail \\ nil) do
    :ets.update_counter(platform.tables.dead_letter_counts, reason, 1, {reason, 0})
    Telemetry.dead_letter(platform.name, message, receiver, reason)
    error(receiver, reason, detail)
  end

  @spec error(term(), DeliveryError.reason(), detail()) :: DeliveryError.t()
  def error(receiver, reason, {:unknown, detail}),
    do: %{error(receiver, reason, detail) | outcome: :unknown}

  def error(receiver, reason, detail),
    do: %DeliveryError{reason: reason, receiver: receiver, detail: detail}

  @doc "Returns how many messages were not delivered on this node, by reason."
  @spec counts(Config.t()) :: [{DeliveryError.reason(), pos_integer()}]
  def counts(platform), do: Enum.sort(:ets.tab2list(platform.tables.dead_letter_counts))

  @doc """
  Whether the sender should be told of this error.

  It is not told when the receiver was the HTTP API and has gone. The API drops the replies that
  nobody waits for anyway.
  """
  @spec worth_reporting?(DeliveryError.t()) :: boolean()
  def worth_reporting?(%DeliveryError{receiver: receiver, reason: reason}) do
    not (reason in [:unknown_receiver, :noproc] and Names.known_as(receiver) == "~api")
  end

  @doc "Returns the content of the `failure` by which `ams` reports an error."
  @spec explain(DeliveryError.t()) :: map()
  def explain(error) do
    %{
      "error" => Atom.to_string(error.reason),
      "message" => Exception.message(error),
      "receiver" => as_guest_address(error.receiver)
    }
  end

  defp as_guest_address({kind, name}), do: %{"#{kind}" => name}
  defp as_guest_address(name), do: name
end

defmodule Caxton.Web.Error do
  @moduledoc false
  # An error as the HTTP API reports it.

  alias Caxton.{DeliveryError, MigrationError, StoreError}

  defexception [:status, :code, :message, :outcome, :retry_after]

  @typedoc "`outcome` is `:unknown` if the request may take effect in spite of the error."
  @type t :: %__MODULE__{
          status: pos_integer(),
          code: atom(),
          message: String.t(),
          outcome: :unknown | nil,
          retry_after: pos_integer() | nil
        }

  @delivery_statuses %{
    unknown_receiver: 404,
    unauthorized: 403,
    rate_limited: 429,
    quota_exceeded: 429,
    mailbox_full: 429,
    invalid_message: 400,
    timeout: 504,
    deadlock: 409,
    noproc: 503
  }

  @spec new(pos_integer(), atom(), String.t()) :: t()
  def new(status, code, message), do: %__MODULE__{status: status, code: code, message: message}

  @doc "Gives any exception that an action returns its status and code."
  @spec from_exception(Exception.t()) :: t()
  def from_exception(error) do
    {status, code} = classify(error)

    struct!(
      new(status, code, Exception.message(error)),
      Map.take(error, [:outcome, :retry_after])
    )
  end

  @doc "Returns the fields that a response's body has."
  @spec fields(t()) :: map()
  def fields(%__MODULE__{outcome: nil} = error), do: Map.take(error, [:code, :message])
  def fields(error), do: Map.take(error, [:code, :message, :outcome])

  defp classify(%__MODULE__{status: status, code: code}), do: {status, code}
  defp classify(%DeliveryError{reason: reason}), do: {@delivery_statuses[reason], reason}
  defp classify(%MigrationError{reason: reason}), do: {409, reason}

  defp classify(%StoreError{reason: reason}) when reason in [:backend, :damaged],
    do: {503, :store_error}

  defp classify(%StoreError{reason: :quota_exceeded}), do: {429, :quota_exceeded}
  defp classify(%StoreError{}), do: {409, :store_error}
  defp classify(%ArgumentError{}), do: {400, :invalid_request}

  defp classify(%Caxton.RuntimeError{kind: :quota_exceeded, retry_after: nil}),
    do: {403, :quota_exceeded}

  defp classify(%Caxton.RuntimeError{kind: :quota_exceeded}), do: {429, :quota_exceeded}
  defp classify(%Caxton.RuntimeError{kind: kind}), do: {422, kind}
  defp classify(_code_cannot_be_loaded), do: {422, :compile_error}
end

defmodule Caxton.Web.Response do
  @moduledoc false

  alias Caxton.{Codec, DeliveryError, MigrationError, StoreError}
  alias Caxton.Web.Request

  @statuses %{
    unknown_receiver: 404,
    unauthorized: 403,
    rate_limited: 429,
    mailbox_full: 429,
    invalid_message: 400,
    timeout: 504,
    deadlock: 409,
    noproc: 503
  }

  @spec new(pos_integer(), String.t(), iodata(), [{String.t(), String.t()}]) :: Request.response()
  def new(status, type, body, headers \\ []) do
    challenge =
      %{401 => [{"www-authenticate", "Bearer"}], 429 => [{"retry-after", "1"}]}[status] || []

    {status,
     [
       {"content-type", type},
       {"cache-control", "no-store"},
       {"x-content-type-options", "nosniff"} | challenge ++ headers
     ], body}
  end

  @spec json(pos_integer(), term(), [{String.t(), String.t()}]) :: Request.response()
  def json(status, data, headers \\ []),
    do:
      new(status, "application/json", [Caxton.Native.to_json(Codec.encode!(data)), ?\n], headers)

  @spec classify(Exception.t() | {pos_integer(), atom(), String.t()}) ::
          {pos_integer(), atom(), String.t()}
  def classify({_status, _code, _message} = error), do: error

  def classify(error) do
    {status, code} =
      case error do
        %DeliveryError{reason: reason} ->
          {@statuses[reason], reason}

        %MigrationError{reason: reason} ->
          {409, reason}

        %StoreError{reason: reason} ->
          {if(reason in [:backend, :damaged], do: 503, else: 409), :store_error}

        %ArgumentError{} ->
          {400, :invalid_request}

        %Caxton.RuntimeError{kind: kind} ->
          {422, kind}

        _not_a_program ->
          {422, :compile_error}
      end

    {status, code, Exception.message(error)}
  end
end

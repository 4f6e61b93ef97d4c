defmodule Caxton.Web.Idempotency do
  @moduledoc false
  # Turns a request's `Idempotency-Key` into the key that a durable receiver remembers.
  #
  # A repeated ask gets the first one's reply. So each identity has keys of its own, or a caller
  # that guessed a key could read another's reply, or use the key up before its owner does.

  alias Caxton.Durable.Sending
  alias Caxton.Web.{Call, Identity}

  @doc "Returns the caller's key, or `nil` if the request has none."
  @spec key!(Call.t()) :: String.t() | nil
  def key!(%Call{headers: %{"idempotency-key" => given}, identity: identity}) do
    case Sending.validate_key(given) do
      {:ok, key} -> "api " <> digest([tenant_scope(identity), identity.name, key])
      {:error, expected} -> raise ArgumentError, "the header Idempotency-Key must be #{expected}"
    end
  end

  def key!(%Call{}), do: nil

  @doc "Returns the id of a conversation that is the same for each repeat of a request."
  @spec conversation_id(String.t(), [String.t()]) :: String.t()
  def conversation_id(key, receivers), do: binary_part(digest([key | receivers]), 0, 32)

  defp tenant_scope(%Identity{tenant: :host}), do: "all"
  defp tenant_scope(%Identity{tenant: nil}), do: "none"
  defp tenant_scope(%Identity{tenant: tenant}), do: "tenant " <> tenant

  # The result is stored, so it must not depend on OTP's version as `term_to_binary/1` does.
  defp digest(parts) do
    framed = for part <- parts, do: [<<byte_size(part)::32>>, part]
    Base.encode16(:crypto.hash(:sha256, framed), case: :lower)
  end
end

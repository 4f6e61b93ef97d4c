defmodule Caxton.Signature do
  @moduledoc """
  Ed25519 signatures of messages and of deployments. A key is its 32 bytes in Base64.

      iex> {public, secret} = Caxton.Signature.generate_key()
      iex> {:ok, _} = Caxton.Agent.start(name: "vault", source: "export const onMessage = () => 1", policy: [signed_by: [public]])
      iex> signed = Caxton.Signature.sign_message("vault", [content: "open"], secret)
      iex> {:ok, %{content: 1}} = Caxton.Agent.ask("vault", signed)
      iex> {:error, %{reason: :unauthorized}} = Caxton.Agent.ask("vault", signed)

  A signature is the text `expiry.nonce.bytes`: Unix seconds, up to 64 letters and digits, and Base64url. What is signed
  is a JSON array with no spaces, sorted keys, and no fraction in a whole number:

    * `["caxton-message-1", expiry, nonce, receiver, performative, content, labels]`, in which `labels` has whichever the
      message has of `conversation_id`, `protocol`, `ontology`, `language`, `reply_to` and its other `params`, less
      `traceparent`, `topic` and `idempotency_key`
    * `["caxton-deployment-1", expiry, nonce, name, tenant, sha256, {"exported": …, "mobility": […], "tools": […]}]`, with
      the code's hash in lower-case hexadecimal, and the lists sorted
  """

  alias Caxton.{Message, Options}
  alias Caxton.Message.{Fields, Signed}

  @deployment [
    name: [required: true, type: :string],
    tenant: [type: :label],
    tools: [type: {:list, :label}, default: []],
    mobility: [type: {:list, :label}, default: []],
    exported: [type: :boolean, default: false],
    expires_in: [type: :count, default: 3_600_000]
  ]

  @doc "A public key and its secret key."
  @spec generate_key() :: {public :: String.t(), secret :: String.t()}
  def generate_key do
    with {public, secret} <- :crypto.generate_key(:eddsa, :ed25519) do
      {Base.encode64(public), Base.encode64(secret)}
    end
  end

  @doc """
  The message with `params["signature"]`, for an agent whose policy has `signed_by:`. It is good for one delivery within a
  minute. Used signatures are kept in the platform's store.
  """
  @spec sign_message(String.t(), Message.fields(), String.t()) :: Message.t()
  def sign_message(receiver, fields, secret) when is_binary(receiver) do
    case Fields.merge(%Message{}, fields) do
      {:ok, message} ->
        put_in(
          message.params["signature"],
          Signed.sign(Signed.message(%{message | receiver: receiver}), secret, 60_000)
        )

      {:error, why} ->
        raise ArgumentError, why
    end
  end

  @doc """
  The signature that lets the [HTTP API](http-api.md) deploy this code with these grants. Takes `:name`, `:tenant`,
  `:tools`, `:mobility`, `:exported`, and `:expires_in`, which is an hour in milliseconds by default.
  """
  @spec sign_deployment(binary(), String.t(), keyword()) :: String.t()
  def sign_deployment(code, secret, opts) when is_binary(code) do
    opts = Options.complete!(opts, @deployment)
    Signed.sign(Signed.deployment(code, opts), secret, opts.expires_in)
  end
end

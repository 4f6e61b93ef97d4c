defmodule Caxton.Signature do
  @moduledoc """
  Ed25519 signatures of messages and of deployments. A key is its 32 bytes in Base64.

      iex> {public, secret} = Caxton.Signature.generate_key()
      iex> source = "export const onMessage = () => 1"
      iex> policy = [signed_by: [public]]
      iex> {:ok, _} = Caxton.Agent.start(name: "vault", source: source, policy: policy)
      iex> signed = Caxton.Signature.sign_message("vault", [content: "open"], secret)
      iex> {:ok, %{content: 1}} = Caxton.Agent.ask("vault", signed)
      iex> {:error, %{reason: :unauthorized}} = Caxton.Agent.ask("vault", signed)

  A signature is the text `expiry.nonce.bytes`. The expiry is in Unix seconds, the nonce has up to
  64 letters and digits, and the bytes are in Base64url.

  The signed text is a JSON array with no spaces, with sorted keys, and with no fraction in a
  whole number:

    * For a message, it is
      `["caxton-message-1", expiry, nonce, receiver, performative, content, labels]`. The object
      `labels` has the message's `conversation_id`, `protocol`, `ontology`, `language` and
      `reply_to`, where those are set. It also has the message's other `params`, except
      `traceparent`, `topic` and `idempotency_key`.
    * For a deployment, it is
      `["caxton-deployment-1", expiry, nonce, name, tenant, sha256, grants]`.
      `sha256` is the code's hash in lower-case hexadecimal. `grants` is
      `{"exported": …, "mobility": […], "tools": […]}`, with both lists sorted. It also has
      `"fetch"`, if a policy is granted.
  """

  alias Caxton.{Message, Options}
  alias Caxton.Message.{Fields, Signed}

  @message_lifetime 60_000

  @deployment_options [
    name: [required: true, type: :string],
    tenant: [type: :tenant],
    tools: [type: {:list, :label}, default: []],
    fetch: [type: :label],
    mobility: [type: {:list, :label}, default: []],
    exported: [type: :boolean, default: false],
    expires_in: [type: :count, default: 3_600_000]
  ]

  @doc "Returns a new public key and its secret key."
  @spec generate_key() :: {public :: String.t(), secret :: String.t()}
  def generate_key do
    {public, secret} = :crypto.generate_key(:eddsa, :ed25519)
    {Base.encode64(public), Base.encode64(secret)}
  end

  @doc """
  Returns the message with `params["signature"]`, for an agent whose policy has `signed_by:`.

  The signature is good for one delivery within a minute. The platform keeps used signatures in
  its store.
  """
  @spec sign_message(String.t(), Message.fields(), String.t()) :: Message.t()
  def sign_message(receiver, fields, secret) when is_binary(receiver) do
    case Fields.merge(%Message{}, fields) do
      {:ok, message} ->
        payload = Signed.message(%{message | receiver: receiver})
        put_in(message.params["signature"], Signed.sign(payload, secret, @message_lifetime))

      {:error, why} ->
        raise ArgumentError, why
    end
  end

  @doc """
  Returns the signature that lets the [HTTP API](http-api.md) deploy this code with these grants.

  The options are `:name`, `:tenant`, `:tools`, `:fetch`, `:mobility`, `:exported` and
  `:expires_in`. The last is in milliseconds, and its default is an hour.
  """
  @spec sign_deployment(binary(), String.t(), keyword()) :: String.t()
  def sign_deployment(code, secret, opts) when is_binary(code) do
    opts = Options.complete!(opts, @deployment_options)
    Signed.sign(Signed.deployment(code, opts), secret, opts.expires_in)
  end
end

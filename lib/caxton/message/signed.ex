defmodule Caxton.Message.Signed do
  @moduledoc false
  # Defines the bytes that `Caxton.Signature` signs, and makes and verifies the signatures.
  #
  # A signature is `EXPIRY.NONCE.BYTES`: Unix seconds, random text, and Ed25519 in Base64URL.

  alias Caxton.{Codec, Message, Native}
  alias Caxton.Message.Guest

  @typedoc "What is signed. The purpose keeps a signature of one kind from passing as another."
  @type subject :: {purpose :: String.t(), parts :: list()}

  # These are added to a message after it is signed.
  @unsigned_params ~w(signature traceparent topic idempotency_key)
  @signed_labels ~w(conversation_id protocol ontology language reply_to params)a

  @doc "Casts an Ed25519 key, given as 32 bytes or in Base64."
  @spec validate_key(term()) :: {:ok, binary()} | {:error, String.t()}
  def validate_key(key) do
    case decode_key(key) do
      {:ok, <<_::256>> = bytes} -> {:ok, bytes}
      _invalid -> {:error, "an Ed25519 key in Base64"}
    end
  end

  defp decode_key(<<_::256>> = bytes), do: {:ok, bytes}
  defp decode_key(text) when is_binary(text), do: Base.decode64(String.trim(text))
  defp decode_key(_other), do: :error

  @doc "Returns the subject of a message's signature."
  @spec message(Message.t()) :: subject()
  def message(message) do
    fields = Guest.fields(%{message | params: Map.drop(message.params, @unsigned_params)})
    labels = Map.take(fields, @signed_labels)
    {"caxton-message-1", [message.receiver, fields.performative, fields[:content], labels]}
  end

  @doc "Returns the subject of a deployment's signature."
  @spec deployment(binary(), map()) :: subject()
  def deployment(code, opts) do
    digest = Base.encode16(:crypto.hash(:sha256, code), case: :lower)

    grants = %{
      exported: opts.exported,
      mobility: opts.mobility |> Enum.map(&to_string/1) |> Enum.sort(),
      tools: Enum.sort(opts.tools)
    }

    grants = if opts[:fetch], do: Map.put(grants, :fetch, opts.fetch), else: grants
    {"caxton-deployment-1", [opts.name, opts.tenant, digest, grants]}
  end

  @doc "Makes a signature that lasts for `milliseconds`. Raises `ArgumentError` for bad input."
  @spec sign(subject(), String.t(), pos_integer()) :: String.t()
  def sign(subject, secret, milliseconds) do
    key = secret_key!(secret)
    expiry = ceil((System.os_time(:millisecond) + milliseconds) / 1000)
    nonce = Base.encode16(:crypto.strong_rand_bytes(16))

    case signed_text(subject, expiry, nonce) do
      {:ok, text} ->
        bytes = :crypto.sign(:eddsa, :none, text, [key, :ed25519])
        "#{expiry}.#{nonce}.#{Base.url_encode64(bytes, padding: false)}"

      {:error, error} ->
        raise ArgumentError, error.message
    end
  end

  # The error must not show the secret.
  defp secret_key!(secret) do
    case validate_key(secret) do
      {:ok, key} -> key
      {:error, expected} -> raise ArgumentError, "the secret must be #{expected}"
    end
  end

  @doc "Verifies a signature, and returns its nonce and the milliseconds until it expires."
  @spec verify(subject(), term(), [binary()]) ::
          {:ok, String.t(), pos_integer()} | {:error, String.t()}
  def verify(_subject, nil, _keys), do: {:error, "it must be signed"}

  def verify(subject, signature, keys) do
    with {:ok, expiry, nonce, bytes} <- parse(signature),
         {:ok, text} <- signed_text(subject, expiry, nonce),
         :ok <- check_signer(text, bytes, keys) do
      left = expiry * 1000 - System.os_time(:millisecond)
      if left > 0, do: {:ok, nonce, left}, else: {:error, "its signature has expired"}
    else
      _invalid -> {:error, "its signature was not made by a trusted key, or is for other content"}
    end
  end

  defp parse(signature) when is_binary(signature) do
    with [_all, expiry, nonce, encoded] <-
           Regex.run(~r/\A(\d{1,12})\.([a-zA-Z0-9]{1,64})\.([\w-]{86})\z/, signature),
         {:ok, bytes} <- Base.url_decode64(encoded, padding: false) do
      {:ok, String.to_integer(expiry), nonce, bytes}
    else
      _malformed -> :error
    end
  end

  defp parse(_other), do: :error

  defp check_signer(text, bytes, keys) do
    trusted? = Enum.any?(keys, &:crypto.verify(:eddsa, :none, text, bytes, [&1, :ed25519]))
    if trusted?, do: :ok, else: :error
  end

  # The data goes through JSON first, so that it is the same whether or not it was sent over HTTP.
  defp signed_text({purpose, parts}, expiry, nonce) do
    with {:ok, wire} <- Codec.encode([purpose, expiry, nonce | parts], "message", 1),
         {:ok, data} <- Codec.from_json(Native.to_json(wire)) do
      {:ok, Native.to_json(canonical(data))}
    end
  end

  # Encodes data with its keys sorted, and with whole floats as integers.
  defp canonical(%{} = map) do
    map
    |> Enum.sort()
    |> Enum.map(fn {key, value} -> [Codec.encode!(key), canonical(value)] end)
    |> Codec.pairs()
  end

  defp canonical(list) when is_list(list), do: Codec.list(Enum.map(list, &canonical/1))

  defp canonical(float) when is_float(float) and float == trunc(float) do
    Codec.encode!(trunc(float))
  end

  defp canonical(value), do: Codec.encode!(value)
end

defmodule Caxton.Message.Signed do
  @moduledoc false
  # What `Caxton.Signature` signs, and how that is checked.

  alias Caxton.{Codec, Message, Native}
  alias Caxton.Message.Guest

  @type subject :: {purpose :: String.t(), parts :: list()}

  @spec validate_key(term()) :: {:ok, binary()} | {:error, String.t()}
  def validate_key(<<_::256>> = decoded), do: {:ok, decoded}

  def validate_key(text) do
    with true <- is_binary(text),
         {:ok, <<_::256>> = key} <- Base.decode64(String.trim(text)) do
      {:ok, key}
    else
      _ -> {:error, "an Ed25519 key in Base64"}
    end
  end

  @spec message(Message.t()) :: subject()
  def message(message) do
    fields =
      Guest.fields(%{
        message
        | params: Map.drop(message.params, ~w(signature traceparent topic idempotency_key))
      })

    labels = Map.take(fields, ~w(conversation_id protocol ontology language reply_to params)a)
    {"caxton-message-1", [message.receiver, fields.performative, fields[:content], labels]}
  end

  @spec deployment(binary(), map()) :: subject()
  def deployment(code, opts) do
    grants = %{
      exported: opts.exported,
      mobility: Enum.sort(Enum.map(opts.mobility, &"#{&1}")),
      tools: Enum.sort(opts.tools)
    }

    {"caxton-deployment-1",
     [opts.name, opts.tenant, Base.encode16(:crypto.hash(:sha256, code), case: :lower), grants]}
  end

  @spec sign(subject(), String.t(), pos_integer()) :: String.t()
  def sign(subject, secret, milliseconds) do
    # The key is not shown.
    {:ok, key} =
      with {:error, expected} <- validate_key(secret),
           do: raise(ArgumentError, "the secret must be #{expected}")

    {expiry, nonce} =
      {ceil((System.os_time(:millisecond) + milliseconds) / 1000),
       Base.encode16(:crypto.strong_rand_bytes(16))}

    {:ok, text} =
      with {:error, error} <- text(subject, expiry, nonce),
           do: raise(ArgumentError, error.message)

    "#{expiry}.#{nonce}.#{Base.url_encode64(:crypto.sign(:eddsa, :none, text, [key, :ed25519]), padding: false)}"
  end

  @doc "Gives the signature's nonce, and the milliseconds that it has left."
  @spec verify(subject(), term(), [binary()]) ::
          {:ok, String.t(), pos_integer()} | {:error, String.t()}
  def verify(_subject, nil, _keys), do: {:error, "it must be signed"}

  def verify(subject, signature, keys) do
    with [_, expiry, nonce, bytes] <-
           is_binary(signature) &&
             Regex.run(~r/\A(\d{1,12})\.([a-zA-Z0-9]{1,64})\.([\w-]{86})\z/, signature),
         {:ok, bytes} <- Base.url_decode64(bytes, padding: false),
         {:ok, text} <- text(subject, String.to_integer(expiry), nonce),
         true <- Enum.any?(keys, &:crypto.verify(:eddsa, :none, text, bytes, [&1, :ed25519])) do
      left = String.to_integer(expiry) * 1000 - System.os_time(:millisecond)
      if left > 0, do: {:ok, nonce, left}, else: {:error, "its signature has expired"}
    else
      _ -> {:error, "its signature is not a trusted key's signature of just this"}
    end
  end

  defp text({purpose, parts}, expiry, nonce) do
    with {:ok, wire} <- Codec.encode([purpose, expiry, nonce | parts], "message", 1),
         {:ok, data} <- Codec.from_json(Native.to_json(wire)),
         do: {:ok, Native.to_json(IO.iodata_to_binary(canonical(data)))}
  end

  defp canonical(%{} = map),
    do:
      Codec.pairs(for({key, value} <- Enum.sort(map), do: [Codec.encode!(key), canonical(value)]))

  defp canonical(list) when is_list(list), do: Codec.list(Enum.map(list, &canonical/1))

  defp canonical(whole) when is_float(whole) and whole == trunc(whole),
    do: Codec.encode!(trunc(whole))

  defp canonical(value), do: Codec.encode!(value)
end

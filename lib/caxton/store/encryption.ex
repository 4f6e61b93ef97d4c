defmodule Caxton.Store.Encryption do
  @moduledoc false
  # Encrypts a store's values with AES-256-GCM. The value's key in the store is authenticated with
  # it, so that a value cannot be moved to another key. With no encryption keys, values stay
  # plain.

  alias Caxton.StoreError

  @cipher :aes_256_gcm
  # No JSON text and no record of Caxton's begins with 0xC1. The second byte is the format.
  @header <<0xC1, 1>>

  @doc "Encrypts with the first of the encryption keys."
  @spec encrypt([binary()], String.t(), binary()) :: binary()
  def encrypt([], _key, value), do: value

  def encrypt([secret | _older], key, value) do
    nonce = :crypto.strong_rand_bytes(12)
    {encrypted, tag} = :crypto.crypto_one_time_aead(@cipher, secret, nonce, value, key, true)
    <<@header, nonce::binary, tag::binary, encrypted::binary>>
  end

  @doc "Decrypts with whichever of the encryption keys fits."
  @spec decrypt([binary()], String.t(), binary()) :: {:ok, binary()} | {:error, StoreError.t()}
  def decrypt(secrets, key, <<@header, nonce::binary-12, tag::binary-16, encrypted::binary>>) do
    none_fits = damaged("a value is encrypted, and no :encryption_key of this store opens it")

    Enum.find_value(secrets, none_fits, fn secret ->
      case :crypto.crypto_one_time_aead(@cipher, secret, nonce, encrypted, key, tag, false) do
        :error -> nil
        value -> {:ok, value}
      end
    end)
  end

  def decrypt([], _key, value), do: {:ok, value}

  def decrypt(_secrets, _key, _value) do
    damaged("a value is not encrypted, and this store has an :encryption_key")
  end

  defp damaged(detail), do: {:error, %StoreError{reason: :damaged, detail: detail}}
end

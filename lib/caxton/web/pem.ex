defmodule Caxton.Web.PEM do
  @moduledoc false
  # Reads PEM text. OTP's reader crashes on damaged text, and its report would print the key.

  @type entry :: :public_key.pem_entry()

  @spec decode(binary()) :: {:ok, [entry()]} | {:error, :damaged}
  def decode(text) do
    {:ok, :public_key.pem_decode(text)}
  rescue
    _holds_the_text -> {:error, :damaged}
  end

  @spec certificate?(entry()) :: boolean()
  def certificate?({type, _der, _cipher}), do: type == :Certificate

  @spec private_key?(entry()) :: boolean()
  def private_key?({type, _der, _cipher}),
    do: is_atom(type) and String.contains?(Atom.to_string(type), "PrivateKey")
end

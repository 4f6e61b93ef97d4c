defmodule Caxton.Web.PEM do
  @moduledoc false
  # OTP's reader crashes on a damaged file, and its report would print the key.

  @type entry :: :public_key.pem_entry()

  @doc "None, if the text is damaged."
  @spec entries(binary()) :: [entry()]
  def entries(text) do
    :public_key.pem_decode(text)
  rescue
    _damaged -> []
  end

  @spec private_key?(entry()) :: boolean()
  def private_key?({type, _der, _cipher}), do: is_atom(type) and "#{type}" =~ "PrivateKey"
end

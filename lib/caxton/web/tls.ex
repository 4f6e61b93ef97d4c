defmodule Caxton.Web.TLS do
  @moduledoc false
  # A listener's TLS options. With a wrong file `:ssl` would start and then reset each connection, so they are read first.

  alias Caxton.Web.PEM

  @options [
    certfile: [required: true, type: :string],
    keyfile: [type: :string],
    cacertfile: [type: :string],
    require_certificate: [type: :boolean, default: false],
    versions: [type: {:list, {:in, [:"tlsv1.3", :"tlsv1.2"]}}, default: [:"tlsv1.3"]]
  ]

  @ed25519 {:namedCurve, {1, 3, 101, 112}}

  @spec options() :: Caxton.Options.schema()
  def options, do: @options

  @spec ssl_options!(map()) :: keyword()
  def ssl_options!(tls) do
    if tls.versions == [], do: raise(ArgumentError, "the option :versions needs at least one")
    key_option = if tls.keyfile, do: :keyfile, else: :certfile
    {:Certificate, certificate, _plain} = first!(tls, :certfile, "certificate", &certificate?/1)
    key = first!(tls, key_option, "private key", &PEM.private_key?/1)
    if tls.cacertfile, do: first!(tls, :cacertfile, "certificate", &certificate?/1)

    if not String.contains?(certificate, public_part(decode!(key, tls[key_option]))) do
      raise ArgumentError,
            "the private key in #{tls[key_option]} is not that of the certificate that comes first in #{tls.certfile}"
    end

    if tls.require_certificate and !tls.cacertfile,
      do: raise(ArgumentError, "the option :require_certificate needs a :cacertfile")

    files =
      for option <- [:certfile, :keyfile, :cacertfile],
          path = tls[option],
          do: {option, to_charlist(path)}

    verify =
      if tls.cacertfile,
        do: [verify: :verify_peer, fail_if_no_peer_cert: tls.require_certificate],
        else: []

    files ++ verify ++ [versions: tls.versions, nodelay: true, log_level: :warning]
  end

  defp certificate?(entry), do: elem(entry, 0) == :Certificate

  defp first!(tls, option, what, wanted?) do
    named = "the option #{inspect(option)} names #{tls[option]}"

    case File.read(tls[option]) do
      {:ok, text} ->
        # `:ssl` reads the file itself, and would miss the entry that follows the mark.
        if :unicode.bom_to_encoding(text) != {:latin1, 0},
          do:
            raise(
              ArgumentError,
              "#{named}, which starts with a byte-order mark: save it as ASCII"
            )

        Enum.find(PEM.entries(text), wanted?) ||
          raise ArgumentError, "#{named}, which holds no #{what} in PEM, or is cut short"

      {:error, reason} ->
        raise ArgumentError, "#{named}: #{:file.format_error(reason)}"
    end
  end

  defp decode!({_type, _der, :not_encrypted} = key, path) do
    :public_key.pem_entry_decode(key)
  rescue
    _damaged -> reraise ArgumentError, [message: "the private key in #{path} cannot be read"], []
  end

  defp decode!(_key, path), do: raise(ArgumentError, "the private key in #{path} is encrypted")

  # Bytes that its certificate must have too, however it writes a point. None, where they are not known.
  defp public_part(key) do
    case Tuple.to_list(key) do
      [:RSAPrivateKey, _version, modulus | _] ->
        :binary.encode_unsigned(modulus)

      [:ECPrivateKey, _version, private, @ed25519 | _] ->
        elem(:crypto.generate_key(:eddsa, :ed25519, private), 0)

      [:ECPrivateKey, _version, _private, _curve, <<_form, x::binary-24, _::binary>> | _] ->
        x

      _other ->
        ""
    end
  end
end

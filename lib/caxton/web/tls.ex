defmodule Caxton.Web.TLS do
  @moduledoc false
  # Builds a listener's TLS options. Given a wrong file, `:ssl` would start and then reset every
  # connection, so the files are checked here first.

  require Record

  alias Caxton.Web.PEM

  @header "public_key/include/public_key.hrl"
  Record.defrecordp(:rsa_key, :RSAPrivateKey, Record.extract(:RSAPrivateKey, from_lib: @header))
  Record.defrecordp(:ec_key, :ECPrivateKey, Record.extract(:ECPrivateKey, from_lib: @header))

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
    check_key_pair!(tls)

    files =
      for {option, path} <- Map.take(tls, [:certfile, :keyfile, :cacertfile]), path != nil do
        {option, to_charlist(path)}
      end

    files ++ verify_options!(tls) ++ [versions: tls.versions, nodelay: true, log_level: :warning]
  end

  defp verify_options!(%{cacertfile: nil, require_certificate: true}),
    do: raise(ArgumentError, "the option :require_certificate needs a :cacertfile")

  defp verify_options!(%{cacertfile: nil}), do: []

  defp verify_options!(tls) do
    find_entry!(tls, :cacertfile, "certificate", &PEM.certificate?/1)
    [verify: :verify_peer, fail_if_no_peer_cert: tls.require_certificate]
  end

  defp check_key_pair!(tls) do
    key_option = if tls.keyfile, do: :keyfile, else: :certfile
    key_path = tls[key_option]

    {:Certificate, der, _cipher} = find_entry!(tls, :certfile, "certificate", &PEM.certificate?/1)
    key = tls |> find_entry!(key_option, "private key", &PEM.private_key?/1) |> decode!(key_path)

    if not String.contains?(der, public_bytes(key)) do
      raise ArgumentError,
            "the private key in #{key_path} is not that of the certificate that comes first " <>
              "in #{tls.certfile}"
    end
  end

  defp find_entry!(tls, option, what, wanted?) do
    subject = "the option #{inspect(option)} names #{tls[option]}"

    with {:ok, entries} <- PEM.decode(read!(tls[option], subject)),
         [entry | _others] <- Enum.filter(entries, wanted?) do
      entry
    else
      _damaged_or_none ->
        raise ArgumentError, "#{subject}, which holds no #{what} in PEM, or is cut short"
    end
  end

  defp read!(path, subject) do
    case File.read(path) do
      {:ok, text} ->
        # `:ssl` reads the file itself, and would miss the entry that follows a byte-order mark.
        if :unicode.bom_to_encoding(text) != {:latin1, 0} do
          raise ArgumentError, "#{subject}, which starts with a byte-order mark: save it as ASCII"
        end

        text

      {:error, reason} ->
        raise ArgumentError, "#{subject}: #{:file.format_error(reason)}"
    end
  end

  defp decode!({_type, _der, :not_encrypted} = entry, path) do
    :public_key.pem_entry_decode(entry)
  rescue
    # The original exception and its stack trace would print the key.
    _damaged -> reraise ArgumentError, [message: "the private key in #{path} cannot be read"], []
  end

  defp decode!(_entry, path), do: raise(ArgumentError, "the private key in #{path} is encrypted")

  # Returns bytes of the public key that its certificate must contain. For a kind of key that is
  # not known here it returns none, and so the check passes.
  defp public_bytes(rsa_key(modulus: modulus)), do: :binary.encode_unsigned(modulus)

  defp public_bytes(ec_key(parameters: @ed25519, privateKey: private)) do
    {public, _private} = :crypto.generate_key(:eddsa, :ed25519, private)
    public
  end

  # A point starts with its x coordinate, whether it is compressed or not.
  defp public_bytes(ec_key(publicKey: <<_form, x::binary-24, _::binary>>)), do: x
  defp public_bytes(_other), do: ""
end

defmodule Caxton.Web.TLS do
  @moduledoc false
  # A listener's TLS options. With a wrong file `:ssl` would start and then reset each connection, so they are read first.

  @options [
    certfile: [required: true, type: :string],
    keyfile: [type: :string],
    cacertfile: [type: :string],
    require_certificate: [type: :boolean, default: false],
    versions: [type: {:list, {:in, [:"tlsv1.3", :"tlsv1.2"]}}, default: [:"tlsv1.3"]]
  ]

  @spec options() :: Caxton.Options.schema()
  def options, do: @options

  @spec ssl_options!(map()) :: keyword()
  def ssl_options!(tls) do
    contents = [
      certfile: if(tls.keyfile, do: ["certificate"], else: ["certificate", "private key"]),
      keyfile: ["private key"],
      cacertfile: ["certificate"]
    ]

    files = for {key, needed} <- contents, path = tls[key], do: {key, pem!(key, path, needed)}
    pair!(tls.certfile, tls.keyfile || tls.certfile)

    if tls.require_certificate and !tls.cacertfile,
      do: raise(ArgumentError, "the option :require_certificate needs a :cacertfile")

    verify = if tls.cacertfile, do: [verify: :verify_peer, fail_if_no_peer_cert: tls.require_certificate], else: []
    files ++ verify ++ [versions: tls.versions, nodelay: true, log_level: :warning]
  end

  defp pair!(certfile, keyfile) do
    entries = &:public_key.pem_decode(File.read!(&1))
    certificates = for {:Certificate, der, _cipher} <- entries.(certfile), do: der

    for {type, _der, cipher} = key <- entries.(keyfile), "#{type}" =~ "PrivateKey" do
      if cipher != :not_encrypted, do: raise(ArgumentError, "the private key in #{keyfile} is encrypted")

      with <<_, _::binary>> = public <- public_part(:public_key.pem_entry_decode(key)),
           false <- Enum.any?(certificates, &String.contains?(&1, public)),
           do: raise(ArgumentError, "the private key in #{keyfile} is not that of the certificate in #{certfile}")
    end
  end

  # Bytes that its certificate must have too, however it writes a point.
  defp public_part(key) when elem(key, 0) == :RSAPrivateKey, do: :binary.encode_unsigned(elem(key, 2))

  defp public_part(key) when elem(key, 0) == :ECPrivateKey,
    do: with(<<_form, x::binary-24, _::binary>> <- elem(key, 4), do: x)

  defp public_part(_key), do: nil

  defp pem!(key, path, needed) do
    case File.read(path) do
      {:ok, pem} ->
        for what <- needed,
            not (pem =~ ~r/-----BEGIN [A-Z ]*#{String.upcase(what)}-----/),
            do: raise(ArgumentError, "the option #{inspect(key)} names #{path}, which holds no #{what} in PEM")

        to_charlist(path)

      {:error, reason} ->
        raise ArgumentError, "the option #{inspect(key)} names #{path}: #{:file.format_error(reason)}"
    end
  end
end

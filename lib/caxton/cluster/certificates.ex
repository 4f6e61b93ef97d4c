defmodule Caxton.Cluster.Certificates do
  @moduledoc false
  # Makes X.509 certificates on the curve P-256.
  #
  # A "pair" is one PEM text that holds a certificate and its private key. They share a file so
  # that replacing it can never leave a key beside the wrong certificate.

  require Record

  @records "public_key/include/public_key.hrl"

  Record.defrecordp(
    :tbs_certificate,
    :OTPTBSCertificate,
    Record.extract(:OTPTBSCertificate, from_lib: @records)
  )

  Record.defrecordp(
    :certificate,
    :OTPCertificate,
    Record.extract(:OTPCertificate, from_lib: @records)
  )

  Record.defrecordp(:ec_key, :ECPrivateKey, Record.extract(:ECPrivateKey, from_lib: @records))

  @p256 {:namedCurve, {1, 2, 840, 10045, 3, 1, 7}}
  @ec_public_key {1, 2, 840, 10045, 2, 1}
  @ecdsa_sha256 {1, 2, 840, 10045, 4, 3, 2}
  @common_name {2, 5, 4, 3}
  @key_usage {2, 5, 29, 15}
  @alternative_names {2, 5, 29, 17}
  @basic_constraints {2, 5, 29, 19}
  @extended_key_usage {2, 5, 29, 37}
  @server_and_client [{1, 3, 6, 1, 5, 5, 7, 3, 1}, {1, 3, 6, 1, 5, 5, 7, 3, 2}]

  @doc """
  Returns the pair of a new certificate authority, or renews the authority in `old_pair`.

  A renewed authority keeps its key and subject, so certificates signed earlier stay valid.
  """
  @spec authority(binary() | nil, pos_integer()) :: binary()
  def authority(nil, days) do
    name = "Caxton CA " <> Base.encode16(:crypto.strong_rand_bytes(4))
    self_signed({new_key(), subject(name)}, days)
  end

  def authority(old_pair, days), do: self_signed(read_pair(old_pair), days)

  defp self_signed(identity, days) do
    sign(identity, identity, days, [
      {:Extension, @basic_constraints, true, {:BasicConstraints, true, 0}},
      {:Extension, @key_usage, true, [:keyCertSign, :cRLSign]}
    ])
  end

  @doc "Issues a pair for `name@host`, or for a bare host or name."
  @spec issue(binary(), String.t(), pos_integer()) :: binary()
  def issue(authority, name, days) do
    host = name |> String.split("@") |> List.last() |> to_charlist()

    sign({new_key(), subject(name)}, read_pair(authority), days, [
      {:Extension, @basic_constraints, true, {:BasicConstraints, false, :asn1_NOVALUE}},
      {:Extension, @key_usage, true, [:digitalSignature]},
      {:Extension, @extended_key_usage, false, @server_and_client},
      {:Extension, @alternative_names, false, alternative_names(host)}
    ])
  end

  @doc "Returns the certificate of a pair, without the key."
  @spec public(binary()) :: binary()
  def public(pair) do
    entry = pair |> :public_key.pem_decode() |> List.keyfind(:Certificate, 0)
    :public_key.pem_encode([entry])
  end

  @doc "Returns the common name of a DER certificate's subject."
  @spec common_name(binary()) :: String.t() | nil
  def common_name(der) do
    {:rdnSequence, parts} = subject_of(der)

    Enum.find_value(List.flatten(parts), fn
      {_, @common_name, {_encoding, text}} -> to_string(text)
      _other -> nil
    end)
  end

  defp read_pair(pair) do
    entries = :public_key.pem_decode(pair)

    with {:Certificate, der, _} <- List.keyfind(entries, :Certificate, 0),
         {:ECPrivateKey, _, :not_encrypted} = key <- List.keyfind(entries, :ECPrivateKey, 0) do
      {:public_key.pem_entry_decode(key), subject_of(der)}
    else
      _ -> raise ArgumentError, "the PEM text does not hold a certificate and its EC key"
    end
  end

  defp subject_of(der) do
    certificate(tbsCertificate: body) = :public_key.pkix_decode_cert(der, :otp)
    tbs_certificate(body, :subject)
  end

  defp subject(name) do
    {:rdnSequence, [[{:AttributeTypeAndValue, @common_name, {:utf8String, name}}]]}
  end

  defp new_key, do: :public_key.generate_key(@p256)

  defp sign({key, subject}, {signing_key, issuer}, days, extensions) do
    unsigned =
      tbs_certificate(
        version: :v3,
        serialNumber: :binary.decode_unsigned(:crypto.strong_rand_bytes(16)),
        signature: {:SignatureAlgorithm, @ecdsa_sha256, :asn1_NOVALUE},
        issuer: issuer,
        # It is valid from an hour ago, to allow for clocks that are behind.
        validity: {:Validity, time_from_now(-3600), time_from_now(days * 86_400)},
        subject: subject,
        subjectPublicKeyInfo:
          {:OTPSubjectPublicKeyInfo, {:PublicKeyAlgorithm, @ec_public_key, @p256},
           {:ECPoint, ec_key(key, :publicKey)}},
        extensions: extensions
      )

    :public_key.pem_encode([
      {:Certificate, :public_key.pkix_sign(unsigned, signing_key), :not_encrypted},
      :public_key.pem_entry_encode(:ECPrivateKey, key)
    ])
  end

  # RFC 5280 has two-digit years until 2049, and four-digit years from then on.
  defp time_from_now(seconds) do
    time = DateTime.add(DateTime.utc_now(), seconds)

    if time.year < 2050 do
      {:utcTime, to_charlist(Calendar.strftime(time, "%y%m%d%H%M%SZ"))}
    else
      {:generalTime, to_charlist(Calendar.strftime(time, "%Y%m%d%H%M%SZ"))}
    end
  end

  defp alternative_names(host) do
    case :inet.parse_strict_address(host) do
      {:ok, address} -> [dNSName: host, iPAddress: address_bytes(address)]
      {:error, _not_an_address} -> [dNSName: host]
    end
  end

  defp address_bytes({a, b, c, d}), do: [a, b, c, d]

  defp address_bytes(ipv6) do
    ipv6 |> Tuple.to_list() |> Enum.flat_map(&[div(&1, 256), rem(&1, 256)])
  end
end

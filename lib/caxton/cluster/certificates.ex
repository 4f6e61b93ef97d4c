defmodule Caxton.Cluster.Certificates do
  @moduledoc false
  # X.509 certificates on P-256, by OTP's `:public_key`. A pair is one PEM text with a key and its certificate, so that
  # replacing a file can never part the two.

  require Record

  for {name, tag} <- [tbs: :OTPTBSCertificate, certificate: :OTPCertificate, key: :ECPrivateKey],
      do:
        Record.defrecordp(
          name,
          tag,
          Record.extract(tag, from_lib: "public_key/include/public_key.hrl")
        )

  @p256 {:namedCurve, {1, 2, 840, 10045, 3, 1, 7}}
  @ec_public_key {1, 2, 840, 10045, 2, 1}
  @ecdsa_sha256 {1, 2, 840, 10045, 4, 3, 2}
  @common_name {2, 5, 4, 3}
  @key_usage {2, 5, 29, 15}
  @alternative_names {2, 5, 29, 17}
  @basic_constraints {2, 5, 29, 19}
  @extended_key_usage {2, 5, 29, 37}
  @server_and_client [{1, 3, 6, 1, 5, 5, 7, 3, 1}, {1, 3, 6, 1, 5, 5, 7, 3, 2}]

  @doc "With an old pair, the same authority for longer: what either signed, both accept."
  @spec authority(binary() | nil, pos_integer()) :: binary()
  def authority(old, days) do
    {key, subject} =
      if old,
        do: read(old),
        else: {new_key(), subject("Caxton CA " <> Base.encode16(:crypto.strong_rand_bytes(4)))}

    sign({key, subject}, {key, subject}, days, [
      {:Extension, @basic_constraints, true, {:BasicConstraints, true, 0}},
      {:Extension, @key_usage, true, [:keyCertSign, :cRLSign]}
    ])
  end

  @doc "For `name@host`, or for a bare host or name."
  @spec issue(binary(), String.t(), pos_integer()) :: binary()
  def issue(authority, name, days) do
    host = name |> String.split("@") |> List.last() |> to_charlist()

    address =
      for {:ok, address} <- [:inet.parse_strict_address(host)], do: {:iPAddress, bytes(address)}

    sign({new_key(), subject(name)}, read(authority), days, [
      {:Extension, @basic_constraints, true, {:BasicConstraints, false, :asn1_NOVALUE}},
      {:Extension, @key_usage, true, [:digitalSignature]},
      {:Extension, @extended_key_usage, false, @server_and_client},
      {:Extension, @alternative_names, false, [{:dNSName, host} | address]}
    ])
  end

  @doc "A pair without its key."
  @spec public(binary()) :: binary()
  def public(pair),
    do: :public_key.pem_encode([List.keyfind(:public_key.pem_decode(pair), :Certificate, 0)])

  @spec common_name(binary()) :: String.t() | nil
  def common_name(der) do
    {:rdnSequence, parts} = subject_of(der)

    Enum.find_value(List.flatten(parts), fn
      {_, @common_name, {_encoding, text}} -> to_string(text)
      _other -> nil
    end)
  end

  defp read(pair) do
    entries = :public_key.pem_decode(pair)

    with {:Certificate, der, _} <- List.keyfind(entries, :Certificate, 0),
         {:ECPrivateKey, _, :not_encrypted} = key <- List.keyfind(entries, :ECPrivateKey, 0) do
      {:public_key.pem_entry_decode(key), subject_of(der)}
    else
      _ -> raise ArgumentError, "it does not hold a certificate and its EC key"
    end
  end

  defp subject_of(der),
    do: der |> :public_key.pkix_decode_cert(:otp) |> certificate(:tbsCertificate) |> tbs(:subject)

  defp subject(name),
    do: {:rdnSequence, [[{:AttributeTypeAndValue, @common_name, {:utf8String, name}}]]}

  defp new_key, do: :public_key.generate_key(@p256)

  defp sign({key, subject}, {signing_key, issuer}, days, extensions) do
    unsigned =
      tbs(
        version: :v3,
        serialNumber: :binary.decode_unsigned(:crypto.strong_rand_bytes(16)),
        signature: {:SignatureAlgorithm, @ecdsa_sha256, :asn1_NOVALUE},
        issuer: issuer,
        # From an hour ago, for clocks that are behind.
        validity: {:Validity, time(-3600), time(days * 86_400)},
        subject: subject,
        subjectPublicKeyInfo:
          {:OTPSubjectPublicKeyInfo, {:PublicKeyAlgorithm, @ec_public_key, @p256},
           {:ECPoint, key(key, :publicKey)}},
        extensions: extensions
      )

    :public_key.pem_encode([
      {:Certificate, :public_key.pkix_sign(unsigned, signing_key), :not_encrypted},
      :public_key.pem_entry_encode(:ECPrivateKey, key)
    ])
  end

  defp time(seconds) do
    moment = DateTime.add(DateTime.utc_now(), seconds)
    {type, year} = if moment.year < 2050, do: {:utcTime, "%y"}, else: {:generalTime, "%Y"}
    {type, to_charlist(Calendar.strftime(moment, year <> "%m%d%H%M%SZ"))}
  end

  defp bytes(address) when tuple_size(address) == 4, do: Tuple.to_list(address)
  defp bytes(address), do: Enum.flat_map(Tuple.to_list(address), &[div(&1, 256), rem(&1, 256)])
end

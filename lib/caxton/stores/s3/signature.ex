defmodule Caxton.Stores.S3.Signature do
  @moduledoc false
  # AWS Signature Version 4.

  @type credentials :: %{
          :access_key_id => String.t(),
          :secret_access_key => String.t(),
          optional(:session_token) => String.t() | nil
        }
  @type headers :: [{String.t(), String.t()}]

  @algorithm "AWS4-HMAC-SHA256"

  @doc """
  Returns the request's headers, together with those that sign it.

  The URI's path and query must be percent-encoded already, and the query must be sorted.
  """
  @spec sign(atom(), URI.t(), headers(), iodata(), credentials(), String.t(), DateTime.t()) ::
          headers()
  def sign(method, uri, headers, body, credentials, region, now) do
    time = Calendar.strftime(now, "%Y%m%dT%H%M%SZ")
    scope = [Calendar.strftime(now, "%Y%m%d"), region, "s3", "aws4_request"]
    body_digest = digest(body)

    required = [{"host", host(uri)}, {"x-amz-content-sha256", body_digest}, {"x-amz-date", time}]
    headers = Enum.sort(required ++ token_header(credentials[:session_token]) ++ headers)
    names = Enum.map_join(headers, ";", fn {name, _value} -> name end)
    lines = Enum.map_join(headers, fn {name, value} -> "#{name}:#{value}\n" end)

    verb = method |> Atom.to_string() |> String.upcase()
    canonical_request = Enum.join([verb, uri.path, uri.query, lines, names, body_digest], "\n")
    text = Enum.join([@algorithm, time, Enum.join(scope, "/"), digest(canonical_request)], "\n")
    signature = hex(hmac(signing_key(credentials, scope), text))

    credential = Enum.join([credentials.access_key_id | scope], "/")
    fields = "Credential=#{credential},SignedHeaders=#{names},Signature=#{signature}"
    [{"authorization", "#{@algorithm} #{fields}"} | headers]
  end

  defp host(uri) do
    host = if String.contains?(uri.host, ":"), do: "[#{uri.host}]", else: uri.host
    if uri.port == URI.default_port(uri.scheme), do: host, else: "#{host}:#{uri.port}"
  end

  defp token_header(nil), do: []
  defp token_header(token), do: [{"x-amz-security-token", token}]

  defp signing_key(credentials, scope) do
    Enum.reduce(scope, "AWS4" <> credentials.secret_access_key, fn part, key ->
      hmac(key, part)
    end)
  end

  defp hmac(key, data), do: :crypto.mac(:hmac, :sha256, key, data)
  defp digest(data), do: hex(:crypto.hash(:sha256, data))
  defp hex(bytes), do: Base.encode16(bytes, case: :lower)
end

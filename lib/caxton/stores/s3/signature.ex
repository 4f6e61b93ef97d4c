defmodule Caxton.Stores.S3.Signature do
  @moduledoc false
  # AWS Signature Version 4.

  @type credentials :: %{
          :access_key_id => String.t(),
          :secret_access_key => String.t(),
          optional(:session_token) => String.t() | nil
        }

  @doc "The request's headers with those that sign it. The URI's path and query are encoded already, and its query is sorted."
  @spec sign(
          atom(),
          URI.t(),
          [{String.t(), String.t()}],
          iodata(),
          credentials(),
          String.t(),
          DateTime.t()
        ) :: [
          {String.t(), String.t()}
        ]
  def sign(method, uri, headers, body, credentials, region, now) do
    {time, day} = {Calendar.strftime(now, "%Y%m%dT%H%M%SZ"), Calendar.strftime(now, "%Y%m%d")}

    host =
      if uri.port == URI.default_port(uri.scheme), do: uri.host, else: "#{uri.host}:#{uri.port}"

    token =
      for token <- List.wrap(credentials[:session_token]), do: {"x-amz-security-token", token}

    payload = digest(body)

    headers =
      Enum.sort(
        [{"host", host}, {"x-amz-content-sha256", payload}, {"x-amz-date", time}] ++
          token ++ headers
      )

    names = Enum.map_join(headers, ";", &elem(&1, 0))

    lines = Enum.map_join(headers, fn {name, value} -> "#{name}:#{value}\n" end)

    request =
      Enum.join([String.upcase("#{method}"), uri.path, uri.query, lines, names, payload], "\n")

    scope = [day, region, "s3", "aws4_request"]
    text = Enum.join(["AWS4-HMAC-SHA256", time, Enum.join(scope, "/"), digest(request)], "\n")

    signature =
      Enum.reduce(
        scope ++ [text],
        "AWS4" <> credentials.secret_access_key,
        &:crypto.mac(:hmac, :sha256, &2, &1)
      )

    credential = Enum.join([credentials.access_key_id | scope], "/")

    [
      {"authorization",
       "AWS4-HMAC-SHA256 Credential=#{credential},SignedHeaders=#{names},Signature=#{hex(signature)}"}
      | headers
    ]
  end

  defp digest(data), do: hex(:crypto.hash(:sha256, data))
  defp hex(bytes), do: Base.encode16(bytes, case: :lower)
end

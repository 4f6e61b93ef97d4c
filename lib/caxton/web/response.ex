defmodule Caxton.Web.Response do
  @moduledoc false
  # Builds the HTTP API's responses.

  alias Caxton.{Codec, Native}

  @type headers :: [{String.t(), String.t()}]
  @type t :: {status :: pos_integer(), headers(), body :: iodata()}

  @spec new(pos_integer(), String.t(), iodata(), headers()) :: t()
  def new(status, content_type, body, headers \\ []) do
    common = [
      {"content-type", content_type},
      {"cache-control", "no-store"},
      {"x-content-type-options", "nosniff"}
    ]

    {status, common ++ status_headers(status) ++ headers, body}
  end

  @spec json(pos_integer(), term()) :: t()
  def json(status, data),
    do: new(status, "application/json", [Native.to_json(Codec.encode!(data)), ?\n])

  @doc "Tells the caller to try again after so many milliseconds, rounded up to seconds."
  @spec retry_after(t(), pos_integer() | nil) :: t()
  def retry_after(response, nil), do: response

  def retry_after({status, headers, body}, milliseconds) do
    header = {"retry-after", Integer.to_string(div(milliseconds + 999, 1_000))}
    {status, List.keystore(headers, "retry-after", 0, header), body}
  end

  defp status_headers(401), do: [{"www-authenticate", "Bearer"}]
  defp status_headers(429), do: [{"retry-after", "1"}]
  defp status_headers(_status), do: []
end

defmodule Caxton.Web.Body do
  @moduledoc false
  # Reads the JSON object in the body of a request to the HTTP API.

  alias Caxton.Codec
  alias Caxton.Web.{Error, Identity, Request}

  @spec read(Request.t(), Identity.t(), pos_integer()) :: {:ok, map()} | {:error, Error.t()}
  def read(%Request{method: method}, _identity, _limit) when method in ["GET", "DELETE"],
    do: {:ok, %{}}

  def read(request, identity, limit) do
    body = Request.read_body(request, limit)

    # A page of another site can make a browser post a form, but it cannot make it post JSON.
    if not json_type?(request) and (identity.ambient? or form?(body)) do
      message = "the content-type must be application/json"
      {:error, Error.new(415, :unsupported_media_type, message)}
    else
      decode(body, limit)
    end
  end

  defp json_type?(request) do
    type = String.downcase(request.headers["content-type"] || "", :ascii)
    String.starts_with?(type, "application/json")
  end

  defp form?({:parsed, params}), do: params != %{}
  defp form?(_body), do: false

  defp decode({:ok, ""}, _limit), do: {:ok, %{}}

  defp decode({:ok, text}, _limit) do
    case Codec.from_json(String.replace_prefix(text, "\uFEFF", "")) do
      {:ok, data} -> object(data)
      {:error, error} -> invalid("the body is not JSON: #{error.message}")
    end
  end

  # The app has parsed the body already. Encoding it checks its size, and that it is plain data.
  defp decode({:parsed, data}, limit) do
    case Codec.encode(data, "body", 1, limit) do
      {:ok, _wire} -> object(data)
      {:error, %{kind: :input_too_large}} -> too_large(limit)
      {:error, error} -> invalid("the body is not JSON: #{error.message}")
    end
  end

  defp decode({:error, :too_large}, limit), do: too_large(limit)
  defp decode({:error, :unreadable}, _limit), do: invalid("the body could not be read")

  defp object(data) when is_map(data), do: {:ok, data}
  defp object(_other), do: invalid("the body must be a JSON object")

  defp invalid(message), do: {:error, Error.new(400, :invalid_request, message)}

  defp too_large(limit),
    do: {:error, Error.new(413, :too_large, "the body may have at most #{limit} bytes")}
end

defmodule Caxton.FIPA.Envelope do
  @moduledoc false
  # The multipart body of FIPA's HTTP transport: an XML envelope, and then the message.

  alias Caxton.{Message, Native}
  alias Caxton.FIPA.{ACL, Link, Syntax}

  @type refusal :: {:error, status :: pos_integer(), why :: String.t()}

  @max_receivers 100

  @doc "Returns the message, and the receivers that the envelope names."
  @spec read(String.t(), binary()) :: {:ok, Message.t(), [String.t()]} | refusal()
  def read(content_type, body) do
    with {:ok, boundary} <- boundary(content_type),
         {:ok, envelope} <- read_envelope(body, boundary),
         :ok <- check(envelope),
         {:ok, text} <- payload(envelope, body),
         {:ok, message} <- read_message(text) do
      {:ok, message, Enum.uniq(envelope["receivers"])}
    end
  end

  @doc "Returns the content type and the body. The message's sender and receiver are AIDs."
  @spec write(Message.t()) :: {:ok, {String.t(), binary()}} | {:error, String.t()}
  def write(message) do
    boundary = Native.uuid()

    with {:ok, payload} <- ACL.write(message),
         {:ok, body} <- write_envelope(message, payload, boundary) do
      {:ok, {~s(multipart/mixed; boundary="#{boundary}"), body}}
    end
  end

  defp boundary(content_type) do
    case Regex.run(~r/\Amultipart\/.*boundary\s*=\s*"?([^";\s][^";]{0,199})/i, content_type) do
      [_match, boundary] -> {:ok, String.trim_trailing(boundary)}
      nil -> {:error, 415, "the body must be a multipart with a boundary"}
    end
  end

  defp read_envelope(body, boundary) do
    case Syntax.read(Native.read_envelope(body, boundary)) do
      {:ok, envelope} -> {:ok, envelope}
      {:error, error} -> {:error, 400, Exception.message(error)}
    end
  end

  defp check(envelope) do
    cond do
      envelope["representation"] not in [nil, "fipa.acl.rep.string.std"] ->
        {:error, 415, "the ACL representation must be fipa.acl.rep.string.std"}

      length(envelope["receivers"]) > @max_receivers ->
        {:error, 400, "a message may have at most #{@max_receivers} receivers"}

      true ->
        :ok
    end
  end

  defp payload(%{"payload" => %{"start" => start, "end" => stop}} = envelope, body) do
    bytes = binary_part(body, start, stop - start)

    case Link.fold(envelope["charset"] || "utf-8") do
      utf8 when utf8 in ~w(utf-8 utf8 us-ascii ascii) ->
        {:ok, bytes}

      latin1 when latin1 in ~w(iso-8859-1 latin1) ->
        {:ok, :unicode.characters_to_binary(bytes, :latin1)}

      _other ->
        {:error, 415, "the charset must be UTF-8, ISO-8859-1 or ASCII"}
    end
  end

  defp read_message(text) do
    case ACL.read(text) do
      {:ok, message, :text} -> {:ok, message}
      {:ok, message, :bytes} -> {:ok, %{message | encoding: "binary"}}
      {:error, error} -> {:error, 400, Exception.message(error)}
    end
  end

  defp write_envelope(message, payload, boundary) do
    envelope = %{
      from: Map.take(message.sender, [:name, :addresses]),
      to: Map.take(message.receiver, [:name, :addresses]),
      date: System.os_time(:millisecond),
      boundary: boundary,
      payload: payload
    }

    Syntax.write(envelope, "envelope", &Native.write_envelope/1)
  end
end

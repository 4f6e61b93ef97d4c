defmodule Caxton.Message.Fields do
  @moduledoc false
  # Checks the fields of a message, whether Elixir or a guest wrote them. It creates no atoms.

  alias Caxton.{Message, Options}
  alias Caxton.Codec.Bytes
  alias Caxton.Message.Performative

  @labels ~w(conversation_id reply_with in_reply_to protocol ontology language encoding)a
  # The platform sets these, so a sender's values for them are ignored.
  @stamped ~w(id sender timestamp)a
  @fields @labels ++ @stamped ++ ~w(performative receiver content reply_to reply_by params)a

  @max_label 1024
  @max_reply_to 100
  # The Unix times whose year ISO 8601 writes in four digits.
  @seconds DateTime.to_unix(~U[0000-01-01 00:00:00Z])..DateTime.to_unix(~U[9999-12-31 23:59:59Z])

  @spec performatives() :: [atom()]
  defdelegate performatives, to: Performative, as: :all

  @spec performative(term()) :: {:ok, atom()} | {:error, String.t()}
  defdelegate performative(name), to: Performative, as: :cast

  @spec performative!(term()) :: atom()
  defdelegate performative!(name), to: Performative, as: :cast!

  @spec spell(atom()) :: String.t()
  defdelegate spell(performative), to: Performative

  @spec names() :: [atom()]
  def names, do: @fields

  @doc "Checks `fields`, which is a message, a map or a keyword list, and sets them on `message`."
  @spec merge(message, term()) :: {:ok, message} | {:error, String.t()} when message: map()
  def merge(message, %Message{} = fields) do
    put_all(message, Map.to_list(Map.from_struct(fields)))
  end

  def merge(message, fields) when is_map(fields) and not is_struct(fields) do
    put_all(message, Map.to_list(fields))
  end

  def merge(message, fields), do: put_all(message, fields)

  @doc "Sets the content. Bytes from a guest also set the encoding."
  @spec put_content(message, term()) :: message when message: map()
  def put_content(message, %Bytes{data: data}), do: %{message | content: data, encoding: "binary"}
  def put_content(message, content), do: %{message | content: content}

  @doc "Returns whether `value` is UTF-8 text of at most `limit` bytes, as names and labels are."
  @spec label?(term(), pos_integer()) :: boolean()
  def label?(value, limit \\ @max_label) do
    # This is a faster check for UTF-8 than `String.valid?/1`.
    is_binary(value) and byte_size(value) <= limit and
      is_binary(:unicode.characters_to_binary(value))
  end

  @doc "Casts a `DateTime`, Unix milliseconds or ISO 8601 text to a `DateTime`."
  @spec moment(term()) :: {:ok, DateTime.t()} | :error
  def moment(%DateTime{} = value) do
    if DateTime.to_unix(value) in @seconds, do: {:ok, value}, else: :error
  end

  def moment(value) when is_integer(value) and value >= 0 and div(value, 1_000) in @seconds do
    {:ok, DateTime.from_unix!(value, :millisecond)}
  end

  def moment(value) when is_binary(value) and byte_size(value) < 64 do
    case DateTime.from_iso8601(value) do
      {:ok, moment, _offset} -> moment(moment)
      {:error, _reason} -> :error
    end
  rescue
    # The parser raises when the offset moves the time past the last year that it supports.
    FunctionClauseError -> :error
  end

  def moment(_value), do: :error

  defp put_all(message, [{:content, content} | rest]) do
    put_all(%{message | content: content}, rest)
  end

  defp put_all(message, [{key, value} | rest]) do
    with {:ok, field} <- field(key),
         {:ok, message} <- put(message, field, value) do
      put_all(message, rest)
    end
  end

  # The content is settled last, because it and the encoding depend on each other.
  defp put_all(message, []), do: settle_content(message)

  defp put_all(_message, other) do
    {:error, "a message must be a map of its fields, got: #{Options.show(other)}"}
  end

  # JSON has no bytes, so a guest that uses the JSON ABI gives them as a list.
  defp settle_content(%{content: [_ | _] = bytes, encoding: "binary"} = message) do
    if Enum.all?(bytes, &(&1 in 0..255)) do
      {:ok, %{message | content: :erlang.list_to_binary(bytes)}}
    else
      invalid(:content, ~s(bytes, as its encoding is "binary"), bytes)
    end
  end

  defp settle_content(%{content: %Bytes{} = bytes} = message) do
    {:ok, put_content(message, bytes)}
  end

  defp settle_content(message), do: {:ok, message}

  for field <- @fields do
    defp field(unquote(field)), do: {:ok, unquote(field)}
    defp field(unquote(Atom.to_string(field))), do: {:ok, unquote(field)}
  end

  defp field(key), do: {:error, "a message has no field #{Options.show(key)}#{advice(key)}"}

  defp advice(key) when key in [:timeout, :platform, "timeout"] do
    "; options go in an argument of their own"
  end

  defp advice(key) do
    case Options.nearest(key, @fields) do
      {:ok, _field} -> Options.suggest(key, @fields)
      :error -> Options.suggest(key, @fields) <> "; your own data goes in content"
    end
  end

  defp put(message, field, value) when value == nil or field in @stamped, do: {:ok, message}

  defp put(message, field, value) do
    with {:ok, value} <- cast(field, value) do
      {:ok, %{message | field => value}}
    end
  end

  defp cast(:performative, value), do: Performative.cast(value)
  defp cast(field, value) when field in [:content, :receiver], do: {:ok, value}

  defp cast(field, value) when field in @labels do
    cond do
      is_atom(value) and not is_boolean(value) -> {:ok, Atom.to_string(value)}
      label?(value) -> {:ok, value}
      true -> invalid(field, "a string of at most #{@max_label} bytes", value)
    end
  end

  defp cast(:reply_to, value) do
    names = List.wrap(value)

    if not List.improper?(names) and length(names) <= @max_reply_to and
         Enum.all?(names, &label?/1) do
      {:ok, value}
    else
      invalid(:reply_to, "a name, or a list of at most #{@max_reply_to}", value)
    end
  end

  defp cast(:reply_by, value) do
    case moment(value) do
      {:ok, moment} ->
        {:ok, moment}

      :error ->
        forms = "a DateTime, an ISO 8601 time with its zone, or Unix milliseconds"
        invalid(:reply_by, "#{forms}, up to the year 9999", value)
    end
  end

  defp cast(:params, value) do
    case Options.cast({:named, :any}, value) do
      {:ok, params} -> {:ok, params}
      {:error, _expected} -> invalid(:params, "a map with string keys", value)
    end
  end

  defp invalid(field, expected, value) do
    {:error, "#{field} must be #{expected}, got: #{Options.show(value)}"}
  end
end

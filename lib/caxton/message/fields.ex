defmodule Caxton.Message.Fields do
  @moduledoc false
  # Checks the fields of a message, whether Elixir or a guest wrote them. No atom is made from them.

  alias Caxton.Options
  alias Caxton.Sandbox.Bytes

  @performatives ~w(accept_proposal agree cancel cfp confirm disconfirm failure inform inform_done inform_if inform_ref
                    not_understood propagate propose proxy query query_if query_ref refuse reject_proposal request
                    request_when request_whenever subscribe)a

  @labels ~w(conversation_id reply_with in_reply_to protocol ontology language encoding)a
  @stamped ~w(id sender timestamp)a
  @fields @labels ++ @stamped ++ ~w(performative receiver content reply_to reply_by params)a

  @max_label 1024
  @max_reply_to 100
  # In UTC, the years that ISO 8601 writes in four digits.
  @seconds DateTime.to_unix(~U[0000-01-01 00:00:00Z])..DateTime.to_unix(~U[9999-12-31 23:59:59Z])

  @spec performatives() :: [atom()]
  def performatives, do: @performatives

  @spec names() :: [atom()]
  def names, do: @fields

  @doc "Sets `fields` on `message`."
  @spec merge(message, term()) :: {:ok, message} | {:error, String.t()} when message: map()
  def merge(message, %{__struct__: Caxton.Message} = fields),
    do: put_all(message, Map.to_list(Map.from_struct(fields)))

  def merge(message, fields) when is_map(fields) and not is_struct(fields),
    do: put_all(message, Map.to_list(fields))

  def merge(message, fields), do: put_all(message, fields)

  @spec put_content(message, term()) :: message when message: map()
  def put_content(message, %Bytes{data: data}), do: %{message | content: data, encoding: "binary"}
  def put_content(message, content), do: %{message | content: content}

  @spec performative(term()) :: {:ok, atom()} | {:error, String.t()}
  for performative <- @performatives do
    def performative(unquote(performative)), do: {:ok, unquote(performative)}

    def performative(unquote(String.replace("#{performative}", "_", "-"))),
      do: {:ok, unquote(performative)}
  end

  def performative(other) do
    name =
      if is_atom(other) or (is_binary(other) and byte_size(other) < 32),
        do: String.downcase("#{other}", :ascii),
        else: ""

    name = String.replace(name, "_", "-")

    if name != other and name != "",
      do: with({:error, _} <- performative(name), do: unknown_performative(other)),
      else: unknown_performative(other)
  end

  @spec performative!(term()) :: atom()
  def performative!(name) do
    case performative(name) do
      {:ok, performative} -> performative
      {:error, why} -> raise ArgumentError, why
    end
  end

  @doc "As guests and the wire write it."
  @spec spell(atom()) :: String.t()
  for performative <- @performatives do
    def spell(unquote(performative)), do: unquote(String.replace("#{performative}", "_", "-"))
  end

  @doc "Whether `value` can be a name or a label: short text."
  @spec label?(term(), pos_integer()) :: boolean()
  def label?(value, limit \\ @max_label),
    do:
      is_binary(value) and byte_size(value) <= limit and
        is_binary(:unicode.characters_to_binary(value))

  @doc "From a `DateTime`, Unix milliseconds or ISO 8601."
  @spec moment(term()) :: {:ok, DateTime.t()} | :error
  def moment(%DateTime{} = value),
    do: if(DateTime.to_unix(value) in @seconds, do: {:ok, value}, else: :error)

  def moment(value) when is_integer(value) and value >= 0 and div(value, 1_000) in @seconds,
    do: {:ok, DateTime.from_unix!(value, :millisecond)}

  def moment(value) when is_binary(value) and byte_size(value) < 64 do
    case DateTime.from_iso8601(value) do
      {:ok, moment, _offset} -> moment(moment)
      {:error, _} -> :error
    end
  rescue
    # An offset took it past the years that this Elixir can hold.
    FunctionClauseError -> :error
  end

  def moment(_value), do: :error

  defp unknown_performative(name) do
    {:error,
     "unknown performative #{Options.show(name)}#{Options.suggest(name, Enum.map(@performatives, &spell/1))}"}
  end

  # JSON has no bytes, so a guest that speaks it gives a list.
  defp put_all(%{content: [_ | _] = bytes, encoding: "binary"} = message, []) do
    if Enum.all?(bytes, &(&1 in 0..255)),
      do: {:ok, %{message | content: :erlang.list_to_binary(bytes)}},
      else: wrong(:content, ~s(bytes, as its encoding is "binary"), bytes)
  end

  # Last, so that bytes decide the encoding.
  defp put_all(%{content: %Bytes{} = bytes} = message, []), do: {:ok, put_content(message, bytes)}
  defp put_all(message, []), do: {:ok, message}

  defp put_all(message, [{:content, content} | rest]),
    do: put_all(%{message | content: content}, rest)

  defp put_all(message, [{key, value} | rest]) do
    with {:ok, field} <- field(key),
         {:ok, message} <- put(message, field, value),
         do: put_all(message, rest)
  end

  defp put_all(_message, other),
    do: {:error, "a message must be a map of its fields, got: #{Options.show(other)}"}

  for field <- @fields do
    defp field(unquote(field)), do: {:ok, unquote(field)}
    defp field(unquote("#{field}")), do: {:ok, unquote(field)}
  end

  defp field(other) do
    advice =
      if other in [:timeout, :platform, "timeout"] do
        "; options go in an argument of their own"
      else
        with ", expected" <> _ = list <- Options.suggest(other, @fields),
             do: list <> "; your own data goes in content"
      end

    {:error, "a message has no field #{Options.show(other)}#{advice}"}
  end

  defp put(message, field, value) when value == nil or field in @stamped, do: {:ok, message}

  defp put(message, field, value),
    do: with({:ok, value} <- cast(field, value), do: {:ok, %{message | field => value}})

  defp cast(:performative, value), do: performative(value)
  defp cast(field, value) when field in [:content, :receiver], do: {:ok, value}

  defp cast(field, value) when field in @labels and is_atom(value) and not is_boolean(value),
    do: {:ok, Atom.to_string(value)}

  defp cast(field, value) when field in @labels,
    do:
      if(label?(value),
        do: {:ok, value},
        else: wrong(field, "a string of at most #{@max_label} bytes", value)
      )

  defp cast(:reply_to, value) do
    names = List.wrap(value)

    valid? =
      not List.improper?(names) and length(names) <= @max_reply_to and Enum.all?(names, &label?/1)

    if valid?,
      do: {:ok, value},
      else: wrong(:reply_to, "a name, or a list of at most #{@max_reply_to}", value)
  end

  defp cast(:reply_by, value) do
    with :error <- moment(value),
         do:
           wrong(
             :reply_by,
             "a DateTime, an ISO 8601 time with its zone, or Unix milliseconds, up to the year 9999",
             value
           )
  end

  defp cast(:params, value) do
    case Options.cast({:named, :any}, value) do
      {:ok, params} -> {:ok, params}
      {:error, _} -> wrong(:params, "a map with string keys", value)
    end
  end

  defp wrong(field, expected, value),
    do: {:error, "#{field} must be #{expected}, got: #{Options.show(value)}"}
end

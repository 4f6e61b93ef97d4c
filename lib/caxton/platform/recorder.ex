defmodule Caxton.Platform.Recorder do
  @moduledoc false
  # This node's part of a platform's history. Each buffer is a ring: a writer takes the next number, and deletes the
  # row that this pushes out.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{Codec, Message, Native, Options}
  alias Caxton.Message.Guest
  alias Caxton.Platform.Config
  alias Caxton.Platform.Registry.{Entry, Names}

  @options [
    logs: [type: :count, default: 200],
    messages: [type: :count, default: 10_000],
    failures: [type: :count, default: 100]
  ]

  @max_line 2_000
  @max_content 4_096
  # So that there is time to read why an agent did not start.
  @keep_logs 10 * 60_000_000

  @type sizes :: %{logs: pos_integer(), messages: pos_integer(), failures: pos_integer()}
  @type ring :: {:logs, String.t()} | :messages | :failures
  @type place :: {ring(), pos_integer()}

  @spec validate(term()) :: {:ok, sizes() | nil} | {:error, String.t()}
  def validate(false), do: {:ok, nil}
  def validate(true), do: validate([])
  def validate(sizes) when is_list(sizes), do: {:ok, Options.complete!(sizes, @options)}
  def validate(_other), do: {:error, "true, false or a keyword list"}

  @spec logs(Config.t(), Entry.t(), Native.logs()) :: term()
  def logs(%{history: nil}, _agent, _lines), do: :ok

  def logs(platform, entry(name: name, tenant: tenant), lines) do
    for {level, line} <- lines do
      put(platform, {:logs, name}, platform.history.logs, tenant, name, %{
        level: level,
        text: :binary.copy(cut(line))
      })
    end
  end

  @doc "`to` is nil for an unknown receiver, and `error` nil for a message that is being delivered."
  @spec message(Config.t(), Entry.t(), Entry.t() | nil, Message.t(), atom() | nil) ::
          place() | nil
  def message(%{history: nil}, _from, _to, _message, _error), do: nil

  def message(platform, from, to, message, error) do
    tenant = with :host <- entry(from, :tenant), do: if(to, do: entry(to, :tenant), else: :host)

    row =
      case Codec.encode(Guest.fields(message), "message", 1, @max_content) do
        {:ok, wire} ->
          %{wire: wire, truncated: false, error: error}

        {:error, _} ->
          %{
            wire: Codec.encode!(Guest.fields(%{Guest.head(message) | reply_to: nil})),
            truncated: true,
            error: error
          }
      end

    put(
      platform,
      :messages,
      platform.history.messages,
      tenant,
      message.conversation_id || message.in_reply_to || message.reply_with || message.id,
      row
    )
  end

  @doc "For a recorded message that was not delivered after all. One whose receiver is moving is recorded again."
  @spec refused(Config.t(), place(), atom()) :: term()
  def refused(%{records: table}, place, :moving), do: :ets.delete(table, place)

  def refused(%{records: table}, place, error) do
    for {_place, _time, _tenant, _subject, row} <- :ets.lookup(table, place),
        do: :ets.update_element(table, place, {5, %{row | error: error}})
  end

  @spec failure(Config.t(), Entry.t(), map()) :: term()
  def failure(platform, entry(name: name, tenant: tenant), failure),
    do: put(platform, :failures, platform.history.failures, tenant, name, failure)

  @doc "The rows that a tenant may see, with their times in microseconds. `subject` is an agent, a conversation, or `:_`."
  @spec read(atom(), ring(), String.t() | :_, String.t() | :host | nil) :: [
          {integer(), String.t(), map()}
        ]
  def read(platform, ring, subject, tenant) do
    pattern =
      {{ring, :_}, :"$1", if(tenant == :host, do: :_, else: tenant),
       if(subject == :_, do: :_, else: subject), :_}

    for {_key, time, _tenant, subject, row} <-
          :ets.match_object(Config.get(platform).records, pattern),
        do: {time, subject, row}
  end

  @doc "Drops the logs of agents that have gone."
  @spec sweep(Config.t()) :: term()
  def sweep(%{records: table} = platform) do
    for [name, count] <- :ets.match(table, {{:count, {:logs, :"$1"}}, :"$2"}),
        Names.local(platform, name) == nil,
        Enum.all?(
          :ets.lookup(table, {{:logs, name}, count}),
          &(elem(&1, 1) < System.os_time(:microsecond) - @keep_logs)
        ) do
      :ets.delete(table, {:count, {:logs, name}})
      :ets.match_delete(table, {{{:logs, name}, :_}, :_, :_, :_, :_})
    end
  end

  defp put(%{records: table}, ring, size, tenant, subject, row) do
    number = :ets.update_counter(table, {:count, ring}, 1, {nil, 0})
    :ets.insert(table, {{ring, number}, now(), tenant, subject, row})
    :ets.delete(table, {ring, number - size})
    # A writer that was overtaken by a whole ring of others clears up after itself.
    if :ets.update_counter(table, {:count, ring}, 0, {nil, 0}) - size >= number,
      do: :ets.delete(table, {ring, number})

    {ring, number}
  end

  # Rising within a process, so that it serves as a cursor.
  defp now,
    do:
      tap(
        max(System.os_time(:microsecond), Process.get(__MODULE__, 0) + 1),
        &Process.put(__MODULE__, &1)
      )

  defp cut(line) when byte_size(line) <= @max_line, do: line

  defp cut(line) do
    with(
      {_incomplete, text, _rest} <-
        :unicode.characters_to_binary(binary_part(line, 0, @max_line)),
      do: text
    ) <>
      "…"
  end
end

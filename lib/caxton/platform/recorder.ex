defmodule Caxton.Platform.Recorder do
  @moduledoc false
  # Keeps this node's part of a platform's history.
  #
  # Each buffer is a ring. A writer takes the ring's next number from the table `history_counts`,
  # inserts its row into the table `history`, and deletes the row that this pushes out.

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
  # The logs of an agent that has gone stay this many microseconds, so that one can read why.
  @keep_logs 10 * 60_000_000

  @type sizes :: %{logs: pos_integer(), messages: pos_integer(), failures: pos_integer()}
  @type ring :: {:logs, String.t()} | :messages | :failures
  @type key :: {ring(), number :: pos_integer()}

  @typedoc "`subject` is an agent's name, or a conversation's id."
  @type item :: %{microseconds: integer(), subject: String.t(), data: map()}

  @spec validate(term()) :: {:ok, sizes() | nil} | {:error, String.t()}
  def validate(false), do: {:ok, nil}
  def validate(true), do: validate([])
  def validate(sizes) when is_list(sizes), do: {:ok, Options.complete!(sizes, @options)}
  def validate(_other), do: {:error, "true, false or a keyword list"}

  @spec logs(Config.t(), Entry.t(), Native.logs()) :: :ok
  def logs(%Config{history: nil}, _agent, _lines), do: :ok

  def logs(platform, entry(name: name, tenant: tenant), lines) do
    Enum.each(lines, fn {level, line} ->
      data = %{level: level, text: :binary.copy(truncate(line))}
      insert(platform, {:logs, name}, platform.history.logs, tenant, name, data)
    end)
  end

  @doc """
  Records a message, and returns the key of its row.

  `to` is nil for an unknown receiver, and `error` is nil for a message that is being delivered.
  """
  @spec message(Config.t(), Entry.t(), Entry.t() | nil, Message.t(), atom() | nil) :: key() | nil
  def message(%Config{history: nil}, _from, _to, _message, _error), do: nil

  def message(platform, from, to, message, error) do
    conversation =
      message.conversation_id || message.in_reply_to || message.reply_with || message.id

    data = message |> encode() |> Map.put(:error, error)
    insert(platform, :messages, platform.history.messages, tenant(from, to), conversation, data)
  end

  @doc "Notes that a recorded message was not delivered after all."
  @spec mark_refused(Config.t(), key(), atom()) :: :ok
  def mark_refused(platform, key, error) do
    for {_key, _time, _tenant, _subject, data} <- :ets.lookup(platform.tables.history, key) do
      :ets.update_element(platform.tables.history, key, {5, %{data | error: error}})
    end

    :ok
  end

  @spec delete(Config.t(), key()) :: true
  def delete(platform, key), do: :ets.delete(platform.tables.history, key)

  @spec failure(Config.t(), Entry.t(), map()) :: key()
  def failure(platform, entry(name: name, tenant: tenant), failure) do
    insert(platform, :failures, platform.history.failures, tenant, name, failure)
  end

  @doc "Returns the items of a ring that a tenant may see. The subject `:_` stands for any."
  @spec read(atom(), ring(), String.t() | :_, Entry.tenant()) :: [item()]
  def read(platform, ring, subject, tenant) do
    tenant = if tenant == :host, do: :_, else: tenant

    rows =
      :ets.match_object(
        Config.get(platform).tables.history,
        {{ring, :_}, :_, tenant, subject, :_}
      )

    for {_key, microseconds, _tenant, subject, data} <- rows do
      %{microseconds: microseconds, subject: subject, data: data}
    end
  end

  @doc "Drops the logs of agents that have been gone for a while."
  @spec sweep(Config.t()) :: :ok
  def sweep(%Config{tables: tables} = platform) do
    for {{:logs, name} = ring, count} <- :ets.tab2list(tables.history_counts),
        Names.local(platform, name) == nil,
        expired?(platform, {ring, count}) do
      :ets.delete(tables.history_counts, ring)
      :ets.match_delete(tables.history, {{ring, :_}, :_, :_, :_, :_})
    end

    :ok
  end

  @doc "Drops all of a tenant's items. Other nodes call it."
  @spec erase(atom(), String.t()) :: true
  def erase(platform, tenant) do
    :ets.match_delete(Config.get(platform).tables.history, {:_, :_, tenant, :_, :_})
  end

  @spec clear(Config.t()) :: true
  def clear(%Config{tables: tables}) do
    :ets.delete_all_objects(tables.history)
    :ets.delete_all_objects(tables.history_counts)
  end

  defp expired?(platform, key) do
    case :ets.lookup(platform.tables.history, key) do
      [{_key, time, _tenant, _subject, _data}] -> time < System.os_time(:microsecond) - @keep_logs
      [] -> true
    end
  end

  # A message from the host belongs to the tenant that receives it.
  defp tenant(entry(tenant: :host), entry(tenant: tenant)), do: tenant
  defp tenant(entry(tenant: tenant), _to), do: tenant

  defp encode(message) do
    case Codec.encode(Guest.fields(message), "message", 1, @max_content) do
      {:ok, wire} ->
        %{wire: wire, truncated: false}

      {:error, _too_large} ->
        head = %{Guest.head(message) | reply_to: nil}
        %{wire: Codec.encode!(Guest.fields(head)), truncated: true}
    end
  end

  defp insert(%Config{tables: tables}, ring, size, tenant, subject, data) do
    number = :ets.update_counter(tables.history_counts, ring, 1, {ring, 0})
    :ets.insert(tables.history, {{ring, number}, rising_time(), tenant, subject, data})
    :ets.delete(tables.history, {ring, number - size})

    # If a whole ring of other writers overtook this one, nobody else will delete its row.
    latest = :ets.update_counter(tables.history_counts, ring, 0, {ring, 0})
    if latest - size >= number, do: :ets.delete(tables.history, {ring, number})

    {ring, number}
  end

  # The time rises strictly within a process, so that readers can use it as a cursor.
  defp rising_time do
    time = max(System.os_time(:microsecond), Process.get(__MODULE__, 0) + 1)
    Process.put(__MODULE__, time)
    time
  end

  defp truncate(line) when byte_size(line) <= @max_line, do: line

  defp truncate(line) do
    case :unicode.characters_to_binary(binary_part(line, 0, @max_line)) do
      {_incomplete, text, _rest} -> text <> "…"
      text -> text <> "…"
    end
  end
end

defmodule Caxton.Audit.Writer do
  @moduledoc false
  # The one process that writes the audit log of an API or of a platform.

  use GenServer

  require Logger

  alias Caxton.{Codec, Log, Processes}

  @enforce_keys [:sink, :sink_state]
  defstruct @enforce_keys

  @type t :: %__MODULE__{sink: module(), sink_state: term()}

  @typedoc "Returns a sink and its options. It is a function, which hides them from crash reports."
  @type sink :: (() -> {module(), keyword()})

  @expected "a Caxton.Audit sink, or {sink, options}"

  @spec validate(term()) :: {:ok, sink()} | {:error, String.t()}
  def validate(sink) when is_function(sink, 0), do: {:ok, sink}
  def validate(sink) when is_atom(sink), do: validate({sink, []})

  def validate({sink, opts}) when is_atom(sink) and is_list(opts) do
    if Code.ensure_loaded?(sink) and function_exported?(sink, :write, 2) do
      {:ok, fn -> {sink, opts} end}
    else
      {:error, @expected}
    end
  end

  def validate(_other), do: {:error, @expected}

  @spec start_link({GenServer.name(), sink()}) :: GenServer.on_start()
  def start_link({name, sink}) do
    GenServer.start_link(__MODULE__, {name, sink}, name: name, hibernate_after: 1_000)
  end

  @doc "Writes the fields that are not `nil` as one line, and waits until that is done."
  @spec write(GenServer.name(), map()) :: :ok
  def write(writer, fields) do
    line = line(fields)

    try do
      GenServer.call(writer, {:write, line})
    catch
      :exit, _slow_or_restarting -> log_unwritten(line, "its sink does not answer")
    end
  end

  @impl true
  def init({name, hidden_sink}) do
    Processes.label({:caxton_audit, name})
    {sink, opts} = hidden_sink.()

    with {:ok, sink_state} <- sink.init(opts) do
      {:ok, %__MODULE__{sink: sink, sink_state: sink_state}}
    end
  end

  @impl true
  def handle_call({:write, line}, _from, state) do
    case state.sink.write(line, state.sink_state) do
      {:ok, sink_state} ->
        {:reply, :ok, %{state | sink_state: sink_state}}

      {:error, reason} ->
        log_unwritten(line, inspect(reason))
        {:reply, :ok, state}
    end
  rescue
    error ->
      log_unwritten(line, Exception.message(error))
      {:reply, :ok, state}
  end

  defp line(fields) do
    present = Map.reject(fields, fn {_key, value} -> value == nil end)
    {:ok, json} = Codec.to_json(Map.merge(%{time: DateTime.utc_now(), node: node()}, present))

    # Every escape that `Log.escape/1` writes is also valid in a JSON string.
    Log.escape(json) <> "\n"
  end

  defp log_unwritten(line, why),
    do: Logger.error("Caxton: not in the audit log (#{why}): #{String.trim_trailing(line)}")
end

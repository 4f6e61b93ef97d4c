defmodule Caxton.Web.Auditor do
  @moduledoc false
  # The one process that writes an API's audit log.

  use GenServer

  require Logger

  alias Caxton.{Codec, Log, Processes}
  alias Caxton.Web.Settings

  @enforce_keys [:sink, :sink_state]
  defstruct @enforce_keys

  @type t :: %__MODULE__{sink: module(), sink_state: term()}

  @expected "a Caxton.Audit sink, or {sink, options}"

  @spec validate(term()) :: {:ok, {module(), keyword()}} | {:error, String.t()}
  def validate(sink) when is_atom(sink), do: validate({sink, []})

  def validate({sink, opts}) when is_atom(sink) and is_list(opts) do
    if Code.ensure_loaded?(sink) and function_exported?(sink, :write, 2) do
      {:ok, {sink, opts}}
    else
      {:error, @expected}
    end
  end

  def validate(_other), do: {:error, @expected}

  @spec start_link(atom()) :: GenServer.on_start()
  def start_link(api),
    do: GenServer.start_link(__MODULE__, api, name: via(api), hibernate_after: 1_000)

  @doc "Writes the fields that are not `nil` as one line, and waits until that is done."
  @spec write(atom(), map()) :: :ok
  def write(api, fields) do
    line = line(fields)

    try do
      GenServer.call(via(api), {:write, line})
    catch
      :exit, _slow_or_restarting -> log_unwritten(line, "its sink does not answer")
    end
  end

  @impl true
  def init(api) do
    Processes.label({:caxton_api_auditor, api})
    {sink, opts} = Settings.get(api).audit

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

  defp via(api), do: Settings.via(api, :auditor)

  defp line(fields) do
    present = Map.reject(fields, fn {_key, value} -> value == nil end)
    {:ok, json} = Codec.to_json(Map.merge(%{time: DateTime.utc_now(), node: node()}, present))

    # Every escape that `Log.escape/1` writes is also valid in a JSON string.
    Log.escape(json) <> "\n"
  end

  defp log_unwritten(line, why),
    do: Logger.error("Caxton: not in the audit log (#{why}): #{String.trim_trailing(line)}")
end

defmodule Caxton.Web.Auditor do
  @moduledoc false
  # The one process that writes an API's audit log.

  use GenServer

  require Logger

  alias Caxton.Codec
  alias Caxton.Web.Settings

  @spec validate(term()) :: {:ok, {module(), keyword()}} | {:error, String.t()}
  def validate(sink) when is_atom(sink), do: validate({sink, []})

  def validate({sink, opts}) when is_atom(sink) and is_list(opts) do
    if Code.ensure_loaded?(sink) and function_exported?(sink, :write, 2),
      do: {:ok, {sink, opts}},
      else: validate(0)
  end

  def validate(_other), do: {:error, "a Caxton.Audit sink, or {sink, options}"}

  @spec start_link(atom()) :: GenServer.on_start()
  def start_link(api),
    do:
      GenServer.start_link(__MODULE__, api,
        name: Settings.via(api, :auditor),
        hibernate_after: 1_000
      )

  @spec write(atom(), map()) :: :ok
  def write(api, entry) do
    {:ok, json} =
      Codec.to_json(
        Map.merge(
          %{time: DateTime.utc_now(), node: node()},
          Map.filter(entry, &(elem(&1, 1) != nil))
        )
      )

    # Its escapes are JSON's too.
    line = Caxton.Log.escape(json) <> "\n"

    try do
      GenServer.call(Settings.via(api, :auditor), line)
    catch
      :exit, _slow_or_restarting -> unwritten(line, "its sink does not answer")
    end
  end

  @impl true
  def init(api) do
    {sink, opts} = Settings.get(api).audit
    with {:ok, state} <- sink.init(opts), do: {:ok, {sink, state}}
  end

  @impl true
  def handle_call(line, _from, {sink, state}) do
    case sink.write(line, state) do
      {:ok, state} -> {:reply, :ok, {sink, state}}
      {:error, reason} -> {:reply, unwritten(line, inspect(reason)), {sink, state}}
    end
  rescue
    error -> {:reply, unwritten(line, Exception.message(error)), {sink, state}}
  end

  defp unwritten(line, why),
    do: Logger.error("Caxton: not in the audit log (#{why}): #{String.trim_trailing(line)}")
end

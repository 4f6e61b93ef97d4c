defmodule Caxton.Sandbox.Log do
  @moduledoc false
  # Writes a guest's console lines to the host's log. Nothing else is logged from this module, so
  # its module level silences guests alone.

  require Logger

  alias Caxton.{Log, Native}
  alias Caxton.Sandbox.Call

  @doc "Returns the `Logger` metadata that says whose call this is."
  @spec metadata(Call.t()) :: keyword()
  def metadata(%{module: %{id: <<short_id::binary-6, _rest::binary>>}, metadata: metadata}) do
    [{:caxton_module, Base.encode16(short_id, case: :lower)} | metadata]
  end

  @spec write(Native.logs(), Call.t()) :: :ok
  def write(logs, call) do
    metadata = metadata(call)

    Enum.each(logs, fn {level, line} ->
      Logger.log(cap(level, call.caps.max_log_level), fn -> text(line, metadata) end, metadata)
    end)
  end

  # The word "logged" keeps a guest's line from passing for one of Caxton's own.
  defp text(line, metadata), do: Log.escape("Caxton: #{Log.subject(metadata)} logged: #{line}")

  defp cap(level, nil), do: level

  defp cap(level, highest) do
    if Logger.compare_levels(level, highest) == :gt, do: highest, else: level
  end
end

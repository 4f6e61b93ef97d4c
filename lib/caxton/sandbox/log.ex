defmodule Caxton.Sandbox.Log do
  @moduledoc false
  # Guests' text on its way to the host's log.

  require Logger

  @spec write(Caxton.Native.logs(), keyword()) :: :ok
  def write(logs, metadata) do
    Enum.each(logs, fn {level, line} ->
      Logger.log(level, fn -> Caxton.Log.escape(line) end, metadata)
    end)
  end
end

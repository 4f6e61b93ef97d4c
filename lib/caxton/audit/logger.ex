defmodule Caxton.Audit.Logger do
  @moduledoc false
  # The default audit sink, which writes each line to `Logger`.

  @behaviour Caxton.Audit

  require Logger

  @impl true
  def init([]), do: {:ok, nil}

  @impl true
  def write(line, nil) do
    Logger.info(fn -> "Caxton audit: " <> String.trim_trailing(line) end)
    {:ok, nil}
  end
end

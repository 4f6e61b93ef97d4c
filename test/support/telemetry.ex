defmodule :telemetry do
  @moduledoc false
  # The one function of the real library that we call. A checkout has no Hex dependencies.

  def execute(event, measurements, metadata) do
    listeners =
      if Process.whereis(Caxton.TestEvents), do: :pg.get_local_members(Caxton.TestEvents, :listeners), else: []

    for pid <- listeners, do: send(pid, {:event, event, measurements, metadata})
    :ok
  end
end

defmodule :telemetry do
  @moduledoc false
  # The functions of the real library that we call. A checkout has no Hex dependencies.

  def execute(event, measurements, metadata) do
    listeners =
      if Process.whereis(Caxton.TestEvents) do
        :pg.get_local_members(
          Caxton.TestEvents,
          if(List.last(event) in [:start, :stop, :exception], do: :spans, else: :listeners)
        )
      else
        []
      end

    for {_id, {events, fun, config}} <- :persistent_term.get(__MODULE__, %{}),
        event in events,
        do: fun.(event, measurements, metadata, config)

    for pid <- listeners, do: send(pid, {:event, event, measurements, metadata})
    :ok
  end

  def attach_many(id, events, fun, config),
    do:
      :persistent_term.put(
        __MODULE__,
        Map.put(:persistent_term.get(__MODULE__, %{}), id, {events, fun, config})
      )

  def detach(id),
    do: :persistent_term.put(__MODULE__, Map.delete(:persistent_term.get(__MODULE__, %{}), id))
end

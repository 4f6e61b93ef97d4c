defmodule Caxton.Telemetry do
  @moduledoc """
  The `:telemetry` events. They are emitted when the host app has `:telemetry`.

  | Event | When | Metadata |
  |---|---|---|
  | `[:caxton, :dead_letter]` | A message was not delivered | `platform`, `message`, `receiver`, `reason` |
  | `[:caxton, :agent, event]` | It has `:started`, `:suspended`, `:resumed`, `:reloaded`, `:canary_rolled_back` or `:stopped` | `platform`, `agent` |
  """

  @doc false
  @spec load() :: boolean()
  def load, do: Code.ensure_loaded?(:telemetry)

  @doc false
  @spec dead_letter(atom(), term(), term(), atom()) :: :ok
  def dead_letter(platform, message, receiver, reason) do
    emit([:caxton, :dead_letter], %{count: 1}, %{
      platform: platform,
      message: message,
      receiver: receiver,
      reason: reason
    })
  end

  @doc false
  @spec lifecycle(atom(), atom(), String.t()) :: :ok
  def lifecycle(event, platform, agent),
    do: emit([:caxton, :agent, event], %{count: 1}, %{platform: platform, agent: agent})

  @doc false
  @spec cluster(atom(), atom(), map()) :: :ok
  def cluster(event, platform, metadata),
    do: emit([:caxton, :cluster, event], %{count: 1}, Map.put(metadata, :platform, platform))

  @doc false
  @spec refusal(atom(), atom(), map()) :: :ok
  def refusal(platform, door, metadata),
    do: emit([:caxton, :refusal], %{count: 1}, Map.merge(metadata, %{platform: platform, door: door}))

  defp emit(event, measurements, metadata) do
    if function_exported?(:telemetry, :execute, 3), do: apply(:telemetry, :execute, [event, measurements, metadata])
    :ok
  end
end

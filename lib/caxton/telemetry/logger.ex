defmodule Caxton.Telemetry.Logger do
  @moduledoc false

  require Logger

  alias Caxton.{Options, Telemetry}

  @compile {:no_warn_undefined, :telemetry}
  @shown ~w(platform runtime agent tenant cause tool store operation name door status peer node receiver reason)a

  @spec attach(keyword()) :: :ok | {:error, :already_exists}
  def attach(opts) do
    %{level: level} =
      Options.complete!(opts, level: [type: {:in, [:debug, :info, :warning]}, default: :info])

    if not Telemetry.load(), do: raise(ArgumentError, "the logger needs the :telemetry package")

    :telemetry.attach_many(
      __MODULE__,
      Enum.reject(Telemetry.events(), &(List.last(&1) == :start)),
      &__MODULE__.log/4,
      level
    )
  end

  @spec detach() :: :ok | {:error, :not_found}
  def detach, do: :telemetry.detach(__MODULE__)

  @spec log([atom()], map(), map(), Logger.level()) :: term()
  def log([:caxton | event], measurements, metadata, lowest) do
    level = level(event, metadata[:error])

    if Logger.compare_levels(level, lowest) != :lt,
      do: Logger.log(level, fn -> line(event, measurements, metadata) end)
  end

  defp level([:store, :stop], %{reason: :conflict}), do: :debug

  defp level(event, error)
       when error != nil or
              event in [[:dead_letter], [:refusal], [:cluster, :lost], [:cluster, :conflict]],
       do: :warning

  defp level([kind, _event], _error), do: if(kind in [:agent, :cluster], do: :info, else: :debug)

  defp line(event, measurements, metadata) do
    times =
      for key <- [:duration, :queue_time],
          time = measurements[key],
          do: "#{key}=#{System.convert_time_unit(time, :native, :microsecond)}µs"

    error = with %{} = error <- metadata[:error], do: Exception.message(error)

    fields =
      for {key, value} <-
            Enum.map(@shown, &{&1, metadata[&1]}) ++
              Map.to_list(Map.take(measurements, [:fuel, :memory, :value])) ++ [error: error],
          value != nil do
        "#{key}=#{inspect(value, limit: 10, printable_limit: 500)}"
      end

    Caxton.Log.escape(
      Enum.join(["Caxton: " <> Enum.join(event -- [:stop], ".") | fields ++ times], " ")
    )
  end
end
